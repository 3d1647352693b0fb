"""All that the pipeline may wait for. Under ASGI these suspend, and under WSGI they block."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from sigguard.keys.key import Key
from sigguard.replay.claims import Claim
from sigguard.schemes.base import Scheme

T = TypeVar("T")


class ClientLeft(Exception):
    """The client went away before its body had arrived. There is nobody to answer."""


class Body(Protocol):
    async def read(self) -> bytes:
        """Return the whole body, or raise `Refused` or `ClientLeft`."""


class CheckingPorts(Protocol):
    """What the checks need."""

    async def keys(self, scheme: Scheme, key_id: str | None, now: float) -> Sequence[Key]: ...

    async def claim(self, claim: Claim) -> bool: ...

    async def compute(self, work: Callable[[], T]) -> T:
        """Run work that is too long for an event loop."""


class Ports(CheckingPorts, Protocol):
    """What the gate needs besides, once the app has answered."""

    async def release(self, claim: Claim) -> None: ...

    async def sign(self, work: Callable[[], T], size: int) -> T:
        """Run the signing of a response of that many bytes."""
