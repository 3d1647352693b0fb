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
from sigguard.replay.sqlite.connection import SharedConnection, deadline
from sigguard.replay.sqlite.file import ReplayFile, WouldWait
from sigguard.replay.sqlite.loss_detector import LossDetector
from sigguard.replay.sqlite.maintenance import PACE_SECONDS, Maintenance
from sigguard.replay.sqlite.paths import ADVICE
from sigguard.replay.stores import BuiltInStore, Store

T = TypeVar("T")


class SqliteStore(BuiltInStore):
    """The SQLite store. Requests share one connection, and maintenance has another."""

    def __init__(self, path: Path, clock: Callable[[], float]) -> None:
        self._path = path
        self.detector = LossDetector(path, clock)
        self.connection = SharedConnection(self.detector)
        self.maintenance = Maintenance(self.detector)
        self._turns: dict[asyncio.AbstractEventLoop, asyncio.Lock] = {}

    def inspect(self) -> list[str]:
        try:
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise ConfigError(
                f"SIGGUARD_REPLAY_URL: cannot create {self._path}: {error.strerror}. {ADVICE}"
            ) from None
        self.maintenance.start()
        self.maintenance.check_file()
        return []

    def close(self) -> None:
        self.maintenance.stop()
        self.connection.close()

    async def aclose(self) -> None:
        await wait_in_thread(self.close)

    def for_threads(self) -> Store:
        return _Operations(self.detector, self._write)

    def for_event_loop(self) -> Store:
        return _Operations(self.detector, self._write_from_loop)

    async def _write(self, work: Callable[[ReplayFile], T]) -> T:
        """Write from the caller's own thread, which blocks while the file is locked."""
        self.maintenance.count_write()
        if self.maintenance.is_catching_up:
            time.sleep(PACE_SECONDS)
        return self.connection.with_retry(work)

    async def _write_from_loop(self, work: Callable[[ReplayFile], T]) -> T:
        """Write on the loop, which takes microseconds. A write that would wait goes to a thread."""
        connection = self.connection
        self.maintenance.count_write()
        if self.maintenance.is_catching_up:
            await asyncio.sleep(PACE_SECONDS)
        try:
            return connection.without_waiting(work)
        except WouldWait:
            until = deadline()
        # The others queue here. In threads, they would keep the file busy and never come back.
        async with self._turn_on_this_loop():
            try:
                return connection.without_waiting(work)
            except WouldWait:
                return await wait_in_thread(connection.with_retry, work, until)

    def _turn_on_this_loop(self) -> asyncio.Lock:
        """Return the lock at which the running loop's writes queue."""
        loop = asyncio.get_running_loop()
        turn = self._turns.get(loop)
        if turn is None:
            turn = asyncio.Lock()
            self._turns = {loop: turn}  # Only the latest loop is kept.
        return turn


class _Operations:
    """The `Store` over the file. `write` runs a piece of work, from a thread or from a loop."""

    def __init__(self, detector: LossDetector, write: Callable[..., Awaitable[Any]]) -> None:
        self._detector = detector
        self._write = write

    async def claim(self, claim: Claim) -> bool:
        return cast(bool, await self._write(partial(self._detector.claim, claim)))

    async def release(self, claim: Claim) -> None:
        await self._write(partial(self._detector.release, claim))

    async def note(self, delivery: Delivery, alias: str) -> bool:
        return cast(bool, await self._write(partial(self._detector.note, delivery, alias)))

    async def begin(self, delivery: Delivery, alias: str) -> Verdict:
        return cast(Verdict, await self._write(partial(self._detector.begin, delivery, alias)))

    async def finish(self, delivery: Delivery, succeeded: bool) -> None:
        await self._write(lambda file: file.finish(delivery, succeeded))
