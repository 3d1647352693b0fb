"""The Redis store: its parts put together for each process and each event loop."""

import asyncio
import os
from collections.abc import AsyncGenerator, Awaitable, Callable

from sigguard._util.concurrency import wait_in_thread
from sigguard.replay.claims import Claim
from sigguard.replay.events import Delivery, Verdict
from sigguard.replay.patrol import Patrol
from sigguard.replay.redis.address import RedisAddress
from sigguard.replay.redis.blocking import BlockingQueues
from sigguard.replay.redis.courier import Courier
from sigguard.replay.redis.ledger import PATIENCE, Ledger
from sigguard.replay.redis.on_loop import LoopQueues
from sigguard.replay.redis.rounds import Rounds
from sigguard.replay.stores import BuiltInStore, Store


class _Process:
    """One process's share of the store. No connection, lock or thread crosses a fork."""

    def __init__(self, courier: Courier) -> None:
        self.courier, self._rounds = courier, Rounds(courier)
        self.patrol = Patrol(self._make_round)
        self._queues = BlockingQueues(courier)
        self.blocking = Ledger(courier, self._queues, self.patrol.hurry)
        self._on_loops: dict[asyncio.AbstractEventLoop, tuple[Ledger, AsyncGenerator[None, None]]]
        self._on_loops = {}

    async def on_loop(self) -> Ledger:
        loop = asyncio.get_running_loop()
        if (found := self._on_loops.get(loop)) is None:
            queues = LoopQueues(self.courier)
            found = Ledger(self.courier, queues, self.patrol.hurry), queues.lifetime()
            await anext(found[1])
            for old in list(self._on_loops):
                if old.is_closed():
                    self._on_loops.pop(old, None)
            self._on_loops[loop] = found
        return found[0]

    async def leave_loop(self) -> None:
        if found := self._on_loops.pop(asyncio.get_running_loop(), None):
            await found[1].aclose()

    def close(self) -> None:
        self.patrol.stop()
        self._rounds.close()
        self._queues.close()
        self._on_loops.clear()

    def _make_round(self) -> None:
        if self._rounds.make_round():
            self.patrol.hurry()


class RedisStore(BuiltInStore):
    """See this package's own docstring for what it guarantees, and how."""

    def __init__(self, address: RedisAddress, clock: Callable[[], float]) -> None:
        self._address, self._clock = address, clock
        self._processes = {os.getpid(): _Process(Courier(address, clock, None))}

    def inspect(self) -> list[str]:
        rounds = Rounds(self._process().courier, connect_seconds=PATIENCE)
        try:
            policies = rounds.inspect()
        finally:
            rounds.close()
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
        self._process().close()

    async def aclose(self) -> None:
        await self._process().leave_loop()
        await wait_in_thread(self.close)

    def for_threads(self) -> Store:
        async def find() -> Store:
            return self.running().blocking

        return _FoundEachTime(find)

    def for_event_loop(self) -> Store:
        return _FoundEachTime(lambda: self.running().on_loop())

    def running(self) -> _Process:
        process = self._process()
        process.patrol.start()
        return process

    def _process(self) -> _Process:
        if (process := self._processes.get(os.getpid())) is None:
            parent = list(self._processes.values())[-1].courier
            process = _Process(Courier(self._address, self._clock, parent))
            process = self._processes.setdefault(os.getpid(), process)
        return process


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
