"""Claims and events in a SQLite file that the workers of one host share."""

import asyncio
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from sigguard.errors import ConfigError
from sigguard.replay.claims import BuiltInStore, Claim, LoopStore
from sigguard.replay.events import Delivery, Verdict
from sigguard.replay.sqlite.access import Access, deadline
from sigguard.replay.sqlite.file import ReplayFile, WouldWait
from sigguard.replay.sqlite.paths import ADVICE
from sigguard.replay.sqlite.upkeep import PACE_SECONDS, Upkeep
from sigguard.replay.sqlite.witness import Witness
from sigguard.threads import wait_in_thread

T = TypeVar("T")


class SqliteStore(BuiltInStore):
    """Requests share one connection, and the upkeep has another."""

    def __init__(self, path: Path, clock: Callable[[], float]) -> None:
        self._path, self.witness = path, Witness(path, clock)
        self.access, self.upkeep = Access(self.witness), Upkeep(self.witness)

    def inspect(self) -> list[str]:
        try:
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise ConfigError(
                f"SIGGUARD_REPLAY_URL: cannot create {self._path}: {error.strerror}. {ADVICE}"
            ) from None
        self.upkeep.start()
        self.upkeep.look()
        return []

    def claim(self, claim: Claim) -> bool:
        return self._write(partial(self.witness.claim, claim))

    def release(self, claim: Claim) -> None:
        self._write(partial(self.witness.release, claim))

    def note(self, delivery: Delivery, alias: str) -> bool:
        return self._write(partial(self.witness.note, delivery, alias))

    def begin(self, delivery: Delivery, alias: str) -> Verdict:
        return self._write(partial(self.witness.begin, delivery, alias))

    def finish(self, delivery: Delivery, succeeded: bool) -> None:
        self._write(lambda file: file.finish(delivery, succeeded))

    def close(self) -> None:
        self.upkeep.stop()
        self.access.close()

    def for_event_loop(self) -> LoopStore:
        return _OnLoop(self)

    def _write(self, work: Callable[[ReplayFile], T]) -> T:
        self.upkeep.count_write()
        if self.upkeep.is_catching_up:
            time.sleep(PACE_SECONDS)
        return self.access.patiently(work)


class _OnLoop:
    """Most writes take microseconds. One that would wait goes to a thread."""

    def __init__(self, store: SqliteStore) -> None:
        self._store = store
        self._turns: dict[asyncio.AbstractEventLoop, asyncio.Lock] = {}

    async def claim(self, claim: Claim) -> bool:
        return await self._write(partial(self._store.witness.claim, claim))

    async def release(self, claim: Claim) -> None:
        await self._write(partial(self._store.witness.release, claim))

    async def note(self, delivery: Delivery, alias: str) -> bool:
        return await self._write(partial(self._store.witness.note, delivery, alias))

    async def begin(self, delivery: Delivery, alias: str) -> Verdict:
        return await self._write(partial(self._store.witness.begin, delivery, alias))

    async def finish(self, delivery: Delivery, succeeded: bool) -> None:
        await self._write(lambda file: file.finish(delivery, succeeded))

    async def aclose(self) -> None:
        await wait_in_thread(self._store.close)

    async def _write(self, work: Callable[[ReplayFile], T]) -> T:
        access = self._store.access
        self._store.upkeep.count_write()
        if self._store.upkeep.is_catching_up:
            await asyncio.sleep(PACE_SECONDS)
        try:
            return access.at_once(work)
        except WouldWait:
            until, loop = deadline(), asyncio.get_running_loop()
        # The others queue here. In threads, they would keep the file busy and never come back.
        if (turn := self._turns.get(loop)) is None:
            self._turns = {loop: (turn := asyncio.Lock())}
        async with turn:
            try:
                return access.at_once(work)
            except WouldWait:
                return await wait_in_thread(access.patiently, work, until)
