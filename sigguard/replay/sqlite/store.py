"""Claims and events in a SQLite file that the workers of one host share."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

from sigguard._util.concurrency import wait_in_thread
from sigguard.errors import ConfigError
from sigguard.replay.claims import Claim
from sigguard.replay.events import Delivery, Verdict
from sigguard.replay.sqlite.access import Access, deadline
from sigguard.replay.sqlite.file import ReplayFile, WouldWait
from sigguard.replay.sqlite.paths import ADVICE
from sigguard.replay.sqlite.upkeep import PACE_SECONDS, Upkeep
from sigguard.replay.sqlite.witness import Witness
from sigguard.replay.stores import BuiltInStore, Store

T = TypeVar("T")


class SqliteStore(BuiltInStore):
    """Requests share one connection, and the upkeep has another."""

    def __init__(self, path: Path, clock: Callable[[], float]) -> None:
        self._path, self.witness = path, Witness(path, clock)
        self.access, self.upkeep = Access(self.witness), Upkeep(self.witness)
        self._turns: dict[asyncio.AbstractEventLoop, asyncio.Lock] = {}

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

    def close(self) -> None:
        self.upkeep.stop()
        self.access.close()

    async def aclose(self) -> None:
        await wait_in_thread(self.close)

    def for_threads(self) -> Store:
        return _Operations(self.witness, self._write)

    def for_event_loop(self) -> Store:
        return _Operations(self.witness, self._write_from_loop)

    async def _write(self, work: Callable[[ReplayFile], T]) -> T:
        self.upkeep.count_write()
        if self.upkeep.is_catching_up:
            time.sleep(PACE_SECONDS)
        return self.access.patiently(work)

    async def _write_from_loop(self, work: Callable[[ReplayFile], T]) -> T:
        """Write on the loop, which takes microseconds. A write that would wait goes to a thread."""
        access = self.access
        self.upkeep.count_write()
        if self.upkeep.is_catching_up:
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


class _Operations:
    """The `Store`. `write` runs a piece of work on the file, from a thread or from a loop."""

    def __init__(self, witness: Witness, write: Callable[..., Awaitable[Any]]) -> None:
        self._witness = witness
        self._write = write

    async def claim(self, claim: Claim) -> bool:
        return cast(bool, await self._write(partial(self._witness.claim, claim)))

    async def release(self, claim: Claim) -> None:
        await self._write(partial(self._witness.release, claim))

    async def note(self, delivery: Delivery, alias: str) -> bool:
        return cast(bool, await self._write(partial(self._witness.note, delivery, alias)))

    async def begin(self, delivery: Delivery, alias: str) -> Verdict:
        return cast(Verdict, await self._write(partial(self._witness.begin, delivery, alias)))

    async def finish(self, delivery: Delivery, succeeded: bool) -> None:
        await self._write(lambda file: file.finish(delivery, succeeded))
