"""The claims in Redis, and how workers notice that some have been lost. No I/O happens here.

Beside the claims lies a marker: a random epoch and a count of writes. A worker sends the epoch
and count that it last saw with every batch. If the marker is gone, is another, or has counted
backwards, Redis has lost writes. The script then notes in the marker that requests signed up
to now cannot be trusted, which every other worker meets in its next batch. A worker that has
seen no marker reports no loss, so a first start refuses nothing. Each worker also keeps a count
of its own there, since others' writes could make up for its lost ones in the common count.

A script reaches only keys of one cluster slot, and one node can lose its keys alone. So in a
cluster the ids are spread over shards, each a hash tag with a marker of its own.
"""

import logging
import math
import os
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple, Protocol
from zlib import crc32

from sigguard.errors import StoreError
from sigguard.replay.claims import CLAIMS_LOST, CLOCK_SET_BACK, Claim, Forgotten, Horizon
from sigguard.replay.redis import scripts
from sigguard.replay.redis.address import RedisAddress
from sigguard.replay.redis.scripts import CHANGED, LOST, NEW

logger = logging.getLogger("sigguard")

FORMAT_VERSION = 1
CLUSTER_SHARDS = 256
# Bounds the marker's size. Two workers that share a count are no worse off than with none.
_OWN_COUNTS = 256
_PATROLLED_AT_ONCE = 32
_REMEMBERED = 100_000
# Well inside the minute by which claims outlive their windows.
_STEP_BACK = 30

Outcome = bool | Forgotten
Part = tuple[Claim, Sequence[str]]  # a claim, and those of its ids that lie in one shard


@dataclass(frozen=True, slots=True)
class Call:
    script: str
    keys: Sequence[str]
    arguments: Sequence[str | int]


class Link(Protocol):
    async def run(self, calls: Sequence[Call], replicas: int) -> list[Any]:
        """Run the scripts in one round trip, and wait for that many replicas to have them."""


class _Sight(NamedTuple):
    """A marker as it was last seen. It is replaced whole, since threads share it."""

    epoch: str = ""
    count_of_all: int = 0
    own_count: int = 0
    at: float = 0
    own_field: str = ""


@dataclass(slots=True)
class _Shard:
    stem: str  # of its keys
    seen: _Sight = field(default_factory=_Sight)
    reached_at: float = -math.inf
    steps_seen: int = 0
    newest_at_step: float = -math.inf


