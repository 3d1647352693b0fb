"""A request as somebody saved it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from sigguard.errors import SigGuardError
from sigguard.messages.http import Pair

T = TypeVar("T")

_LOOKS_SIGNED = re.compile(
    r"yop-auth|x-pay-sign|signature|hmac|customerIdentification|\bsign\b", re.IGNORECASE
)


class BadCapture(SigGuardError):
    """The file is not a request that can be read. The message says what to do."""


@dataclass(frozen=True, repr=False)
class Capture:
    """One request that a file may stand for.

    Copying loses things, so a reader gives each request that the file could mean, likeliest
    first. A doubt is a sentence that says how the copy may still differ from what was sent. It is
    harmless while the signature verifies. Otherwise it is reported in place of a cause.
    """

    method: str
    url: str
    headers: list[Pair]
    body: bytes = b""
    notes: tuple[str, ...] = ()
    doubt: str = ""
    body_doubt: str = ""

    def header(self, name: str) -> str:
        """Return the last value of a header, or an empty text."""
        return dict(self.headers).get(name, "")

    def with_defaults(self, headers: dict[str, str]) -> "Capture":
        """Add each of these headers that has a value and is not there yet."""
        present = dict(self.headers)
        added = [(name, value) for name, value in headers.items() if value and name not in present]
        return replace(self, headers=[*self.headers, *added])

    def noting(self, *notes: str) -> "Capture":
        """Add these notes for the operator."""
        return replace(self, notes=(*self.notes, *notes))


def pick(requests: Sequence[T], entry: int | None) -> tuple[T, tuple[str, ...]]:
    """Return the request numbered `entry`, or else the first signed one, and a note of which."""
    if entry is None:
        signed = (n for n, each in enumerate(requests, 1) if _LOOKS_SIGNED.search(str(each)))
        entry = next(signed, 1)
    if not 1 <= entry <= len(requests):
        raise BadCapture(f"This file holds {len(requests)} requests. Pick one with --entry.")
    note = f"This is request {entry} of {len(requests)}; see --entry."
    return requests[entry - 1], (note,) * (len(requests) > 1)
