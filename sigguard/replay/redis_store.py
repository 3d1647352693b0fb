"""The Redis store. `redis_steps.lua` is its script, and `redis_nodes.py` reaches the servers.

A record is a key that expires. Beside the records lies a *marker*, a hash that never expires. A
*shard* is one marker with its keys: there is one on a single Redis, and 256 in a cluster, where a
script reaches only the keys of one slot.

1. A step is decided here, on what its records and the marker are assumed to be. The script writes
   the result if they are so. Otherwise it returns what is there, and the step is decided again.
2. If the marker is not the one that this worker last saw, or has counted backwards, Redis has lost
   writes. The script records the time, and the shard's history starts there.
3. While the marker stands, it lists every live key of its shard. Redis evicts whole keys, so an
   evicted record is still listed, and an evicted marker is a loss.
4. Changes that must last count only when the replicas have acknowledged them, on the connection
   that carried them.
5. A step knows its own writes. So a connection in any doubt is dropped, and the step is sent again.
6. Whatever takes long is left to the background worker: finding nodes, visiting idle shards, and
   catching up after a fault.
"""

import asyncio
import itertools
import math
import os
import re
import threading
import time
from collections import OrderedDict, defaultdict, deque
from collections.abc import AsyncGenerator, Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from hashlib import sha1
from importlib.resources import files
from typing import Any, TypeVar
from zlib import crc32

from redis import exceptions
from redis.crc import key_slot

from sigguard._util.concurrency import PerProcess, run_blocking
from sigguard.errors import StoreError
from sigguard.replay import claims, redis_nodes
from sigguard.replay.claims import Claim, start_of_history
from sigguard.replay.events import SENDER_DIGITS, SEVERAL_EVENTS
from sigguard.replay.redis_address import Node, RedisAddress
from sigguard.replay.redis_nodes import MAX_BATCH, Command, Interrupted, Link, Links, NotYet
from sigguard.replay.steps import ClaimRecord, EventRecord, History, Record, Step, TextRecord
from sigguard.replay.stores import BuiltInStore, Runner, Store
from sigguard.replay.upkeep import BackgroundWorker, ClockWarning, log_loss

T = TypeVar("T")
_Lifetime = AsyncGenerator[None, None]
# Returns a step that the background worker is to run.
_Chore = Callable[[], Step[Any]]

FORMAT_VERSION = 1
_CLUSTER_SHARDS = 256
# No step is tried again after a fault this late. With the wait for a reply, that is under 2 s.
_RETRY_SECONDS = 1.2
# However slow the link, a step may take this many trips to learn the script, marker and records.
_TRIPS = 4
# Bounds the marker's fields. Two workers that share a count are no worse off than with none.
_OWN_COUNTS = 256
_MAX_EARLY_IDS = 500_000
_MAX_OVERDUE = _MAX_EARLY_IDS + 100_000
_MAX_RUNNING = 10_000
# Clocks that differ by less than this are taken as equal. Claims outlive their windows by twice it.
_SKEW_SECONDS = 30
# A shard that a request has reached this recently needs no visit.
_RECENT_SECONDS = 0.25
# Every worker finds a loss in a cluster within this long, and only the first logs it.
_ONE_REPORT_MS = 3000

# Comments and indentation are left out, since the text may have to go with every call.
_LINES = (files("sigguard.replay") / "redis_steps.lua").read_text("ascii").splitlines()
_SCRIPT = "\n".join(line for line in map(str.strip, _LINES) if line and not line.startswith("--"))
_SCRIPT_HASH = sha1(_SCRIPT.encode(), usedforsecurity=False).hexdigest()


