"""Claims: the records of accepted requests, by which a replay store knows a replay."""

import itertools
import logging
import math
import os
from collections.abc import Awaitable, Iterator
from dataclasses import dataclass
from hashlib import sha256
from typing import Protocol

from sigguard._util.concurrency import PerProcess
from sigguard.keys.key import Key
from sigguard.replay.events import Verdict

logger = logging.getLogger("sigguard")

# Covers hosts whose clocks differ, and a request that is checked as its window closes.
GRACE_SECONDS = 60
CLOCK_SET_BACK = "the server's clock was set back"
CLAIMS_LOST = "the replay store lost its records"
LOSS_MESSAGE = "%s has lost replay claims. Requests signed before now are refused."


@dataclass(frozen=True, init=False)
class Claim:
    """One attempt to record a request. It is a replay if any of its `ids` is already held."""

    ids: tuple[str, ...]
    signed_at: float
    expires_at: float
    token: str

    def __init__(
        self, ids: tuple[str, ...], signed_at: float, expires_at: float, token: str
    ) -> None:
        # As in `Caller`, this is quicker than the constructor that a frozen dataclass is given.
        fields = self.__dict__
        fields["ids"] = ids
        fields["signed_at"] = signed_at
        fields["expires_at"] = expires_at
        fields["token"] = token


class ReplayStore(Protocol):
    """Claims kept somewhere of your own. Under ASGI, the methods may be `async`."""

    def claim(self, claim: Claim) -> bool | Awaitable[bool]:
        """Hold all of the ids until `expires_at`, or none. True for exactly one claimant."""

    def release(self, claim: Claim) -> object:
        """Drop the ids that this claim's token holds."""


class Forgotten(Exception):
    """The store may once have held this claim, and no longer does. The message says why."""


@dataclass(slots=True)
class HighWaterMark:
    """The latest times among the claims that a store has dropped as expired.

    No live request lies behind it, unless the clock has been set back. Then it tells the
    requests that may have been dropped from those signed since.
    """

    signed_at: float = -math.inf
    expires_at: float = -math.inf

    def advance(self, signed_at: float, expires_at: float) -> None:
        """Take account of one more claim that has been dropped."""
        self.signed_at = max(self.signed_at, signed_at)
        self.expires_at = max(self.expires_at, expires_at)

    def hides(self, claim: Claim) -> bool:
        """Whether an earlier claim of this request may be among those that were dropped."""
        return claim.expires_at <= self.expires_at and claim.signed_at <= self.signed_at


class ClockDoubt:
    """Marks new events while a store's clock is behind a time that it has shown before.

    Records may have expired while the clock was ahead, so a new event cannot be told from one of
    those. That is a loss, and is logged when it begins.
    """

    def __init__(self) -> None:
        self._was_behind = False

    def holds(self, *, is_behind: bool) -> bool:
        """Return whether there is doubt, and log it if that is news."""
        if is_behind and not self._was_behind:
            logger.error(
                "The clock has been set back, so the replay store may have lost events. New "
                "events are marked as repeated until the clock has caught up."
            )
        self._was_behind = is_behind
        return is_behind

    def judge(self, verdict: Verdict, *, is_behind: bool) -> Verdict:
        """Return the verdict, with "new" turned into "repeated" if there is doubt."""
        return "repeated" if verdict == "new" and self.holds(is_behind=is_behind) else verdict


def make_claim(
    key: Key, text_digest: bytes, nonce: str | None, signed_at: float, window_end: float
) -> Claim:
    """Return the claim for a request: one id for its signed text, and one for any nonce.

    The ids are a stored format. If they changed, every live request would be let in again.
    """
    of_text = f"{key.scheme}\n{key.id}\ntext\n".encode() + text_digest
    ids: tuple[str, ...] = (sha256(of_text).hexdigest()[:24],)
    if nonce is not None:
        of_nonce = f"{key.scheme}\n{key.id}\nnonce\n{nonce}".encode()
        ids += (sha256(of_nonce).hexdigest()[:24],)
    return Claim(ids, signed_at, window_end + GRACE_SECONDS, new_token())


def merge(claim: Claim, other: Claim) -> Claim:
    """Return one claim that holds the ids of both, for as long as either lasts."""
    ids = tuple(dict.fromkeys(claim.ids + other.ids))
    if ids == claim.ids:
        return claim
    return Claim(ids, claim.signed_at, max(claim.expires_at, other.expires_at), claim.token)


def new_token() -> str:
    """Return a value that tells one attempt from every other. It need not be secret."""
    return str(next(_tokens.get()))


def _count_from_anywhere() -> Iterator[int]:
    """Count within 63 bits, since Redis keeps such an integer in no memory of its own."""
    return itertools.count(int.from_bytes(os.urandom(8)) >> 2)


_tokens = PerProcess(_count_from_anywhere)
