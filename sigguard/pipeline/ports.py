"""All that the pipeline may wait for. Under ASGI these suspend, and under WSGI they block."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from sigguard.keys.key import Key
from sigguard.replay.claims import Claim
from sigguard.replay.events import Delivery, Verdict
from sigguard.schemes.base import Scheme

T = TypeVar("T")


class ClientLeft(Exception):
    """The client went away before its body had arrived. There is nobody to answer."""


class Body(Protocol):
    """A request's body, of which nothing is taken from the client until it is asked for."""

    async def read(self) -> bytes:
        """Return the whole body, or raise `Refused` or `ClientLeft`."""

    async def is_empty(self) -> bool:
        """Look at no more than it takes to be sure. `read` still gives all of the body."""


class CheckingPorts(Protocol):
    """What the checks need."""

    keeps_events: bool  # whether the replay store has `note` and `begin` to offer

    async def schemes(self, now: float) -> Sequence[Scheme]:
        """Return the schemes that a request may use: those that are enabled and have keys."""

    async def keys(self, scheme: Scheme, key_id: str | None, now: float) -> Sequence[Key]: ...

    async def claim(self, claim: Claim) -> bool: ...

    async def release(self, claim: Claim) -> None: ...

    async def note(self, delivery: Delivery, alias: str) -> bool: ...

    async def begin(self, delivery: Delivery, alias: str) -> Verdict: ...

    async def compute(self, work: Callable[[], T], size: int) -> T:
        """Run work that is too long for an event loop, on a request of that many bytes."""


class Ports(CheckingPorts, Protocol):
    """What the gate needs besides, since it sees the app's answer."""

    async def finish(self, delivery: Delivery, succeeded: bool) -> None: ...

    async def sign(self, work: Callable[[], T], size: int) -> T:
        """Run the signing of a response of that many bytes."""