class Ledger:
    def __init__(self, address: RedisAddress, clock: Callable[[], float]) -> None:
        stem = f"{address.prefix}:{FORMAT_VERSION}:"
        tags = (
            [f"{{{n:02x}}}" for n in range(CLUSTER_SHARDS)] if address.kind == "cluster" else [""]
        )
        self._shards = [_Shard(stem + tag) for tag in tags]
        self._replicas, self._clock = address.replicas, clock
        # Signed ahead of our clock, these would pass for signed after a loss.
        self._early: dict[str, Claim] = {}
        self._losses = self._losses_repaired = 0
        # Answered with 503, these may have been written all the same.
        self._abandoned: deque[Claim] = deque(maxlen=_REMEMBERED)
        self._lead, self._lead_at_step, self._steps = -math.inf, -math.inf, 0

    async def claim(self, link: Link, claims: Sequence[Claim]) -> list[Outcome]:
        """A claim's shards are asked in turn, so that of two copies exactly one gets both."""
        now = self._watch_clock()
        outcomes: list[Outcome] = [True] * len(claims)
        parts = [self._split(claim) for claim in claims]
        undo = []
        for turn in range(max(map(len, parts))):
            batches: dict[int, list[int]] = {}
            for index, own in enumerate(parts):
                if turn < len(own) and outcomes[index] is True:
                    batches.setdefault(own[turn][0], []).append(index)
            asked = {
                n: [(claims[i], parts[i][turn][1]) for i in batch] for n, batch in batches.items()
            }
            for number, answers in (await self._ask(link, asked, now)).items():
                for index, answer in zip(batches[number], answers, strict=True):
                    outcome = outcomes[index] = self._outcome(answer, claims[index], number)
                    if outcome is not True and (turn or answer == NEW):
                        undo.append(claims[index])
        await self.release(link, undo)
        for claim, outcome in zip(claims, outcomes, strict=True):
            if claim.signed_at > now and outcome is True and len(self._early) < _REMEMBERED:
                self._early[claim.token] = claim
        return outcomes

    async def release(self, link: Link, claims: Sequence[Claim]) -> None:
        calls = [
            Call(scripts.RELEASE, [self._shards[number].stem + id_ for id_ in ids], [claim.token])
            for claim in claims
            for number, ids in self._split(claim)
        ]
        if calls:
            await link.run(calls, 0)
        for claim in claims:
            self._early.pop(claim.token, None)

    def abandon(self, claims: Iterable[Claim]) -> None:
        self._abandoned.extend(claims)

    async def visit_every_shard(self, link: Link, now: float) -> None:
        await self._send(link, {number: [] for number in range(len(self._shards))}, now)

    async def patrol(self, link: Link, idle_seconds: float) -> None:
        """Look for a loss while idle, and free the nonces of requests that were never served."""
        now = self._watch_clock()
        by_age = sorted(range(len(self._shards)), key=lambda n: self._shards[n].reached_at)
        since = time.monotonic() - idle_seconds
        idle = [n for n in by_age[:_PATROLLED_AT_ONCE] if self._shards[n].reached_at < since]
        await self._ask(link, {number: [] for number in idle}, now)
        while self._abandoned:
            claims = [self._abandoned.popleft() for _ in range(min(len(self._abandoned), 500))]
            try:
                await self.release(link, claims)
            except Exception:
                self._abandoned.extend(claims)
                raise
        for claim in list(self._early.values()):
            if claim.signed_at < now - _STEP_BACK:
                self._early.pop(claim.token, None)

    async def _ask(self, link: Link, batches: dict[int, list[Part]], now: float) -> dict[int, str]:
        answers: dict[int, str] = {}
        for _ in range(2):
            if self._losses_repaired != self._losses:
                await self._repair(link, now)
            answers |= await self._send(link, batches, now)
            batches = {n: parts for n, parts in batches.items() if answers[n] == CHANGED}
            if not batches:
                return answers
        raise StoreError("Redis keeps losing its keys. Set maxmemory-policy to noeviction.")

    async def _repair(self, link: Link, now: float) -> None:
        """Look at every shard, and write this worker's early claims again."""
        logger.error("Redis has lost replay claims. Requests signed before now are refused.")
        await self.visit_every_shard(link, now)
        losses, early = self._losses, defaultdict(list)
        for claim in list(self._early.values()):
            for number, ids in self._split(claim):
                early[number].append((claim, ids))
        await self._send(link, early, now)
        self._losses_repaired = losses

    async def _send(self, link: Link, batches: dict[int, list[Part]], now: float) -> dict[int, str]:
        if not batches:
            return {}
        calls = [self._call(self._shards[number], parts, now) for number, parts in batches.items()]
        replies = await link.run(calls, self._replicas if any(batches.values()) else 0)
        answers = {}
        for number, reply in zip(batches, replies, strict=True):
            shard = self._shards[number]
            epoch, count, own, newest, answers[number] = reply.decode().split(" ")
            self._losses += answers[number] == CHANGED
            shard.seen = _Sight(epoch, int(count), int(own), now, _own_field(os.getpid()))
            shard.reached_at = time.monotonic()
            if shard.steps_seen != self._steps:
                shard.steps_seen, shard.newest_at_step = self._steps, float(newest)
        return answers

    def _call(self, shard: _Shard, parts: Sequence[Part], now: float) -> Call:
        keys = [shard.stem + "marker", *(shard.stem + id_ for _, ids in parts for id_ in ids)]
        described = [
            f"{len(ids)} {claim.signed_at} {_milliseconds_left(claim, now)} {claim.token}"
            for claim, ids in parts
        ]
        seen, own_field = shard.seen, _own_field(os.getpid())
        own_count = seen.own_count if seen.own_field == own_field else 0  # not so after a fork
        sight = (seen.epoch, seen.count_of_all, own_count, str(seen.at), own_field)
        return Call(
            scripts.CLAIM, keys, [*sight, str(now), os.urandom(8).hex(), " ".join(described)]
        )

    def _split(self, claim: Claim) -> list[tuple[int, Sequence[str]]]:
        if len(self._shards) == 1:
            return [(0, claim.ids)]
        return [(crc32(id_.encode()) % len(self._shards), [id_]) for id_ in claim.ids]

    def _outcome(self, answer: str, claim: Claim, number: int) -> Outcome:
        if answer != NEW:
            return Forgotten(CLAIMS_LOST) if answer == LOST else False
        # Redis counts lifetimes down in real time, whatever this host's clock has since done.
        if self._steps:
            unstepped = time.monotonic() + self._lead
            if Horizon(self._shards[number].newest_at_step, unstepped).hides(claim):
                return Forgotten(CLOCK_SET_BACK)
        return True

    def _watch_clock(self) -> float:
        """Return the time, and count each occasion on which it has been set back."""
        now = self._clock()
        lead = now - time.monotonic()
        self._lead = max(self._lead, lead)
        if lead < self._lead_at_step - _STEP_BACK:
            self._lead_at_step, self._steps = lead, self._steps + 1
        self._lead_at_step = max(self._lead_at_step, lead)
        return now


def _milliseconds_left(claim: Claim, now: float) -> int:
    return max(1, int((claim.expires_at - now) * 1000))


@cache
def _own_field(process: int) -> str:
    return f"count:{int.from_bytes(os.urandom(2)) % _OWN_COUNTS}"
