"""The shards, and the scripts and operations that can be run on one. Nothing here reaches Redis."""

import itertools
import math
import os
import threading
from collections import deque
from collections.abc import Sequence
from hashlib import sha1
from importlib.resources import files
from typing import NamedTuple
from zlib import crc32

from redis.crc import key_slot

from sigguard.replay.claims import Claim
from sigguard.replay.event_names import SENDER_DIGITS
from sigguard.replay.events import Delivery
from sigguard.replay.redis.address import RedisAddress

FORMAT_VERSION = 1
CLUSTER_SHARDS = 256
# Bounds the marker's fields. Two workers that share a count are no worse off than with none.
_OWN_COUNTS = 256
_MAX_EARLY_IDS = 500_000
# The worker that dates a loss may have a clock that is this much slower than ours.
_CLOCK_SKEW_SECONDS = 30


class Script:
    """A script that runs inside Redis, put together from files in `lua/`.

    Comments and indentation are left out, since the text may have to go with every call.
    """

    def __init__(self, *parts: str, lets_in: bool = False) -> None:
        folder = files("sigguard.replay.redis") / "lua"
        lines = [
            line.strip()
            for part in parts
            for line in (folder / f"{part}.lua").read_text("ascii").splitlines()
        ]
        self.text = "\n".join(line for line in lines if line and not line.startswith("--"))
        self.sha = sha1(self.text.encode(), usedforsecurity=False).hexdigest()
        self.lets_in = lets_in  # whether its answer can let a request reach the app


VISIT = Script("marker", "visit")
CLAIM = Script("marker", "index", "claim", lets_in=True)
RELEASE = Script("marker", "index", "release")
BEGIN = Script("marker", "index", "begin", lets_in=True)
FINISH = Script("marker", "index", "finish")

# A claim's answers. Any other, such as that for an evicted claim, refuses the request too.
NEW = "n"
REPLAY = "r"
BEFORE_LOSS = "l"
# Any script's answers when the marker has changed: to the first worker, and to the others.
LOSS_FOUND = "!"
LOSS_KNOWN = "?"


class Operation(NamedTuple):
    """One claim, release, begin, finish or visit, as its script reads it."""

    shard: "Shard"
    script: Script
    keys: Sequence[str] = ()
    words: str = ""  # ends with a space


class Snapshot(NamedTuple):
    """A shard's marker as this process last saw it, and when."""

    epoch: str = ""
    count_of_all: int = 0
    own_count: int = 0
    at: float = 0


class Shard:
    """One marker with its keys, whose names all start with `stem`."""

    def __init__(self, stem: str, early_limit: int) -> None:
        self.stem = stem
        self.marker = stem + "marker"
        self.slot = key_slot(self.marker.encode())
        self.seen = Snapshot()
        self.early = EarlyClaims(early_limit)
        self._lock = threading.Lock()

    def note(self, sent: Snapshot, found: Snapshot) -> None:
        """Keep the later snapshot of the marker. A new epoch means a loss, and starts a repair.

        `sent` is the snapshot that the script was given. Replies on different connections come in
        any order, so a reply about an epoch that we have left is ignored.
        """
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
        self._by_key: dict[str, Operation] = {}
        self._by_age: deque[tuple[float, Operation]] = deque()
        self.to_write: list[Operation] = []

    def add(self, operation: Operation, signed_at: float) -> None:
        """Remember an accepted claim, if there is room."""
        if len(self._by_age) * len(operation.keys) < self._limit:
            self._by_key.update(dict.fromkeys(operation.keys, operation))
            self._by_age.append((signed_at, operation))

    def discard(self, operation: Operation) -> None:
        """Forget a claim, but no other claim of the same keys."""
        for key in operation.keys:
            if self._by_key.get(key) == operation:
                self._by_key.pop(key, None)

    def conflicts_with(self, operation: Operation) -> bool:
        """Return whether another claim holds one of these keys, which Redis may have lost."""
        if not self._by_key:
            return False
        return any(self._by_key.get(key, operation) != operation for key in operation.keys)

    def start_over(self) -> None:
        """Queue every claim to be written again."""
        self.to_write = [operation for _, operation in self._by_age.copy()]

    def take(self, count: int) -> list[Operation]:
        """Take claims to write again, less any that were released. Put back those that fail."""
        operations: list[Operation] = []
        while len(operations) < count:
            try:
                operation = self.to_write.pop()
            except IndexError:
                break
            if self._by_key.get(operation.keys[0]) == operation:
                operations.append(operation)
        return operations

    def forget_overtaken(self, intact_at: float) -> None:
        """Forget the claims that are no longer early.

        Any loss that is still to be found will be dated later than they were signed.
        """
        by_age = self._by_age
        while by_age and not self.to_write:
            signed_at, operation = by_age[0]
            if signed_at >= intact_at - _CLOCK_SKEW_SECONDS:
                return
            by_age.popleft()
            self.discard(operation)