class RedisStore(BuiltInStore):
    """Claims and events in Redis. This module's docstring says what holds, and why."""

    def __init__(self, address: RedisAddress, clock: Callable[[], float]) -> None:
        super().__init__(clock)
        self._address = address
        processes: PerProcess[_Process]
        processes = PerProcess(lambda: _Process(address, clock, parent=processes.latest()))
        self._processes = processes

    def for_threads(self) -> Store:
        return _ShardedStore(lambda step: self._processes.get().run(step, on_loop=False), self)

    def for_event_loop(self) -> Store:
        return _ShardedStore(lambda step: self._processes.get().run(step, on_loop=True), self)

    def inspect(self) -> list[str]:
        policies = self._processes.get().inspect()
        warnings = [
            f"Redis has maxmemory-policy {policy}. An eviction lets no replay in, but it can "
            "refuse requests that are under way, or deliver an event again. Prefer noeviction."
            for policy in sorted(policies - {"noeviction"})
        ]
        if not policies:
            warnings.append("Redis does not show its maxmemory-policy. Prefer noeviction.")
        return [*self._address.warnings, *warnings]

    def close(self) -> None:
        super().close()
        self._processes.get().close()

    async def aclose(self) -> None:
        await self._processes.get().leave_loop()
        await super().aclose()


class _ShardedStore(Store):
    """The `Store`, with what claims need beyond a step: a cluster's shards, and early claims."""

    def __init__(self, run: Runner, owner: RedisStore) -> None:
        super().__init__(run, owner)
        self._processes = owner._processes

    async def claim(self, claim: Claim) -> bool:
        """Hold a claim's parts in turn, so that of two copies exactly one gets them all."""
        client = self._processes.get().client
        parts = client.split(claim)
        held: list[Claim] = []
        try:
            for shard, part in parts:
                # Redis may have lost an early claim that has not yet been written again.
                is_taken = shard.early and any(
                    shard.early.get(id_, part) != part for id_ in part.ids
                )
                if is_taken or not await super().claim(part):
                    with suppress(StoreError):
                        await self._release_all(held)
                    return False
                held.append(part)
        except BaseException:
            client.overdue += [partial(claims.release, each) for each in held]
            raise
        for shard, part in parts:
            has_room = len(shard.early) * len(client.shards) < _MAX_EARLY_IDS
            if claim.signed_at > shard.seen.at and has_room:
                with shard.lock:
                    shard.early.update(dict.fromkeys(part.ids, part))
        return True

    async def release(self, claim: Claim) -> None:
        parts = self._processes.get().client.split(claim)
        for shard, part in parts:
            with shard.lock:
                for id_ in part.ids:
                    if shard.early.get(id_) == part:
                        del shard.early[id_]
        await self._release_all([part for _, part in parts])

    async def _release_all(self, parts: list[Claim]) -> None:
        """Release the parts in turn. After a fault, the background worker does the rest."""
        try:
            while parts:
                await super().release(parts.pop())
        finally:
            overdue = self._processes.get().client.overdue
            overdue += [partial(claims.release, each) for each in parts]


