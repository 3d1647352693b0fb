"""The claims in Redis, and how workers notice that some have been lost. No I/O happens here.

Beside the claims lies a marker: a random epoch and a count of writes. A worker sends the epoch
and count that it last saw with every batch. If the marker is gone, is another, or has counted
backwards, Redis has lost writes. The script then notes in the marker that requests signed up
to now cannot be trusted, which every other worker meets in its next batch. A worker that has
seen no marker reports no loss, so a first start refuses nothing.

A script reaches only keys of one cluster slot, and one node can lose its keys alone. So in a
cluster the ids are spread over shards, each a hash tag with a marker of its own.
"""

import logging
import math
import os
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol
from zlib import crc32

from sigguard.errors import StoreError
from sigguard.replay.claims import CLAIMS_LOST, CLOCK_SET_BACK, Claim, Forgotten, Horizon
from sigguard.replay.redis.address import RedisAddress

logger = logging.getLogger("sigguard")

FORMAT_VERSION = 1
CLUSTER_SHARDS = 256
_PATROLLED_AT_ONCE = 32
_REMEMBERED = 100_000
# Well inside the minute by which claims outlive their windows.
_STEP_BACK = 30

# KEYS: the marker, then each claim's ids.
# ARGV: the epoch and count last seen, the time, a fresh epoch, and the claims in one string.
CLAIM_SCRIPT = """
local marker, seen, now = KEYS[1], ARGV[1], ARGV[3]
local held = redis.call('HMGET', marker, 'epoch', 'count', 'born', 'lost', 'newest')
local epoch, count, born, lost, newest = held[1], tonumber(held[2]), held[3], held[4], held[5]
if not epoch or (epoch == seen and count < tonumber(ARGV[2])) then
  epoch, count, born, lost, newest = ARGV[4], 0, now, '0', '0'
  redis.call('HSET', marker, 'epoch', epoch, 'count', 0, 'born', born, 'lost', 0, 'newest', 0)
end
if seen ~= '' and seen ~= epoch then
  if lost == '0' then redis.call('HSET', marker, 'lost', 1) end
  return epoch .. ' ' .. count .. ' ' .. newest .. ' !'
end
local outcomes, first, latest = {}, 2, newest
for ids, signed, ttl, token in string.gmatch(ARGV[5], '(%S+) (%S+) (%S+) (%S+)') do
  local last, outcome = first + ids - 1, 'n'
  for i = first, last do
    local holder = redis.call('GET', KEYS[i])
    if holder and holder ~= token then outcome = 'r' end
  end
  if outcome == 'n' and lost == '1' and tonumber(signed) <= tonumber(born) then outcome = 'l' end
  if outcome == 'n' then
    for i = first, last do redis.call('SET', KEYS[i], token, 'PX', ttl) end
    if tonumber(signed) > tonumber(latest) then latest = signed end
  end
  outcomes[#outcomes + 1], first = outcome, last + 1
end
if #outcomes > 0 then
  count = count + 1
  redis.call('HSET', marker, 'count', count, 'newest', latest)
end
return epoch .. ' ' .. count .. ' ' .. newest .. ' ' .. table.concat(outcomes)
"""
RELEASE_SCRIPT = """
for _, key in ipairs(KEYS) do
  if redis.call('GET', key) == ARGV[1] then redis.call('DEL', key) end
end
return ''
"""
_NEW, _REPLAYED, _LOST, _CHANGED = "n", "r", "l", "!"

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


@dataclass(slots=True)
class _Shard:
    stem: str  # of its keys
    seen: tuple[str, int] = ("", 0)  # epoch and count, together since threads share them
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
                    if outcome is not True and (turn or answer == _NEW):
                        undo.append(claims[index])
        await self.release(link, undo)
        for claim, outcome in zip(claims, outcomes, strict=True):
            if claim.signed_at > now and outcome is True and len(self._early) < _REMEMBERED:
                self._early[claim.token] = claim
        return outcomes

    async def release(self, link: Link, claims: Sequence[Claim]) -> None:
        calls = [
            Call(RELEASE_SCRIPT, [self._shards[number].stem + id_ for id_ in ids], [claim.token])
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
            batches = {n: parts for n, parts in batches.items() if answers[n] == _CHANGED}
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
            epoch, count, newest, answers[number] = reply.decode().split(" ")
            self._losses += answers[number] == _CHANGED
            shard.seen, shard.reached_at = (epoch, int(count)), time.monotonic()
            if shard.steps_seen != self._steps:
                shard.steps_seen, shard.newest_at_step = self._steps, float(newest)
        return answers

    def _call(self, shard: _Shard, parts: Sequence[Part], now: float) -> Call:
        keys = [shard.stem + "marker", *(shard.stem + id_ for _, ids in parts for id_ in ids)]
        described = [
            f"{len(ids)} {claim.signed_at} {_milliseconds_left(claim, now)} {claim.token}"
            for claim, ids in parts
        ]
        return Call(
            CLAIM_SCRIPT, keys, [*shard.seen, str(now), os.urandom(8).hex(), " ".join(described)]
        )

    def _split(self, claim: Claim) -> list[tuple[int, Sequence[str]]]:
        if len(self._shards) == 1:
            return [(0, claim.ids)]
        return [(crc32(id_.encode()) % len(self._shards), [id_]) for id_ in claim.ids]

    def _outcome(self, answer: str, claim: Claim, number: int) -> Outcome:
        if answer != _NEW:
            return Forgotten(CLAIMS_LOST) if answer == _LOST else False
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
