"""A request as somebody saved it."""

from dataclasses import dataclass, field

from sigguard.errors import SigGuardError
from sigguard.messages.http import Pair


class BadCapture(SigGuardError):
    """The file is not a request that can be read. The message says what to do."""


@dataclass(frozen=True)
class Capture:
    method: str
    url: str
    headers: list[Pair]
    # Where saving may have changed the body, each that it may have been, likeliest first.
    bodies: list[bytes] = field(default_factory=lambda: [b""])
    notes: tuple[str, ...] = ()