class _Process:
    """One process's links and background worker. No connection, lock or thread crosses a fork."""

    def __init__(
        self, address: RedisAddress, clock: Callable[[], float], parent: "_Process | None"
    ) -> None:
        self.client: _Client = _Client(address, clock, parent.client if parent else None)
        self._thread_links = Links(redis_nodes.BlockingLink, address.options)
        self._background_links = Links(redis_nodes.BlockingLink, address.options)
        self._loop_links: dict[asyncio.AbstractEventLoop, tuple[Links, _Lifetime]] = {}
        blocking = [self._thread_links, self._background_links, self.client.topology.links]
        self._background = BackgroundWorker(self._maintain, clean_up=partial(_close, blocking))
        self._is_started = False

    def close(self) -> None:
        """Stop the background worker, which closes the blocking links."""
        self._background.stop()
        self._is_started = False
        self._loop_links.clear()

    async def leave_loop(self) -> None:
        """Close the running loop's links."""
        _, lifetime = self._loop_links.pop(asyncio.get_running_loop(), (None, None))
        if lifetime:
            await lifetime.aclose()

    def inspect(self) -> set[str]:
        """Learn every marker, or raise `StoreError`. Return the nodes' eviction policies."""
        self._background.start()  # A worker that serves nothing must notice a loss too.
        links = Links(redis_nodes.BlockingLink, self.client.address.options)
        # With a second key, this also finds an endpoint that keeps keys in different slots.
        visits = [_Attempt(shard, _visit("probe"), {}) for shard in self.client.shards]
        try:
            run_blocking(self._complete(visits, links, _RETRY_SECONDS))
            for visit in visits:
                if not visit.is_done:
                    raise visit.error()
            # Hosted servers that forbid CONFIG mostly allow INFO.
            reports = str([links.ask(node, ("INFO", "memory")) for node in links])
        finally:
            _close([links])
        return set(re.findall(r"maxmemory_policy:([\w-]+)", reports))

    async def _join_loop(self, loop: asyncio.AbstractEventLoop) -> None:
        """Make a loop's links, and forget those of loops that have ended."""
        for old in list(self._loop_links):
            if old.is_closed():
                self._loop_links.pop(old, None)
        links = Links(redis_nodes.LoopLink, self.client.address.options)
        self._loop_links[loop] = links, _lifetime(links)
        await anext(self._loop_links[loop][1])

    async def run(self, step: Step[T], *, on_loop: bool) -> T:
        """Run a step on the loop or in this thread. After a fault, the background clears up."""
        links = self._thread_links
        if on_loop:
            loop = asyncio.get_running_loop()
            if loop not in self._loop_links:
                await self._join_loop(loop)
            links, _ = self._loop_links[loop]
        if not self._is_started:
            self._is_started = True
            self._background.start()
        attempt = self.client.attempt(step)
        try:
            await self._complete([attempt], links, _RETRY_SECONDS)
            if not attempt.is_done:
                raise attempt.error()
        except BaseException:
            if step.after_fault:
                self.client.overdue.append(step.after_fault)
            raise
        answer: T = attempt.answer
        return answer

    async def _complete(self, attempts: list["_Attempt"], links: Links, patience: float) -> None:
        """Send attempts until each is done, or has a fault that lasts beyond these seconds."""
        until = time.monotonic() + patience
        for trips in itertools.count(1):
            await self.client.send(attempts, links)
            if len(attempts) == 1 and attempts[0].is_done:
                return
            # There is always a second trip, since a stalled loop may have used up the time.
            has_time = trips == 1 or time.monotonic() < until
            attempts = [each for each in attempts if each.goes_again(trips, has_time=has_time)]
            if not attempts:
                return
            if attempts[0].shard.needs_repair:
                self._background.hurry()
            if patience and isinstance(attempts[0].fault, NotYet):
                self._background.hurry()
                await links.pause()

    def _maintain(self) -> None:
        """Find the nodes, look for a loss, and do the chores that faults have left."""
        client = self.client
        client.topology.refresh()
        now = client.clock.now()
        idle = [each for each in client.shards if not 0 < now - each.seen.at < _RECENT_SECONDS]
        self._run_in_background([_Attempt(shard, _visit(), {}) for shard in idle])
        for shard in client.shards:
            client.overdue += shard.repairs()
            if not client.overdue:
                shard.forget_overtaken()
        if client.has_loss_to_report:
            client.has_loss_to_report = False
            self._report_loss()
        until = time.monotonic() + _RECENT_SECONDS
        while client.overdue and time.monotonic() < until:
            chores = [client.overdue.popleft() for _ in range(min(len(client.overdue), MAX_BATCH))]
            attempts = {client.attempt(chore()): chore for chore in chores}
            self._run_in_background(list(attempts))
            client.overdue += [chore for each, chore in attempts.items() if not each.is_done]
            if not any(each.is_done for each in attempts):
                return
            self._background.hurry()

    def _run_in_background(self, attempts: list["_Attempt"]) -> None:
        run_blocking(self._complete(attempts, self._background_links, patience=0))

    def _report_loss(self) -> None:
        """Log a cluster's loss, unless another worker has just done so."""
        shard = self.client.shards[0]
        command = ("SET", shard.stem + "reported", "1", "NX", "PX", _ONE_REPORT_MS)
        with suppress(StoreError):
            [reply] = self._background_links.ask(self.client.topology.owner(shard.slot), command)
            if reply is None:
                return
        log_loss("Redis")


def _close(blocking: list[Links]) -> None:
    for links in blocking:
        run_blocking(links.close())


