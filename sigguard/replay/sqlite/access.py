"""Using the SQLite file: taking turns, waiting for other workers, and noticing a replacement.

Nothing sleeps while it holds a lock of this module. Under gevent the lock may be a real one, and
a sleeper would stop the whole worker.
"""

import logging
import os
import random
import sqlite3
import threading
import time
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from sigguard.errors import StoreError
from sigguard.replay.claims import LOSS_MESSAGE
from sigguard.replay.sqlite.file import Fingerprint, ReplayFile, is_busy

logger = logging.getLogger("sigguard")

T = TypeVar("T")

_PATIENCE = 1.2


class WouldWait(Exception):
    """The work cannot be done without waiting for a lock or for the disk."""


@dataclass
class Witness:
    """What a store's connections remember of the file, also while they are closed."""

    path: Path
    clock: Callable[[], float]
    last_seen: tuple[Fingerprint, float] | None = None
    missing_since: float | None = None

    def compare(self, file: ReplayFile, now: float) -> None:
        """Record a loss if this is not the file that was here before."""
        fingerprint, intact_at = self.last_seen or (file.fingerprint, now)
        if fingerprint != file.fingerprint:
            if file.record_loss(max(self.missing_since or now, intact_at), intact_at):
                logger.error(LOSS_MESSAGE, self.path)
        self.last_seen, self.missing_since = (file.fingerprint, now), None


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
            file, last_seen = self._file, self._witness.last_seen
            if file and last_seen and last_seen[0] == file.fingerprint and file.is_current():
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
            for access in _every_access():
                if access._path == self._path and (file := access._file):
                    file.remove_orphaned_log()
            self._close()
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._file = ReplayFile(self._path)
        self._witness.compare(self._file, now)
        return self._file

    def _close(self) -> None:
        file, self._file = self._file, None
        if file:
            file.close()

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


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork
    )
