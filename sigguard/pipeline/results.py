"""What each check proves, and the trace of guesses that is kept apart from that."""

from collections.abc import Sequence
from typing import NamedTuple

from sigguard.caller import Caller
from sigguard.keys.key import Key
from sigguard.messages.http import Request
from sigguard.replay.claims import Claim
from sigguard.replay.events import Delivery
from sigguard.schemes.base import Credentials, Event, Reading, Scheme

STEPS = ("credentials", "key", "time", "content", "signature", "coverage", "route", "replay")


class Offer(NamedTuple):
    """The request carries these well-formed credentials of one scheme. None is verified yet."""

    scheme: Scheme
    credentials: Sequence[Credentials]
    request: Request  # what they were read from: with its body only if the scheme has no headers


class Candidate(NamedTuple):
    """A key that is in force, and the credentials as that key reads them."""

    key: Key
    credentials: Credentials
    position: int  # of those credentials in the offer


class Signed(NamedTuple):
    """This key signed this reading of the whole request."""

    scheme: Scheme
    key: Key
    credentials: Credentials
    request: Request
    reading: Reading
    digest: bytes  # identifies the signed text
    for_app: Request  # from which every framework reads the signed values
    event: Event


class Accepted(NamedTuple):
    """Every check has passed, and the replay store has recorded the request."""

    offer: Offer
    signed: Signed
    caller: Caller
    record: Claim | Delivery | None  # None if the store needs to hear no more of it


class Trace:
    """Best guesses about one request, for its refusal, the log and `explain`.

    The checks write here as they go, and never read it. Nothing here is proved.
    """

    step = STEPS[0]
    scheme: Scheme | None = None
    credentials: Credentials | None = None
    key: Key | None = None
    reading: Reading | None = None
    note = ""  # for the operator's log, and never for the sender
    body_was_read = False
    waiting_seconds = 0.0
    store_seconds: float | None = None

    def __init__(self, head: Request, arrived_at: float, client: str = "") -> None:
        """`client` is the peer's address, where the server gives it."""
        self.request, self.arrived_at, self.client = head, arrived_at, client
