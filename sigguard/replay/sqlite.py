"""Claims in a SQLite file that the workers of one host share."""

import asyncio
import os
import random
import sqlite3
import threading
import time
import weakref
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from sigguard.errors import ConfigError, StoreError
from sigguard.replay.claims import BuiltInStore, Claim, LoopStore
from sigguard.replay.events import Delivery, Verdict
from sigguard.replay.sqlite_file import ReplayFile
from sigguard.threads import wait_in_thread

T = TypeVar("T")

_PATIENCE = 1.2
# Fewer would shorten each checkpoint's wait for the disk, at a higher cost for each claim.
_TIDY_EVERY_CLAIMS = 500
_TIDY_EVERY_SECONDS = 1.0


class SqliteStore(BuiltInStore):
    def __init__(self, path: Path, clock: Callable[[], float]) -> None:
        self._path, self._clock = path, clock
        self._lock = threading.Lock()
        self._file: ReplayFile | None = None
        self._identity: str | None = None
        self._untidy = 0
        self._tidied_at = self._patient_until = 0.0
        _stores.add(self)

    def inspect(self) -> list[str]:
        try:
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Never open a file that exists: closing it would drop this process's locks on it.
            if not self._path.is_file():
                self._path.touch(0o600)
        except OSError as error:
            raise ConfigError(
                f"SIGGUARD_REPLAY_URL: cannot create {self._path}: {error.strerror}. Name a "
                "file in a folder that this user can write to."
            ) from None
        if not self._path.is_file():
            raise ConfigError(f"SIGGUARD_REPLAY_URL: {self._path} is a folder. Name a file.")
        self.patiently(lambda file: self._close(), deadline())
        return []

    def claim(self, claim: Claim) -> bool:
        return self.claim_by(deadline(), claim)

    def release(self, claim: Claim) -> None:
        self.patiently(lambda file: file.release(claim), deadline())

    def begin(self, delivery: Delivery) -> Verdict:
        raise StoreError("this store does not keep events yet.")

    def finish(self, delivery: Delivery, succeeded: bool) -> None:
        raise StoreError("this store does not keep events yet.")

    def close(self) -> None:
        with self._lock:
            self._close()

    def for_event_loop(self) -> LoopStore:
        return _OnLoop(self)

    def claim_by(self, until: float, claim: Claim) -> bool:
        return self.patiently(partial(self._tidy_and_claim, claim), until)

    def claim_at_once(self, claim: Claim) -> bool | None:
        """Claim only if that needs no lock wait and no disk wait. Otherwise return None."""
        if not self._lock.acquire(blocking=False):
            return None
        try:
            now = self._clock()
            if self._file is None or self._needs_tidying(now) or self._file.was_replaced():
                return None
            self._untidy += 1
            is_new, self._patient_until = self._file.claim(claim, now), deadline()
            return is_new
        except sqlite3.Error:
            return None
        finally:
            self._lock.release()

    def patiently(self, work: Callable[[ReplayFile], T], until: float) -> T:
        """Retry while the file is locked. SQLite's own time-out misses the switch to WAL."""
        while True:
            if self._lock.acquire(timeout=max(0, until - time.monotonic())):
                try:
                    result, self._patient_until = work(self._open()), deadline()
                    return result
                except (sqlite3.Error, OSError) as error:
                    if not _is_busy(error):
                        self._close()
                        raise StoreError(f"{self._path}: {error}.{_remedy(error)}") from None
                finally:
                    self._lock.release()
            # A long queue that keeps moving is no fault.
            until = max(until, self._patient_until)
            if time.monotonic() > until:
                break
            time.sleep(random.SystemRandom().uniform(0.0001, 0.002))
        raise StoreError(f"{self._path} stayed locked for {_PATIENCE} seconds.")

    def _needs_tidying(self, now: float) -> bool:
        return (
            self._untidy >= _TIDY_EVERY_CLAIMS or abs(now - self._tidied_at) > _TIDY_EVERY_SECONDS
        )

    def _tidy_and_claim(self, claim: Claim, file: ReplayFile) -> bool:
        now = self._clock()
        if self._needs_tidying(now):
            file.sweep(now)
            for _ in range(20):
                if file.checkpoint():
                    break
                time.sleep(0.0002)
            self._untidy, self._tidied_at = 0, now
        self._untidy += 1
        return file.claim(claim, now)

    def _open(self) -> ReplayFile:
        if self._file and self._file.was_replaced():
            self._close()
        if self._file is None:
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._file = ReplayFile(self._path)
        if self._file.identity != self._identity:
            if self._identity is not None:
                self._file.record_loss(self._clock())
            self._identity = self._file.identity
        return self._file

    def _close(self) -> None:
        file, self._file = self._file, None
        if file:
            file.close()

    def __del__(self) -> None:
        self._close()


class _OnLoop:
    """Most claims take microseconds. One that would wait goes to a thread."""

    def __init__(self, store: SqliteStore) -> None:
        self._store = store
        self._turns: dict[asyncio.AbstractEventLoop, asyncio.Lock] = {}

    async def claim(self, claim: Claim) -> bool:
        if (is_new := self._store.claim_at_once(claim)) is not None:
            return is_new
        # The others queue here. In threads, they would keep the file busy and never come back.
        until, loop = deadline(), asyncio.get_running_loop()
        if (turn := self._turns.get(loop)) is None:
            self._turns = {loop: (turn := asyncio.Lock())}
        async with turn:
            if (is_new := self._store.claim_at_once(claim)) is not None:
                return is_new
            return await wait_in_thread(self._store.claim_by, until, claim)

    async def begin(self, delivery: Delivery) -> Verdict:
        raise StoreError("this store does not keep events yet.")

    async def finish(self, delivery: Delivery, succeeded: bool) -> None:
        raise StoreError("this store does not keep events yet.")

    async def aclose(self) -> None:
        await wait_in_thread(self._store.close)

    async def release(self, claim: Claim) -> None:
        await wait_in_thread(self._store.release, claim)


def deadline() -> float:
    return time.monotonic() + _PATIENCE


def _remedy(error: Exception) -> str:
    is_corrupt = type(error) is sqlite3.DatabaseError
    return " Delete it together with its -wal and -shm files." if is_corrupt else ""


def _is_busy(error: Exception) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL)


# A connection must not cross a fork. Even an unused one misleads the child about its locks.
_stores: "weakref.WeakSet[SqliteStore]" = weakref.WeakSet()
_paused: list[SqliteStore] = []


def _before_fork() -> None:
    for store in list(_stores):
        store._lock.acquire()
        _paused.append(store)
        store._close()


def _after_fork() -> None:
    while _paused:
        _paused.pop()._lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork
    )