class Shards:
    """All shards of a store, and the making of operations on them.

    Which shard holds an id, and under what name, is a stored format.
    """

    def __init__(self, address: RedisAddress, parent: "Shards | None") -> None:
        stem = f"{address.prefix}:{FORMAT_VERSION}:"
        tags = [""]
        if address.kind == "cluster":
            tags = [f"{{{number:02x}}}" for number in range(CLUSTER_SHARDS)]
        early_limit = math.ceil(_MAX_EARLY_IDS / len(tags))
        self.all = [Shard(stem + tag, early_limit) for tag in tags]
        self._own_field = f"count:{int.from_bytes(os.urandom(2)) % _OWN_COUNTS}"
        self._epochs = itertools.count(int.from_bytes(os.urandom(8)))
        if parent:  # A forked worker can notice a loss from before its first request.
            for shard, inherited in zip(self.all, parent.all, strict=True):
                shard.seen = inherited.seen._replace(own_count=0)

    def heading(self, seen: Snapshot, now: float) -> str:
        """Return the first argument of every script, which `lua/marker.lua` reads."""
        return (
            f"{seen.epoch} {seen.count_of_all} {seen.own_count} {seen.at} "
            f"{self._own_field} {now} {next(self._epochs):x}"
        )

    def claim(self, claim: Claim) -> list[Operation]:
        """Return the operations that make a claim."""
        words = f"{claim.signed_at} {claim.expires_at} {claim.token} "
        return self._operations(CLAIM, claim, words)

    def release(self, claim: Claim) -> list[Operation]:
        """Return the operations that undo those of `claim`, in the same order."""
        return self._operations(RELEASE, claim, f"{claim.token} ")

    def begin(self, delivery: Delivery, alias: str) -> Operation:
        """Return the operation that begins a delivery. A sender's events share one shard."""
        shard = self._shard(delivery.event[:SENDER_DIGITS])
        keys = [shard.stem + id_ for id_ in (delivery.event, alias, delivery.text)]
        return Operation(shard, BEGIN, keys, f"{alias} {_describe(delivery)}")

    def finish(self, delivery: Delivery, succeeded: bool) -> Operation:
        """Return the operation that records a delivery's outcome."""
        shard = self._shard(delivery.event[:SENDER_DIGITS])
        words = f"{'succeeded' if succeeded else 'failed'} {_describe(delivery)}"
        return Operation(shard, FINISH, (shard.stem + delivery.event,), words)

    def _operations(self, script: Script, claim: Claim, words: str) -> list[Operation]:
        """Return one operation for all of a claim's ids, or in a cluster, one for each."""
        if len(self.all) == 1:
            shard = self.all[0]
            keys = [shard.stem + id_ for id_ in claim.ids]
            return [Operation(shard, script, keys, f"{len(keys)} {words}")]
        homes = [(self._shard(id_), id_) for id_ in claim.ids]
        return [Operation(shard, script, [shard.stem + id_], f"1 {words}") for shard, id_ in homes]

    def _shard(self, text: str) -> Shard:
        """Return the shard that an id or a sender belongs to."""
        return self.all[crc32(text.encode()) % len(self.all)]


def _describe(delivery: Delivery) -> str:
    """Return a delivery as the scripts read it."""
    return f"{delivery.token} {delivery.started_at} {delivery.expires_at} "
