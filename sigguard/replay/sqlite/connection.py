"""A shared connection to the SQLite file: taking turns, retrying, reopening and forking.

Nothing sleeps while it holds a lock of this module. Under gevent the lock may be a real one, and
a sleeper would stop the whole worker.
"""

import os
import random
import sqlite3
import sys
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from sigguard.errors import StoreError
from sigguard.replay.sqlite.file import ReplayFile, WouldWait, is_busy
from sigguard.replay.sqlite.loss_detector import LossDetector

T = TypeVar("T")

# How long work waits for a lock while no other work gets through either.
_RETRY_SECONDS = 1.2


class _Slot:
    """The place of one connection, which is opened, used and closed only under the slot's lock.

    `_slots` keeps it until it is closed, so that a fork also finds one that is being dropped.
    """

    def __init__(self, detector: LossDetector) -> None:
        self.path = detector.path
        self.detector = weakref.ref(detector)  # Its clock may refer to the whole app.
        self.lock = threading.Lock()
        self.file: ReplayFile | None = None

    def close(self) -> None:
        """Close the connection. The caller holds the lock."""
        try:
            if self.file:
                self.file.close()
        finally:
            self.file = None

    def close_if_free(self) -> bool:
        """Close the connection, or return False if someone holds the lock."""
        if not self.lock.acquire(blocking=False):
            return False
        try:
            self.close()
        finally:
            self.lock.release()
        return True


# Every connection of this process.
_slots: set[_Slot] = set()


class SharedConnection:
    """One connection, opened on demand, that threads use in turn."""

    def __init__(self, detector: LossDetector) -> None:
        self._detector = detector
        self._path = detector.path
        self._slot = _Slot(detector)
        self._retry_until = 0.0
        with _fork_lock:
            _slots.add(self._slot)

    def without_waiting(self, work: Callable[[ReplayFile], T]) -> T:
        """Do the work if that needs no waiting. Otherwise raise `WouldWait`."""
        if not self._slot.lock.acquire(blocking=False):
            raise WouldWait
        try:
            file = self._slot.file
            if file and file.is_current() and self._detector.finds_whole(file):
                result = work(file)
                self._retry_until = deadline()
                return result
        except sqlite3.Error:
            pass  # `with_retry` tells a lock from a fault.
        finally:
            self._slot.lock.release()
        raise WouldWait

    def with_retry(self, work: Callable[[ReplayFile], T], until: float | None = None) -> T:
        """Do the work, and retry while the file is locked. Raise `StoreError` on a fault.

        SQLite's own busy time-out is not used, since it misses the switch to WAL mode.
        """
        until = until or deadline()
        while True:
            if self._slot.lock.acquire(timeout=max(0, until - time.monotonic())):
                try:
                    result = work(self._current_file())
                    self._retry_until = deadline()
                    return result
                except WouldWait:
                    pass
                except (sqlite3.Error, OSError) as error:
                    if not is_busy(error):
                        self._slot.close()
                        raise StoreError(f"{self._path}: {error}.{_remedy(error)}") from None
                finally:
                    self._slot.lock.release()
            # A long queue that keeps moving is no fault.
            until = max(until, self._retry_until)
            if time.monotonic() > until:
                raise StoreError(f"{self._path} stayed locked for {_RETRY_SECONDS} seconds.")
            time.sleep(random.SystemRandom().uniform(0.0001, 0.001))

    def close(self) -> None:
        """Close the connection. It opens again if it is used later."""
        with self._slot.lock:
            self._slot.close()

    def _current_file(self) -> ReplayFile:
        """Return a connection to the file that is now at the path, with any loss recorded."""
        now = self._detector.clock()
        file = self._slot.file
        if file is None or not file.is_in_place():
            file = self._open()
        elif file.has_another_schema():
            file.prepare()  # Closing could delete the log, which shows what happened.
        self._detector.compare(file, now)
        return file

    def _open(self) -> ReplayFile:
        """Connect afresh, once this process has let go of any file that was replaced."""
        if self._slot not in _slots:  # Another finalizer has called us after our own.
            raise StoreError(f"{self._path}: the store has been garbage-collected.")
        sharing = [slot for slot in _slots.copy() if slot.path == self._path]
        for slot in sharing:
            file = slot.file
            if file:
                file.remove_orphaned_log()
        self._slot.close()
        # SQLite gives a new connection the index that its process has open, even a deleted one.
        for slot in sharing:
            file = slot.file
            if file and not file.is_in_place() and not slot.close_if_free():
                raise WouldWait
        self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._slot.file = ReplayFile(self._path)
        return self._slot.file

    def __del__(
        self, slots: set[_Slot] = _slots, is_exiting: Callable[[], bool] = sys.is_finalizing
    ) -> None:
        """Close without waiting, since the garbage collector can interrupt any lock's holder.

        Others take the lock of a dropped slot only to close it. At exit the modules' names may be
        gone already, so ours are bound here. Closing can then fail, and is left to the system.
        """
        try:
            self._slot.close_if_free()
        except Exception:
            if not is_exiting():
                raise
        finally:
            slots.discard(self._slot)


def deadline() -> float:
    """Return when work that starts now stops waiting for a lock."""
    return time.monotonic() + _RETRY_SECONDS


def _remedy(error: Exception) -> str:
    """Return advice for a corrupt file, or nothing for another fault."""
    is_corrupt = type(error) is sqlite3.DatabaseError
    return " Delete it together with its -wal and -shm files." if is_corrupt else ""


# Held throughout a fork, so that neither a new slot nor a second fork comes in between.
_fork_lock = threading.RLock()
_paused: list[_Slot] = []


def _before_fork() -> None:
    """Close every connection, and keep all threads out of SQLite until the fork is over.

    Even an unused connection misleads the child about its locks, and a mutex of SQLite's that
    another thread holds would stay locked there for good.
    """
    _fork_lock.acquire()
    for slot in _slots.copy():
        slot.lock.acquire()
        _paused.append(slot)
        with suppress(sqlite3.Error, OSError):
            slot.close()


def _after_fork() -> None:
    """Let the threads into SQLite again."""
    while _paused:
        _paused.pop().lock.release()
    _fork_lock.release()


def _in_child() -> None:
    """Start a forked process, which does not answer for its parent's rows."""
    for slot in _paused:
        detector = slot.detector()
        if detector:
            detector.forget_rows()  # The parent may release them, and would not tell us.
    _after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child)