async def _lifetime(links: Links) -> _Lifetime:
    """Return a generator that closes a loop's links when it is closed or dropped.

    Once it is started, asyncio also closes it when the loop ends, as it does nothing else.
    """
    # The timer keeps the garbage collector from finding the links before the loop has closed them.
    keeper = asyncio.get_running_loop().call_later(math.inf, len, links)
    try:
        yield
    finally:
        await links.close()
        keeper.cancel()


def _visit(*ids: str) -> Step[None]:
    """Return a step that changes nothing, so that only the marker is checked."""
    return Step(dict.fromkeys(ids, ClaimRecord), lambda found, history: (None, {}), False, None)


@dataclass(slots=True, eq=False)
class _Attempt:
    """A step on its way to Redis: what it assumes, and what has come of it."""

    shard: "_Shard"
    step: Step[Any]
    assumed: dict[str, str]  # By id, the values in Redis. Any other key is taken to be absent.
    answer: Any = None
    written: dict[str, str] = field(init=False)  # the values that the step changes
    fault: StoreError | None = None
    interruptions: int = 0
    is_done: bool = False

    def decide(self, history: History) -> str:
        """Decide the step on the assumed values. Return its line for the script."""
        kinds = self.step.kinds
        found = {}
        for id_, value in self.assumed.items():
            found[id_] = _decode(kinds[id_], value)
        self.answer, changes = self.step.decide(found, history)
        self.written = {}
        signed_at = 0.0
        records = ""
        for id_ in kinds:
            value = assumed = self.assumed.get(id_, "")
            record = changes.get(id_)
            expiry: object = ""
            if isinstance(record, ClaimRecord):
                signed_at, expiry, value = record
            elif record:
                value = " ".join(map(str, record))
                expiry = record.expires_at
                # To keep the expiry spares Redis the work on its list.
                is_there = id_ in found and not assumed.startswith("evicted")
                if is_there and value != assumed and found[id_].expires_at == expiry:
                    expiry = ""
            elif id_ in changes:
                value, expiry = "", 0
            if id_ in changes:
                self.written[id_] = value
            records += f"{assumed}\t{value}\t{expiry}\t"
        return f"{signed_at if changes and self.step.must_last else '-'} {records}\n"

    def goes_again(self, trips: int, *, has_time: bool) -> bool:
        """Return whether the trip that has just ended calls for another."""
        if self.fault is None:
            return not self.is_done and (has_time or trips < _TRIPS)
        if isinstance(self.fault, Interrupted):
            self.interruptions += 1
            return has_time and self.interruptions == 1
        return has_time and isinstance(self.fault, NotYet)

    def error(self) -> StoreError:
        """Return why the step is not done. Attempts may share one fault, so this is a copy."""
        return StoreError(str(self.fault or "Redis's keys keep changing. Prefer noeviction."))


def _decode(kind: type[Record], value: str) -> Record:
    """Return the record that a value stands for. An evicted one is taken at its most doubtful."""
    if kind is ClaimRecord:  # Redis keeps only the token, and lets the key expire by itself.
        return ClaimRecord(-math.inf, math.inf, value)
    fields: list[Any] = value.split(" ")
    is_evicted = fields[0] == "evicted"
    expires_at = float(fields[-1])
    if kind is TextRecord:
        return TextRecord(SEVERAL_EVENTS if is_evicted else fields[0], expires_at)
    if is_evicted:
        return EventRecord("failed", ",", 0, expires_at)
    return EventRecord(fields[0], fields[1], float(fields[2]), expires_at)


