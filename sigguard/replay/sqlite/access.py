"""Using the SQLite file: taking turns, waiting for other workers, and noticing a replacement.

Nothing sleeps while it holds a lock of this module. Under gevent the lock may be a real one, and
a sleeper would stop the whole worker.
"""

import os
import random
import sqlite3
import threading
import time
import weakref
from collections.abc import Callable
from typing import TypeVar

from sigguard.errors import StoreError
from sigguard.replay.sqlite.file import ReplayFile, is_busy
from sigguard.replay.sqlite.witness import Witness

T = TypeVar("T")

_PATIENCE = 1.2


class WouldWait(Exception):
    """The work cannot be done without waiting for a lock or for the disk."""


class Access:
    """One connection, opened on demand, that threads use in turn."""

    def __init__(self, witness: Witness) -> None:
        self._witness, self._path = witness, witness.path
        self._lock = threading.Lock()
        self._file: ReplayFile | None = None
        self._patient_until = 0.0
        _accesses.add(weakref.ref(self, _accesses.discard))

    def at_once(self, work: Callable[[ReplayFile], T]) -> T:
        """Do the work, or raise `WouldWait`."""
        if not self._lock.acquire(blocking=False):
            raise WouldWait
        try:
            file = self._file
            if file and file.is_current() and self._witness.finds_whole(file):
                result, self._patient_until = work(file), deadline()
                return result
        except sqlite3.Error:
            pass  # `patiently` tells a lock from a fault.
        finally:
            self._lock.release()
        raise WouldWait

    def patiently(self, work: Callable[[ReplayFile], T], until: float | None = None) -> T:
        """Retry while the file is locked. SQLite's own time-out misses the switch to WAL."""
        until = until or deadline()
        while True:
            if self._lock.acquire(timeout=max(0, until - time.monotonic())):
                try:
                    result, self._patient_until = work(self._current_file()), deadline()
                    return result
                except WouldWait:
                    pass
                except (sqlite3.Error, OSError) as error:
                    if not is_busy(error):
                        self._close()
                        raise StoreError(f"{self._path}: {error}.{_remedy(error)}") from None
                finally:
                    self._lock.release()
            # A long queue that keeps moving is no fault.
            until = max(until, self._patient_until)
            if time.monotonic() > until:
                raise StoreError(f"{self._path} stayed locked for {_PATIENCE} seconds.")
            time.sleep(random.SystemRandom().uniform(0.0001, 0.001))

    def close(self) -> None:
        with self._lock:
            self._close()

    def _current_file(self) -> ReplayFile:
        now = self._witness.clock()
        if self._file is None or not self._file.is_current():
            sharing = [access for access in _every_access() if access._path == self._path]
            for access in sharing:
                if file := access._file:
                    file.remove_orphaned_log()
            self._close()
            for access in sharing:
                access._close_if_displaced()
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._file = ReplayFile(self._path)
        self._witness.compare(self._file, now)
        return self._file

    def _close_if_displaced(self) -> None:
        """SQLite gives a new connection the index that its process has open, even a deleted one."""
        if (file := self._file) and not file.is_in_place():
            if not self._lock.acquire(blocking=False):
                raise WouldWait
            try:
                self._close()
            finally:
                self._lock.release()

    def _close(self) -> None:
        try:
            if self._file:
                self._file.close()
        finally:
            self._file = None

    def __del__(self) -> None:
        self._close()


def deadline() -> float:
    return time.monotonic() + _PATIENCE


def _remedy(error: Exception) -> str:
    is_corrupt = type(error) is sqlite3.DatabaseError
    return " Delete it together with its -wal and -shm files." if is_corrupt else ""


_accesses: set[weakref.ref[Access]] = set()


def _every_access() -> list[Access]:
    """A `WeakSet` cannot be read while another thread adds to it."""
    return [access for each in _accesses.copy() if (access := each())]


# A connection must not cross a fork. Even an unused one misleads the child about its locks.
_paused: list[Access] = []


def _before_fork() -> None:
    for access in _every_access():
        access._lock.acquire()
        _paused.append(access)
        access._close()


def _after_fork() -> None:
    while _paused:
        _paused.pop()._lock.release()


def _in_child() -> None:
    for access in _paused:
        access._witness.forget_rows()  # The parent may release them, and would not tell us.
    _after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child)
