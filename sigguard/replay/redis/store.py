"""The Redis store: a client with retries, and its assembly for each process and event loop."""

import asyncio
import weakref
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Protocol, get_args

from sigguard._util.concurrency import PerProcess, wait_in_thread
from sigguard.errors import StoreError
from sigguard.replay.claims import CLAIMS_LOST, CLOCK_SET_BACK, Claim, Forgotten
from sigguard.replay.events import Delivery, Verdict
from sigguard.replay.redis.address import Node, RedisAddress
from sigguard.replay.redis.blocking import BlockingQueues
from sigguard.replay.redis.connection import Interrupted, NotYet
from sigguard.replay.redis.executor import Answer, BatchExecutor
from sigguard.replay.redis.maintenance import Maintenance
from sigguard.replay.redis.on_loop import LoopQueues
from sigguard.replay.redis.shards import BEFORE_LOSS, NEW, REPLAY, Operation
from sigguard.replay.stores import BuiltInStore, Store
from sigguard.replay.worker import BackgroundWorker

# No operation is tried again after this long. With the wait for its last reply, that is under 2 s.
RETRY_SECONDS = 1.2
_PAUSE_SECONDS = 0.02
# `lua/begin.lua` answers with a verdict's first letter.
_VERDICTS: dict[str, Verdict] = {verdict[0]: verdict for verdict in get_args(Verdict)}


class Queues(Protocol):
    """A queue for each node, from which waiting operations go out together."""

    def now(self) -> float:
        """Return the time in which deadlines are given."""

    async def submit(self, node: Node, operation: Operation) -> Answer:
        """Send an operation to a node, and return its answer."""

    async def sleep(self, seconds: float) -> None:
        """Pause before a retry."""


class RetryingClient:
    """A `Store` that turns each call into operations, and retries those until a deadline.

    Its methods suspend or block, as its queues do.
    """

    def __init__(
        self, executor: BatchExecutor, queues: Queues, hurry_maintenance: Callable[[], None]
    ) -> None:
        self._executor = executor
        self._shards = executor.shards
        self._queues = queues
        self._hurry_maintenance = hurry_maintenance

    async def claim(self, claim: Claim) -> bool:
        """Hold all of a claim's ids, or none. Return False for a replay.

        In a cluster the ids lie in several shards. These are asked in turn, so that of two copies
        of a request exactly one gets them all.
        """
        until = self._queues.now() + RETRY_SECONDS
        operations = self._shards.claim(claim)
        clock = self._executor.clock
        for number, operation in enumerate(operations):
            try:
                answer = await self._ask(operation, until)
            except BaseException:
                # Redis may have written it all the same, which would refuse the sender's retry.
                self._executor.overdue.extend(self._shards.release(claim)[: number + 1])
                raise
            may_have_expired = answer != REPLAY and clock.may_have_expired(claim, operation.shard)
            is_new = answer == NEW and not may_have_expired
            if is_new and not operation.shard.early.conflicts_with(operation):
                continue
            # The claim is refused, so the ids that it has got are given back.
            written = number + 1 if answer == NEW else number
            with suppress(StoreError):
                await self._record_outcome(self._shards.release(claim)[:written], until)
            if answer == BEFORE_LOSS:
                raise Forgotten(CLAIMS_LOST)
            if may_have_expired:
                raise Forgotten(CLOCK_SET_BACK)
            return False
        if claim.signed_at > operations[0].shard.seen.at:
            for operation in operations:
                operation.shard.early.add(operation, claim.signed_at)
        return True

    async def release(self, claim: Claim) -> None:
        """Drop a claim's ids, so that the same request may come again."""
        for operation in self._shards.claim(claim):
            operation.shard.early.discard(operation)
        await self._record_outcome(self._shards.release(claim), self._queues.now() + RETRY_SECONDS)

    async def note(self, delivery: Delivery, alias: str) -> bool:
        """Note an event's arrival, and return whether it may have come before."""
        operation = self._shards.begin(replace(delivery, event=alias), alias)
        answer = await self._ask(operation, self._queues.now() + RETRY_SECONDS)
        return self._executor.clock.judge(_VERDICTS[answer]) != "new"

    async def begin(self, delivery: Delivery, alias: str) -> Verdict:
        """Begin a delivery. If Redis may have done so without answering, it is failed later."""
        operation = self._shards.begin(delivery, alias)
        try:
            answer = await self._ask(operation, self._queues.now() + RETRY_SECONDS)
        except BaseException:
            self._executor.overdue.append(self._shards.finish(delivery, succeeded=False))
            raise
        return self._executor.clock.judge(_VERDICTS[answer])

    async def finish(self, delivery: Delivery, succeeded: bool) -> None:
        """Record a delivery's outcome."""
        operation = self._shards.finish(delivery, succeeded)
        await self._record_outcome([operation], self._queues.now() + RETRY_SECONDS)

    async def _record_outcome(self, operations: list[Operation], until: float) -> None:
        """Record an outcome, which is still worth doing late.

        If that fails, the background worker takes the operations over.
        """
        try:
            for operation in operations:
                await self._ask(operation, until)
        except BaseException:
            self._executor.overdue.extend(operations)
            raise

    async def _ask(self, operation: Operation, until: float) -> str:
        """Return an operation's answer, or raise `StoreError`.

        One that was not sent is retried until the deadline. One that was interrupted is retried
        once, which is safe since it recognises its own token.
        """
        was_interrupted = False
        while True:
            try:
                node = self._executor.topology.owner(operation.shard)
            except NotYet as unknown:
                self._hurry_maintenance()
                answer: Answer = NotYet(*unknown.args)
            else:
                answer = await self._queues.submit(node, operation)
            if isinstance(answer, str):
                return answer
            has_time = self._queues.now() < until
            if has_time and isinstance(answer, NotYet):
                await self._queues.sleep(_PAUSE_SECONDS)
            elif has_time and isinstance(answer, Interrupted) and not was_interrupted:
                was_interrupted = True
            else:
                raise StoreError(*answer.args)