class _Client:
    """All that a process knows of Redis, and the one path by which steps reach it.

    The process's threads and event loops share it, and each brings its own links.
    """

    def __init__(
        self, address: RedisAddress, clock: Callable[[], float], parent: "_Client | None"
    ) -> None:
        self.address = address
        self.topology = redis_nodes.Topology(address)
        self.clock: _WatchedClock = _WatchedClock(clock, parent.clock if parent else None)
        # Which shard holds an id, and under what name, is a stored format.
        tags = [""]
        if address.kind == "cluster":
            tags = [f"{{{number:02x}}}" for number in range(_CLUSTER_SHARDS)]
        stem = f"{address.prefix}:{FORMAT_VERSION}:"
        self.shards: list[_Shard] = [_Shard(stem + tag) for tag in tags]
        if parent:  # A forked worker can notice a loss from before its first request.
            for shard, inherited in zip(self.shards, parent.shards, strict=True):
                shard.seen = replace(inherited.seen, own_count=0)
        self.overdue: deque[_Chore] = deque(maxlen=_MAX_OVERDUE)
        self.has_loss_to_report = False
        # The values of the events that this process has begun, for their next step to assume.
        self._running: dict[str, str] = {}
        self._own_field = f"count:{int.from_bytes(os.urandom(2)) % _OWN_COUNTS}"
        self._epochs = itertools.count(int.from_bytes(os.urandom(8)))
        self._have_script: set[Node] = set()
        self._may_call_by_hash = True

    def split(self, claim: Claim) -> list[tuple["_Shard", Claim]]:
        """Return a claim with its shard. In a cluster, each id is a claim of its own."""
        if len(self.shards) == 1:
            return [(self.shards[0], claim)]
        return [(self._shard_of(id_), replace(claim, ids=(id_,))) for id_ in claim.ids]

    def attempt(self, step: Step[Any]) -> _Attempt:
        """Return the first attempt at a step. All events of one sender share a shard."""
        id_, kind = next(iter(step.kinds.items()))
        if kind is ClaimRecord:
            return _Attempt(self._shard_of(id_), step, {})
        running = self._running.pop(id_, None)
        shard = self._shard_of(id_[:SENDER_DIGITS])
        return _Attempt(shard, step, {id_: running} if running else {})

    def _shard_of(self, text: str) -> "_Shard":
        return self.shards[crc32(text.encode()) % len(self.shards)]

    async def send(self, attempts: list[_Attempt], links: Links) -> None:
        """Send each attempt once, to the node that owns its shard."""
        by_node: defaultdict[Node, list[_Attempt]] = defaultdict(list)
        for attempt in attempts:
            attempt.fault = None
            try:
                by_node[self.topology.owner(attempt.shard.slot)].append(attempt)
            except NotYet as unknown:
                attempt.fault = unknown
        for node, batch in by_node.items():
            await links[node].send(batch, self._exchange)

    async def _exchange(self, link: Link, attempts: list[_Attempt]) -> None:
        """Make one round trip, with one call of the script for each shard.

        `WAIT` follows on the same connection, since it counts only that connection's writes.
        """
        now = self.clock.now()
        # For each shard: its marker as it is assumed, and its attempts.
        calls: dict[_Shard, tuple[_Snapshot, list[_Attempt]]] = {}
        for attempt in attempts:
            calls.setdefault(attempt.shard, (attempt.shard.seen, []))[1].append(attempt)
        commands = []
        for shard, (seen, members) in calls.items():
            commands.append(self._command(link.node, shard, seen, members, now))
        needed = self.address.replicas
        waits = needed > 0 and any(each.step.must_last and each.written for each in attempts)
        if waits:
            commands.append(("WAIT", needed, int(redis_nodes.REPLICA_WAIT_SECONDS * 1000)))
        try:
            replies = await link.ask(commands)
        except StoreError as error:
            self.topology.doubt(link.node)
            for attempt in attempts:
                attempt.fault = error
            return
        acknowledged = replies.pop() if waits else needed
        for (shard, (sent, members)), reply in zip(calls.items(), replies, strict=True):
            if isinstance(reply, Exception):
                for attempt in members:
                    attempt.fault = await self._interpret(link, shard, reply)
                continue
            if self._may_call_by_hash:
                self._have_script.add(link.node)
            about_marker, *lines = reply.decode().split("\n")
            self._read_marker(shard, sent, about_marker, now)
            # There are no lines if the marker was not as assumed.
            for attempt, line in zip(members, lines, strict=False):
                is_pending = waits and line == "+" and attempt.step.must_last and attempt.written
                if is_pending and isinstance(acknowledged, Exception):
                    attempt.fault = StoreError(link.describe(acknowledged))
                elif is_pending and acknowledged < needed:
                    attempt.fault = StoreError(f"fewer than {needed} Redis replicas acknowledged.")
                else:
                    self._read_line(attempt, line, now)

    def _command(
        self, node: Node, shard: "_Shard", seen: "_Snapshot", attempts: list[_Attempt], now: float
    ) -> Command:
        """Decide the attempts on one shard, and return the call of the script that writes them."""
        history = self.clock.history(shard, seen, now)
        keys = [shard.marker]
        lines = ""
        for attempt in attempts:
            for id_ in attempt.step.kinds:
                keys.append(shard.stem + id_)
            lines += attempt.decide(history)
        # After the clock was set back, the first call only asks for the newest signing time.
        dating = seen.dating if shard.set_backs == self.clock.set_backs else ""
        heading = (
            f"{seen.epoch} {seen.count_of_all} {seen.own_count} {dating} {seen.at} "
            f"{self._own_field} {now} {next(self._epochs)}\n"
        )
        script = ("EVALSHA", _SCRIPT_HASH) if node in self._have_script else ("EVAL", _SCRIPT)
        return tuple(map(str.encode, (*script, str(len(keys)), *keys, heading + lines)))

    def _read_marker(self, shard: "_Shard", sent: "_Snapshot", line: str, now: float) -> None:
        """Take in what a reply says of the marker."""
        epoch, count, own_count, dating, newest, news = line.split(" ")
        shard.note(sent, _Snapshot(epoch, int(count), int(own_count), dating, now))
        if shard.set_backs != self.clock.set_backs:
            shard.newest_at_set_back = float(newest)
            shard.set_backs = self.clock.set_backs
        if news == "news" and len(self.shards) == 1:
            log_loss("Redis")
        elif news == "news":  # Other workers may be first at other shards.
            self.has_loss_to_report = True

    def _read_line(self, attempt: _Attempt, line: str, now: float) -> None:
        """Take in what a reply says of one step."""
        if line != "+":
            values = zip(attempt.step.kinds, line.split("\t"), strict=False)
            attempt.assumed = {id_: value for id_, value in values if value}
            attempt.decide(self.clock.history(attempt.shard, attempt.shard.seen, now))
            # The values were read atomically, so an answer that changes nothing stands.
            attempt.is_done = not attempt.written
            return
        attempt.is_done = True
        for id_, value in attempt.written.items():
            if value.startswith(("new ", "repeated ")):
                if len(self._running) >= _MAX_RUNNING:  # Most were cancelled, and never finish.
                    self._running.clear()
                self._running[id_] = value

    async def _interpret(self, link: Link, shard: "_Shard", error: Exception) -> StoreError | None:
        """Turn Redis's error into ours, whose class says whether to retry. None means at once."""
        node = link.node
        text = link.describe(error)

        def says(code: str, kind: type[Exception]) -> bool:
            # redis-py gives a code as a class where it has one, and else leaves it in the text.
            return isinstance(error, kind) or code in str(error).split()

        if isinstance(error, exceptions.NoScriptError):
            self._have_script.discard(node)
            return None
        if "evalsha" in str(error).lower():  # An ACL or a proxy allows only EVAL.
            self._may_call_by_hash = False
            self._have_script.clear()
            return None
        if says("MOVED", exceptions.MovedError):
            if self.address.kind != "cluster":
                return StoreError(f"{text} This is a cluster: start the URL with redis+cluster.")
            self.topology.doubt(node, knows_better=True)
            return NotYet(text)
        if says("ASK", exceptions.AskError) or says("TRYAGAIN", exceptions.TryAgainError):
            # Half of a shard is of no use, so its steps wait until all of it has moved.
            return NotYet(f"slot {shard.slot} of the Redis cluster is being moved.")
        if says("CROSSSLOT", exceptions.ClusterCrossSlotError):
            return StoreError(f"{text} Set SIGGUARD_REPLAY_PREFIX to a hash tag, such as {{sg}}.")
        self.topology.doubt(node)
        if "READONLY" in text or isinstance(error, exceptions.ReadOnlyError):
            # The node was demoted, and its name may now lead to the new master.
            await link.drop()
            return Interrupted(text)
        return StoreError(text)


