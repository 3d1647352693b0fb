"""Claims: the records of accepted requests, by which a replay store knows a replay."""

import itertools
import math
import os
from collections.abc import Awaitable, Iterator
from dataclasses import dataclass
from hashlib import sha256
from typing import Final, Protocol

from sigguard._util.concurrency import PerProcess
from sigguard.keys.key import Key
from sigguard.replay.steps import Changes, ClaimRecord, Found, History, Step

# Covers hosts whose clocks differ, and a request that is checked as its window closes.
GRACE_SECONDS = 60


@dataclass(unsafe_hash=True)
class Claim:
    """One attempt to record a request. It is a replay if any of its `ids` is already held."""

    ids: Final[tuple[str, ...]]
    signed_at: Final[float]
    expires_at: Final[float]
    token: Final[str]


class ReplayStore(Protocol):
    """Claims kept somewhere of your own. Under ASGI, the methods may be `async`."""

    def claim(self, claim: Claim) -> bool | Awaitable[bool]:
        """Hold all of the ids until `expires_at`, or none. True for exactly one claimant."""

    def release(self, claim: Claim) -> object:
        """Drop the ids that this claim's token holds."""


class Forgotten(Exception):
    """The store cannot tell this claim from a replay. The message names what came since."""


def hold(claim: Claim) -> Step[bool | str]:
    """Return the step that holds all of a claim's ids, or none. A text answers for `Forgotten`."""
    record = ClaimRecord(claim.signed_at, claim.expires_at, claim.token)

    def decide(found: Found, history: History) -> tuple[bool | str, Changes]:
        if claim.expires_at <= history.dropped_expires_at:
            if claim.signed_at <= history.dropped_signed_at:
                return "the server's clock was set back", {}
        for held in found.values():
            if held.token != claim.token:
                return False, {}
        if claim.signed_at <= history.starts_at:
            return "the replay store was made or lost its records", {}
        return True, dict.fromkeys(claim.ids, record)

    # A claim that was answered with 503 must not refuse the sender's retry.
    return Step(dict.fromkeys(claim.ids, ClaimRecord), decide, True, lambda: release(claim))


def release(claim: Claim) -> Step[None]:
    """Return the step that drops the ids which this claim's token holds."""

    def decide(found: Found, history: History) -> tuple[None, Changes]:
        return None, {id_: None for id_, held in found.items() if held.token == claim.token}

    return Step(dict.fromkeys(claim.ids, ClaimRecord), decide, False, lambda: release(claim))


def start_of_history(born_at: float) -> float:
    """Return `History.starts_at` for a store that has had no loss.

    A new store may have replaced another, as after a redeploy, and cannot know what that one had
    accepted. It allows for requests that are under way, and for clocks that are a little slow.
    """
    return math.nextafter(born_at - GRACE_SECONDS, -math.inf)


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