class _OnLoop(NamedTuple):
    """One event loop's client, and the generator that closes its connections."""

    client: RetryingClient
    lifetime: AsyncGenerator[None, None]


class _Process:
    """One process's share of the store. No connection, lock or thread crosses a fork."""

    def __init__(self, executor: BatchExecutor) -> None:
        self.executor = executor
        self._maintenance = Maintenance(executor)
        self.background = BackgroundWorker(self._maintain)
        self._queues = BlockingQueues(executor)
        self.blocking = RetryingClient(executor, self._queues, self.background.hurry)
        self._on_loops: dict[asyncio.AbstractEventLoop, _OnLoop] = {}

    async def on_loop(self) -> RetryingClient:
        """Return the running loop's client, which is made at its first use."""
        loop = asyncio.get_running_loop()
        found = self._on_loops.get(loop)
        if found is None:
            queues = LoopQueues(self.executor)
            client = RetryingClient(self.executor, queues, self.background.hurry)
            found = _OnLoop(client, queues.lifetime())
            await anext(found.lifetime)
            for old in list(self._on_loops):
                if old.is_closed():
                    self._on_loops.pop(old, None)
            self._on_loops[loop] = found
        return found.client

    async def leave_loop(self) -> None:
        """Close the running loop's connections."""
        found = self._on_loops.pop(asyncio.get_running_loop(), None)
        if found:
            await found.lifetime.aclose()

    def close(self) -> None:
        """Stop the background worker, and close the connections."""
        self.background.stop()
        self._maintenance.close()
        self._queues.close()
        self._on_loops.clear()

    def _maintain(self) -> None:
        """Run the maintenance, and again at once if work is left."""
        if self._maintenance.maintain():
            self.background.hurry()


class RedisStore(BuiltInStore):
    """Claims and events in Redis. This package's docstring says what holds, and why."""

    def __init__(self, address: RedisAddress, clock: Callable[[], float]) -> None:
        self._address = address
        self._clock = clock
        # A reference cycle would keep the thread and the connections of a dropped store.
        store = weakref.proxy(self)
        self._processes: PerProcess[_Process] = PerProcess(lambda: store._new_process())
        self._processes.get()

    def inspect(self) -> list[str]:
        maintenance = Maintenance(self._processes.get().executor, connect_seconds=RETRY_SECONDS)
        try:
            policies = maintenance.inspect()
        finally:
            maintenance.close()
            # From now on a loss is noticed, also by a worker that serves nothing.
            self.running()
        warnings = list(self._address.warnings)
        warnings += [
            f"Redis has maxmemory-policy {policy}. An eviction lets no replay in, but it can "
            "refuse requests that are under way, or deliver an event again. Prefer noeviction."
            for policy in sorted(policies - {"noeviction"})
        ]
        if not policies:
            warnings.append("Redis does not show its maxmemory-policy. Prefer noeviction.")
        if self._address.kind == "sentinel" and not self._address.replicas:
            warnings.append("A failover can lose the last claims. Set SIGGUARD_REPLAY_REPLICAS=1.")
        return warnings

    def close(self) -> None:
        self._processes.get().close()

    async def aclose(self) -> None:
        await self._processes.get().leave_loop()
        await wait_in_thread(self.close)

    def for_threads(self) -> Store:
        async def find() -> Store:
            return self.running().blocking

        return _FoundEachTime(find)

    def for_event_loop(self) -> Store:
        return _FoundEachTime(lambda: self.running().on_loop())

    def running(self) -> _Process:
        """Return this process's share of the store, with its background worker started."""
        process = self._processes.get()
        process.background.start()
        return process

    def _new_process(self) -> _Process:
        """Make a process's share. A forked one starts from what its parent has seen."""
        parent = self._processes.latest()
        inherited = parent.executor if parent else None
        return _Process(BatchExecutor(self._address, self._clock, inherited))


class _FoundEachTime:
    """The `Store` of whichever process and event loop is running when it is used."""

    def __init__(self, find: Callable[[], Awaitable[Store]]) -> None:
        self._find = find

    async def claim(self, claim: Claim) -> bool:
        store = await self._find()
        return await store.claim(claim)

    async def release(self, claim: Claim) -> None:
        store = await self._find()
        await store.release(claim)

    async def note(self, delivery: Delivery, alias: str) -> bool:
        store = await self._find()
        return await store.note(delivery, alias)

    async def begin(self, delivery: Delivery, alias: str) -> Verdict:
        store = await self._find()
        return await store.begin(delivery, alias)

    async def finish(self, delivery: Delivery, succeeded: bool) -> None:
        store = await self._find()
        await store.finish(delivery, succeeded)