@dataclass(slots=True)
class _Snapshot:
    """A shard's marker as this process last saw it, and when."""

    epoch: str = ""
    count_of_all: int = 0
    own_count: int = 0
    dating: str = "1:inf"  # the marker's fields `lost` and `born`
    at: float = 0


class _Shard:
    """One marker with its keys, whose names all start with `stem`."""

    def __init__(self, stem: str) -> None:
        self.stem = stem
        self.marker = stem + "marker"
        self.slot = key_slot(self.marker.encode())
        self.seen = _Snapshot()
        # By id, the accepted claims that were signed ahead of our clock. After a loss they would
        # pass for requests that were signed since, so they are written again.
        self.early: OrderedDict[str, Claim] = OrderedDict()
        self.needs_repair = False
        # The newest signing time among its claims, when the clock was set back for the nth time.
        self.newest_at_set_back = -math.inf
        self.set_backs = 0
        self.lock = threading.Lock()

    def note(self, sent: _Snapshot, found: _Snapshot) -> None:
        """Keep the later snapshot of the marker. A new epoch means a loss, and starts a repair.

        `sent` is the snapshot that the script was given. Replies on different connections come in
        any order, so a reply about an epoch that we have left is ignored.
        """
        with self.lock:
            seen = self.seen
            if found.epoch == seen.epoch:
                if found.count_of_all >= seen.count_of_all:
                    self.seen = found
            elif sent.epoch == seen.epoch:
                self.needs_repair = bool(self.early)
                self.seen = found

    def repairs(self) -> list[_Chore]:
        """Return the chores that write the early claims again, if a loss has called for that."""
        with self.lock:
            early = set(self.early.values()) if self.needs_repair else ()
            self.needs_repair = False
        return [partial(self._hold_again, claim) for claim in early]

    def _hold_again(self, claim: Claim) -> Step[Any]:
        return claims.hold(claim) if self.early.get(claim.ids[0]) == claim else _visit(*claim.ids)

    def forget_overtaken(self) -> None:
        """Forget the claims that are no longer early, since a loss would be dated after them."""
        with self.lock:
            while self.early and not self.needs_repair:
                if next(iter(self.early.values())).signed_at >= self.seen.at - _SKEW_SECONDS:
                    return
                self.early.popitem(last=False)


