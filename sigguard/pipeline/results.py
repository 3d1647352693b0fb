"""What each check proves, and the diagnostics that are kept apart from that.

Every field of a result is `Final`, so mypy refuses code that would change what has been proved.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import Final, NamedTuple

from sigguard.caller import Caller
from sigguard.errors import Refused
from sigguard.keys.key import Key
from sigguard.messages.http import Request
from sigguard.replay.claims import Claim
from sigguard.replay.events import Delivery
from sigguard.schemes.base import Credentials, Event, Reading, Scheme

# The checks, in order, by the names that the log and `explain` give them. "content" is reading
# the body, and "coverage" is whether the signature covers all that the key demands.
STEPS = ("credentials", "key", "time", "content", "signature", "coverage", "route", "replay")


@dataclass(slots=True, repr=False)
class Presented:
    """The request carries these well-formed credentials of one scheme. None is verified yet."""

    scheme: Final[Scheme]
    credentials: Final[Sequence[Credentials]]
    # What they were read from. It has its body only if they may be in that.
    request: Final[Request]


@dataclass(slots=True, repr=False)
class NotSigned:
    """No scheme's credentials were found in the request.

    That is no refusal yet, since a view may have other ways to authenticate. The gate decides.
    """

    refusal: Final[Refused]  # the answer if the request needs a signature


@dataclass(slots=True, repr=False)
class Candidate:
    """A key that is in force, and the credentials as that key reads them."""

    key: Final[Key]
    credentials: Final[Credentials]


@dataclass(slots=True, repr=False)
class Signed:
    """This key signed this reading of the whole request."""

    scheme: Final[Scheme]
    key: Final[Key]
    credentials: Final[Credentials]
    request: Final[Request]  # as it was sent
    reading: Final[Reading]
    digest: Final[bytes]  # identifies the signed text
    for_app: Final[Request]  # from which every framework reads the signed values
    event: Final[Event]


class Row(NamedTuple):
    """An event's row in the inbox. Only its id is compared, and the rest is for people."""

    id: str
    scheme: str
    event_id: str  # the signed one, if there is one


@dataclass(slots=True, repr=False)
class Accepted:
    """Every check has passed. The replay store has recorded the request, or an inbox will."""

    all_credentials: Final[Sequence[Credentials]]  # those that did not verify it too
    signed: Final[Signed]
    caller: Final[Caller]
    # What the store holds for it. None if the store needs to hear no more of the request.
    record: Final[Claim | Delivery | None]
    rows: Final[Sequence[Row] | None] = None  # for the view's inbox, if it has one


class Diagnostics:
    """Best guesses about one request, for the wording of its refusal, the log and `explain`.

    The checks write here as they go. Nothing here is proved, so nothing here lets a request in.
    """

    step: str = STEPS[0]
    scheme: Scheme | None = None
    credentials: Credentials | None = None
    key: Key | None = None
    reading: Reading | None = None
    note: str = ""  # for the operator's log, and never for the sender
    unusable_key: str = ""  # what is wrong with a stored key that would have been tried
    body_was_read: bool = False
    is_enforced: bool = True  # false if a refusal is only reported
    waiting_seconds: float = 0.0  # for the body
    store_seconds: float | None = None

    def __init__(self, request: Request, arrived_at: float, client: str = "") -> None:
        """`arrived_at` is in Unix seconds, and `client` is the peer's address."""
        self.request = request
        self.arrived_at = arrived_at
        self.client = client
        self.started = perf_counter()
