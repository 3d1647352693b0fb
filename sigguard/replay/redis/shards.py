"""What a process knows of each shard, and the steps that it can ask of one. There is no I/O."""

import itertools
import math
import os
import threading
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple
from zlib import crc32

from redis.crc import key_slot

from sigguard.replay.claims import Claim
from sigguard.replay.event_names import SENDER_DIGITS
from sigguard.replay.events import Delivery
from sigguard.replay.redis import scripts
from sigguard.replay.redis.address import RedisAddress
from sigguard.replay.redis.scripts import Script

FORMAT_VERSION = 1
CLUSTER_SHARDS = 256
# Bounds the marker's fields. Two workers that share a count are no worse off than with none.
_OWN_COUNTS = 256
_MAX_EARLY_IDS = 500_000
# The worker that dates a loss may have a clock that is this much slower than ours.
_CLOCKS_DIFFER = 30


class Step(NamedTuple):
    """One claim, release, begin, finish or visit, as its script reads it."""

    shard: "Shard"
    script: Script
    keys: Sequence[str] = ()
    words: str = ""  # ends with a space


class Sighting(NamedTuple):
    """A marker as it was last seen."""

    epoch: str = ""
    count_of_all: int = 0
    own_count: int = 0
    at: float = 0


class Shard:
    def __init__(self, stem: str, early_limit: int) -> None:
        self.stem, self.marker = stem, stem + "marker"
        self.slot = key_slot(self.marker.encode())
        self.seen = Sighting()
        self.early = EarlyClaims(early_limit)
        self._lock = threading.Lock()

    def note(self, sent: Sighting, found: Sighting) -> None:
        """Keep the later sighting. Replies on different connections come in any order."""
        with self._lock:
            seen = self.seen
            if found.epoch == seen.epoch:
                if found.count_of_all >= seen.count_of_all:
                    self.seen = found
            elif sent.epoch == seen.epoch:
                self.early.start_over()
                self.seen = found


class EarlyClaims:
    """Accepted claims that were signed ahead of our clock.

    After a loss they would pass for requests that were signed since, so they are written again.
    """

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._by_key: dict[str, Step] = {}
        self._by_age: deque[tuple[float, Step]] = deque()
        self.to_write: list[Step] = []

    def add(self, step: Step, signed_at: float) -> None:
        if len(self._by_age) * len(step.keys) < self._limit:
            self._by_key.update(dict.fromkeys(step.keys, step))
            self._by_age.append((signed_at, step))

    def discard(self, step: Step) -> None:
        for key in step.keys:
            if self._by_key.get(key) == step:
                self._by_key.pop(key, None)

    def conflicts_with(self, step: Step) -> bool:
        return bool(self._by_key) and any(self._by_key.get(k, step) != step for k in step.keys)

    def start_over(self) -> None:
        self.to_write = [step for _, step in self._by_age.copy()]

    def take(self, count: int) -> list[Step]:
        """Take claims to write again, less any that were released. Put back those that fail."""
        steps: list[Step] = []
        while len(steps) < count:
            try:
                step = self.to_write.pop()
            except IndexError:
                break
            if self._by_key.get(step.keys[0]) == step:
                steps.append(step)
        return steps

    def forget_overtaken(self, intact_at: float) -> None:
        """Any loss that is still to be found will be dated later than these were signed."""
        by_age = self._by_age
        while by_age and not self.to_write and by_age[0][0] < intact_at - _CLOCKS_DIFFER:
            self.discard(by_age.popleft()[1])


class Shards:
    """Where each id lives is a stored format."""

    def __init__(self, address: RedisAddress, parent: "Shards | None") -> None:
        stem = f"{address.prefix}:{FORMAT_VERSION}:"
        tags = [f"{{{n:02x}}}" for n in range(CLUSTER_SHARDS)]
        tags = tags if address.kind == "cluster" else [""]
        self.all = [Shard(stem + tag, math.ceil(_MAX_EARLY_IDS / len(tags))) for tag in tags]
        self._own_field = f"count:{int.from_bytes(os.urandom(2)) % _OWN_COUNTS}"
        self._epochs = itertools.count(int.from_bytes(os.urandom(8)))
        if parent:  # A forked worker can notice a loss from before its first request.
            for shard, inherited in zip(self.all, parent.all, strict=True):
                shard.seen = inherited.seen._replace(own_count=0)

    def heading(self, seen: Sighting, now: float) -> str:
        """Return the first argument of every script."""
        return (
            f"{seen.epoch} {seen.count_of_all} {seen.own_count} {seen.at} "
            f"{self._own_field} {now} {next(self._epochs):x}"
        )

    def claim(self, claim: Claim) -> list[Step]:
        words = f"{claim.signed_at} {claim.expires_at} {claim.token} "
        return self._steps(scripts.CLAIM, claim, words)

    def release(self, claim: Claim) -> list[Step]:
        return self._steps(scripts.RELEASE, claim, f"{claim.token} ")

    def begin(self, delivery: Delivery, alias: str) -> Step:
        shard = self._shard(delivery.event[:SENDER_DIGITS])
        keys = [shard.stem + id_ for id_ in (delivery.event, alias, delivery.text)]
        return Step(shard, scripts.BEGIN, keys, f"{alias} {_describe(delivery)}")

    def finish(self, delivery: Delivery, succeeded: bool) -> Step:
        shard = self._shard(delivery.event[:SENDER_DIGITS])
        words = f"{'succeeded' if succeeded else 'failed'} {_describe(delivery)}"
        return Step(shard, scripts.FINISH, (shard.stem + delivery.event,), words)

    def _steps(self, script: Script, claim: Claim, words: str) -> list[Step]:
        if len(self.all) == 1:
            shard = self.all[0]
            keys = [shard.stem + id_ for id_ in claim.ids]
            return [Step(shard, script, keys, f"{len(keys)} {words}")]
        homes = [(self._shard(id_), id_) for id_ in claim.ids]
        return [Step(shard, script, [shard.stem + id_], f"1 {words}") for shard, id_ in homes]

    def _shard(self, text: str) -> Shard:
        return self.all[crc32(text.encode()) % len(self.all)]


def _describe(delivery: Delivery) -> str:
    return f"{delivery.token} {delivery.started_at} {delivery.expires_at} "