class _WatchedClock:
    """The app's clock, compared at each reading with the monotonic one, which never goes back.

    Redis counts a key's lifetime down in real time. So once the clock is set back, a request can be
    inside its window again although its claim has expired.
    """

    def __init__(self, clock: Callable[[], float], parent: "_WatchedClock | None") -> None:
        self._clock = clock
        self.set_backs = 0
        # The lead is how far the clock is ahead of the monotonic one.
        self._greatest_lead: float = parent._greatest_lead if parent else -math.inf
        self._usual_lead = self._greatest_lead
        self._latest: float = parent._latest if parent else -math.inf
        self._warning = ClockWarning()

    def now(self) -> float:
        """Return the time, and note whether the clock has been set back."""
        now = self._clock()
        self._latest = max(self._latest, now)
        lead = now - time.monotonic()
        if lead > self._usual_lead:
            self._usual_lead = lead
            self._greatest_lead = max(lead, self._greatest_lead)
        elif lead < self._usual_lead - _SKEW_SECONDS:
            self._usual_lead = lead
            self.set_backs += 1
        return now

    def history(self, shard: _Shard, seen: _Snapshot, now: float) -> History:
        """Return what a shard may have forgotten."""
        starts_at = _start_of(seen.dating)
        if not self.set_backs:
            return History(starts_at, -math.inf, -math.inf, False)
        had_it_run_on = time.monotonic() + self._greatest_lead
        is_behind = self._warning.check(now, self._latest - _SKEW_SECONDS)
        return History(starts_at, shard.newest_at_set_back, had_it_run_on, is_behind)


@lru_cache(maxsize=_CLUSTER_SHARDS)
def _start_of(dating: str) -> float:
    """Return when a shard's history starts: at its last loss, or else at its birth."""
    lost, born = dating.split(":")
    return float(born) if lost == "1" else start_of_history(float(born))
