"""The SQLite store: claims and events in a file that the workers of one host share.

A store runs each step in a transaction on one connection. Twice a second its background worker
*visits* the file: it puts the log on the disk, makes a checkpoint and clears expired rows.

Every transaction starts by looking for a loss. A file that was deleted or replaced has another
identity or inode. A file that was restored, or whose log was damaged, has counted fewer writes.

Nothing sleeps while it holds this module's lock. Under gevent the lock may be a real one, and a
sleeper would stop the whole worker.
"""

# ruff: noqa: S608  # Only our own tables' names are formatted into statements.

import asyncio
import math
import os
import random
import shutil
import sqlite3
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from sigguard._util.concurrency import PerProcess, run_blocking, wait_in_thread
from sigguard.errors import StoreError
from sigguard.replay.claims import start_of_history
from sigguard.replay.steps import ClaimRecord, EventRecord, History, Record, Step, TextRecord
from sigguard.replay.stores import BuiltInStore, Store
from sigguard.replay.upkeep import BackgroundWorker, ClockWarning, log_loss

if sys.platform != "win32":
    import resource

T = TypeVar("T")

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"SGRD")
# After its id, a row has the fields of its record.
_TABLES: dict[type[Record], str] = {
    ClaimRecord: "claims",
    EventRecord: "events",
    TextRecord: "texts",
}
_SCHEMA = (
    "CREATE TABLE claims (id TEXT PRIMARY KEY, signed_at REAL NOT NULL, "
    "expires_at REAL NOT NULL, token TEXT NOT NULL) WITHOUT ROWID",
    "CREATE TABLE state (identity TEXT NOT NULL, lost_at REAL NOT NULL, "
    "dropped_signed_at REAL NOT NULL, dropped_expires_at REAL NOT NULL)",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)
# A file of format 1 may lack these.
_EVENT_SCHEMA = (
    "CREATE TABLE IF NOT EXISTS events (id TEXT PRIMARY KEY, state TEXT NOT NULL, "
    "token TEXT NOT NULL, started_at REAL NOT NULL, expires_at REAL NOT NULL) WITHOUT ROWID",
    "CREATE TABLE IF NOT EXISTS texts (id TEXT PRIMARY KEY, event TEXT NOT NULL, "
    "expires_at REAL NOT NULL) WITHOUT ROWID",
)
_FORMAT = "SELECT * FROM pragma_application_id, pragma_user_version, pragma_schema_version"
# Stands for "never" among the times in the table `state`.
_NEVER = -1
_BUSY = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL)
# Each worker counts its own writes, since others' could make up for its lost ones. The counts are
# rows that never expire, so they need no change of the schema. Two workers may share one.
_COUNTS = 64
_STATE = (
    "SELECT * FROM state, (SELECT total(event), total(event * (id = ?)) FROM texts "
    "WHERE id > 'writes:' AND id < 'writes;')"
)

# How long work waits for a lock while no other work gets through either.
_RETRY_SECONDS = 1.2
# So many writes bring the next visit forward.
_WRITES_PER_VISIT = 1000
# A stretch is cleared in a millisecond or two. One for so many writes outpaces writing by far.
_ROWS_PER_STRETCH = 1000
_WRITES_PER_STRETCH = 125
_LONG_LOG_PAGES = 2000
_PASSIVE_TRIES = 8
_RESTART_TRIES = 50
_KEPT_LOG_BYTES = 64 * 2**20
# This much of the disk is kept free for the log. It is enough to clear one stretch.
_SPARE_BYTES = 256 * 2**10
# This much room cannot run out between two visits.
_AMPLE_BYTES = 256 * 2**20
_MOST_PAGES = 2**30 - 1


class _WouldWait(Exception):
    """The work cannot be done without waiting for a lock or for the disk."""


class SqliteStore(BuiltInStore):
    """The SQLite store. This module's docstring says how it notices a loss."""

    def __init__(self, path: Path, clock: Callable[[], float]) -> None:
        super().__init__(clock)
        self._file = _File(path)
        self._background = BackgroundWorker(self.visit, clean_up=self._file.sync_and_close)
        self._clock_warning = ClockWarning()
        self._turns: dict[asyncio.AbstractEventLoop, asyncio.Lock] = {}
        self._moving_until = 0.0
        # The file's identity and inode when it was last found whole, and the time of that.
        self._known_as: tuple[str, int | None] | None = None
        self._intact_at = math.inf
        self._count_of_all = 0
        self._own_counts: dict[str, int] = {}  # A forked worker's has another name.
        self._writes = 0
        self._synced_count = 0
        self._was_missing = False
        # Workers start at different ids, so that they do not all clear the same rows.
        self._swept_to = {table: os.urandom(2).hex() for table in _TABLES.values()}

    def for_threads(self) -> Store:
        return Store(self._run_blocking, self)

    def for_event_loop(self) -> Store:
        return Store(self._run_on_loop, self)

    def inspect(self) -> list[str]:
        self._background.start()
        self._retry(self._look)
        return []

    def close(self) -> None:
        super().close()
        self._background.stop()

    async def _run_blocking(self, step: Step[T], until: float | None = None) -> T:
        """Run a step in this thread, which blocks while the file is locked or is being opened."""
        try:
            return self._retry(partial(self._run, step), until)
        finally:
            self._background.start()

    async def _run_on_loop(self, step: Step[T]) -> T:
        """Run a step on the loop, which takes microseconds, or in a thread if it would wait."""
        work = partial(self._run, step)
        try:
            return self._try(work)
        except _WouldWait:
            until = time.monotonic() + _RETRY_SECONDS
        loop = asyncio.get_running_loop()
        turn = self._turns.get(loop) or asyncio.Lock()
        self._turns = {loop: turn}  # Only the latest loop is kept.
        # The others queue here. In threads, they would keep the file busy and never come back.
        async with turn:
            with suppress(_WouldWait):
                return self._try(work)
            return await wait_in_thread(lambda: run_blocking(self._run_blocking(step, until)))

    def _retry(self, work: Callable[[], T], until: float | None = None) -> T:
        """Do some work, and retry while the file is locked.

        SQLite's own busy time-out would sleep under our lock, and misses the switch to WAL mode.
        """
        until = until or time.monotonic() + _RETRY_SECONDS
        while True:
            with suppress(_WouldWait):
                return self._try(work, until)
            # A long queue that keeps moving is no fault.
            until = max(until, self._moving_until)
            if time.monotonic() > until:
                raise StoreError(f"{self._file.path} stayed locked for {_RETRY_SECONDS} seconds.")
            time.sleep(random.SystemRandom().uniform(0.0001, 0.001))

    def _try(self, work: Callable[[], T], until: float | None = None) -> T:
        """Do some work on the file that is now at the path. With no deadline, wait for nothing."""
        file = self._file
        lock = _locks.get()
        if not lock.acquire(timeout=max(until - time.monotonic(), 0) if until else 0):
            raise _WouldWait
        try:
            if file.is_log_too_long or not file.is_in_place():
                if until is None:
                    raise _WouldWait
                # A file that replaces ours must not look as if its loss were recorded.
                file.prepare(min(start_of_history(self._clock()), self._intact_at))
            return work()
        except (sqlite3.Error, OSError) as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in _BUSY or until is None:
                raise _WouldWait from None
            file.close()
            is_corrupt = type(error) is sqlite3.DatabaseError
            remedy = " Delete it together with its -wal and -shm files." if is_corrupt else ""
            raise StoreError(f"{file.path}: {error}.{remedy}") from None
        finally:
            lock.release()

    def _run(self, step: Step[T]) -> T:
        """Run a step in one transaction."""
        self._writes += 1
        if self._writes == _WRITES_PER_VISIT:
            self._background.hurry()
        own = self._file.counter
        with self._file.db as db:
            history, now = self._begin_writing()
            found: dict[str, Record] = {}
            for id_, kind in step.kinds.items():
                row = db.execute(f"SELECT * FROM {_TABLES[kind]} WHERE id = ?", (id_,)).fetchone()
                if row is not None:
                    found[id_] = kind._make(row[1:])
                    if found[id_].expires_at < now:
                        self._drop_expired(_TABLES[kind], "id = ?", (id_,), now)
                        del found[id_]
            answer, changes = step.decide(found, history)
            for id_, record in changes.items():
                table = _TABLES[step.kinds[id_]]
                if record is None:
                    db.execute(f"DELETE FROM {table} WHERE id = ?", (id_,))
                else:
                    db.execute(
                        f"REPLACE INTO {table} VALUES (?{', ?' * len(record)})", (id_, *record)
                    )
            count = self._own_counts[own] + bool(changes)
            if changes:
                db.execute("REPLACE INTO texts VALUES (?, ?, ?)", (own, count, math.inf))
            db.execute("COMMIT")  # The connection's own would be compiled anew each time.
        self._own_counts[own] = count
        self._moving_until = time.monotonic() + _RETRY_SECONDS
        return answer

    def _begin_writing(self) -> tuple[History, float]:
        """Begin a transaction that has the write lock and room. Return the history and the time."""
        self._file.db.execute("BEGIN IMMEDIATE")
        self._file.require_room()
        return self._read_history()

    def _drop_expired(self, table: str, where: str, values: tuple[str, ...], now: float) -> None:
        """Delete the expired rows among some. Keep their latest times, for `History`."""
        db = self._file.db
        expired = f"FROM {table} WHERE {where} AND expires_at < ?"
        signed_at = "signed_at" if table == "claims" else "NULL"
        latest = f"SELECT max({signed_at}), max(expires_at) {expired}"
        db.execute(
            "UPDATE state SET dropped_signed_at = max(dropped_signed_at, ifnull(?, -1)), "
            "dropped_expires_at = max(dropped_expires_at, ifnull(?, -1))",
            db.execute(latest, (*values, now)).fetchone(),
        )
        db.execute(f"DELETE {expired}", (*values, now))

    def _read_history(self) -> tuple[History, float]:
        """Return the file's history and the time, within a transaction.

        If the file has lost rows, record and commit that instead, and have the work start again.
        """
        db = self._file.db
        own = self._file.counter
        state = db.execute(_STATE, (own,)).fetchone()
        identity, starts_at, dropped_signed_at, dropped_expires_at, of_all, own_count = state
        now = self._clock()  # This is read last, so no other worker has cleared beyond it.
        known_as = (identity, self._file.inode)
        is_lost = self._known_as is not None and (
            known_as != self._known_as
            or of_all < self._count_of_all
            or own_count < self._own_counts.get(own, 0)
        )
        # Another worker may have recorded the loss since we last found the file whole.
        is_news = is_lost and starts_at < now and starts_at <= self._intact_at
        if is_news:
            db.execute("UPDATE state SET lost_at = ?", (max(now, self._intact_at),))
            db.commit()
            log_loss(self._file.path)
        self._known_as = known_as
        self._intact_at = now
        self._count_of_all = of_all
        self._own_counts[own] = int(own_count)
        if is_news:
            raise _WouldWait
        starts_at = -math.inf if starts_at == _NEVER else starts_at
        is_behind = self._clock_warning.check(now, dropped_expires_at)
        return History(starts_at, dropped_signed_at, dropped_expires_at, is_behind), now

    def _look(self) -> None:
        """Look for a loss without the write lock."""
        with self._file.db as db:
            db.execute("BEGIN")
            self._read_history()

    def visit(self) -> None:
        """Look for a loss and sync. If this process has written, also sweep and checkpoint."""
        # Whoever deletes the file may be deleting its folder, and gets time to finish.
        self._was_missing = not self._was_missing and not self._file.path.exists()
        if self._was_missing:
            return
        self._file.measures_room = True
        self._retry(self._look)
        if self._count_of_all != self._synced_count:  # Whoever wrote may have been killed.
            self._synced_count = self._count_of_all
            self._file.sync_log()
        writes = self._writes
        self._writes = 0
        if writes:
            self._checkpoint()
            self._sweep(stretches=2 + writes // _WRITES_PER_STRETCH)

    def _sweep(self, stretches: int) -> None:
        """Clear expired rows from this many stretches of each table's ids.

        An index on the expiry would double each write.
        """
        for table in _TABLES.values():
            for _ in range(stretches):
                start = self._swept_to[table]
                self._swept_to[table] = self._retry(partial(self._clear_stretch, table, start))
                if not start and not self._swept_to[table]:
                    break
                time.sleep(0.001)  # Waiting requests go first.

    def _clear_stretch(self, table: str, start: str) -> str:
        """Clear the stretch that starts at this id. Return where the next one starts."""
        db = self._file.db
        after = f"SELECT id FROM {table} WHERE id >= ? ORDER BY id LIMIT 1 OFFSET ?"
        row = db.execute(after, (start, _ROWS_PER_STRETCH)).fetchone()
        next_start: str = row[0] if row else ""
        where = "id >= ? AND id < ?"
        ends = (start, next_start or "\uffff")  # This comes after every id.
        expired = f"SELECT 1 FROM {table} WHERE {where} AND expires_at < ? LIMIT 1"
        if db.execute(expired, (*ends, self._clock())).fetchall():
            with db:
                _, now = self._begin_writing()
                self._drop_expired(table, where, ends, now)
        return next_start

    def _checkpoint(self) -> None:
        """Copy the log to the file, and have a long log start over.

        A passive checkpoint holds up nobody. But the log starts over only if nobody wrote
        meanwhile, which under steady load is never. So requests wait while the last is copied.
        """
        if all(self._file.copy_log() >= _LONG_LOG_PAGES for _ in range(_PASSIVE_TRIES)):
            for _ in range(_RESTART_TRIES):
                if self._retry(partial(self._file.restart_log, "RESTART")):
                    return
                time.sleep(0.0002)


class _File:
    """The connection to the file that is at a path. Whoever uses it holds the module's lock.

    While it is open, `_open_files` keeps it, so the garbage collector never closes it in the middle
    of a fork.
    """

    db: sqlite3.Connection
    _copier: sqlite3.Connection  # for checkpoints, which wait for the disk as no request should
    counter: str  # the id of the row that counts this process's writes

    def __init__(self, path: Path) -> None:
        self.path = path
        self.inode: int | None = None
        self.measures_room = True
        self._name = str(path)
        self._index_inode: int | None = None
        self._ready_in: int | None = None  # the process that may use the connection
        self.is_log_too_long = False

    def is_in_place(self) -> bool:
        """Whether the path still leads to the file and the log's index that we have open.

        Workers that do not share both do not see each other's claims.
        """
        return (
            self._ready_in == os.getpid()
            and _inode(self._name) == self.inode
            and _inode(self._name + "-shm") == self._index_inode
        )

    def prepare(self, starts_at: float) -> None:
        """Do what must wait for the disk. A new file vouches for what comes after `starts_at`."""
        if not self.is_in_place():
            self._open(starts_at)
        if self.is_log_too_long:
            self.is_log_too_long = False
            self.restart_log("TRUNCATE")

    def _open(self, starts_at: float) -> None:
        """Connect afresh, once this process has let go of any file that was replaced."""
        # SQLite gives a new connection the index that its process has open, even a deleted one.
        for file in list(_open_files):
            if file.path == self.path and not file.is_in_place():
                file._remove_orphaned_log()
                file.close()
        self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._name = os.path.realpath(self.path)
        # Only a new file is opened here. To close one in use would drop SQLite's locks on it.
        with suppress(FileExistsError):
            os.close(os.open(self._name, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600))
        self.inode = _inode(self._name)
        # While the file is being made, a short wait lets one of many workers finish that.
        self.db, self._copier = (
            sqlite3.connect(self._name, 0.1, isolation_level=None, check_same_thread=False)
            for _ in range(2)
        )
        _open_files.add(self)
        self._set_up(starts_at)
        self._index_inode = _inode(self._name + "-shm")
        self._ready_in = os.getpid()
        self.counter = f"writes:{os.getpid() % _COUNTS}"
        self.measures_room = True

    def close(self) -> None:
        """Close the connection, if it is open."""
        self._ready_in = None
        self._index_inode = None
        if self in _open_files:
            _open_files.remove(self)
            with _copier_locks.get():
                self._copier.close()
            self.db.close()

    def sync_and_close(self) -> None:
        """Put the last rows on the disk, and close the connection. This takes the lock itself."""
        with suppress(OSError):
            self.sync_log()
        with _locks.get():
            self.close()

    def sync_log(self) -> None:
        """Put the log on the disk, which needs no lock. A reader can keep a checkpoint from that.

        SQLite never locks the log, so unlike the other two files it may be opened and closed.
        """
        with suppress(FileNotFoundError), open(self._name + "-wal", "r+b", buffering=0) as log:
            os.fsync(log.fileno())

    def copy_log(self) -> int:
        """Copy the log to the file, and return its pages. This needs only the copier's lock."""
        with _copier_locks.get(), suppress(sqlite3.Error):  # A request would meet the same fault.
            return int(self._copier.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()[1])
        return 0

    def restart_log(self, mode: str) -> bool:
        """Copy the rest of the log, and return whether it can start over."""
        return not self.db.execute(f"PRAGMA wal_checkpoint({mode})").fetchone()[0]

    def require_room(self) -> None:
        """Before a write, make sure that a full disk will not be the end of the store.

        To clear a row is a write, and needs room in the log. The log can be emptied only if the
        file has room for its pages. So the log never gets longer than the room that is left, and
        the file does not grow into the last of that.
        """
        if not self.measures_room:
            return
        room = _room_for(self._name) - _SPARE_BYTES
        log_bytes = os.path.getsize(self._name + "-wal")
        if log_bytes > max(room, 0):
            self.is_log_too_long = True
            raise _WouldWait
        # SQLite raises too low a limit to the pages that the file has.
        self.db.execute(f"PRAGMA max_page_count = {_MOST_PAGES if room > 0 else 1}")
        self.measures_room = room - log_bytes < _AMPLE_BYTES

    def _set_up(self, starts_at: float) -> None:
        """Give an empty file its tables, refuse a foreign one, and set the connection's options."""
        db = self.db
        if db.execute(_FORMAT).fetchall() == [(0, 0, 0)]:
            with db:
                db.execute("BEGIN IMMEDIATE")
                if db.execute(_FORMAT).fetchall() == [(0, 0, 0)]:
                    for statement in (*_SCHEMA, *_EVENT_SCHEMA):
                        db.execute(statement)
                    first_state = "INSERT INTO state VALUES (hex(randomblob(16)), ?, ?, ?)"
                    db.execute(first_state, (starts_at, _NEVER, _NEVER))
        [(application, version, _)] = db.execute(_FORMAT)
        if application != _APPLICATION_ID:
            raise StoreError(f"{self.path} is another program's database. Name another file.")
        if version != FORMAT_VERSION:
            raise StoreError(f"{self.path} has format {version}. Upgrade sigguard to read it.")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = NORMAL")
        # A checkpoint waits for the disk, so it must not fall to whichever request is next.
        db.execute("PRAGMA wal_autocheckpoint = 0")
        db.execute(f"PRAGMA journal_size_limit = {_KEPT_LOG_BYTES}")
        for statement in _EVENT_SCHEMA:
            db.execute(statement)
        for each in (db, self._copier):  # The first read in WAL mode opens the log and its index.
            each.execute(_FORMAT).fetchall()
        db.execute("PRAGMA busy_timeout = 0")

    def _remove_orphaned_log(self) -> None:
        """Delete our log if the file has been replaced or deleted without it.

        SQLite would apply this log to any file that took the name, and corrupt that.
        """
        is_ours = self._index_inode and _inode(self._name + "-shm") == self._index_inode
        if is_ours and _inode(self._name) != self.inode:
            for suffix in ("-wal", "-shm"):
                with suppress(FileNotFoundError):
                    os.unlink(self._name + suffix)


def _inode(name: str) -> int | None:
    """Return the inode at a path, or None if there is no file."""
    try:
        return os.stat(name).st_ino
    except OSError:
        return None


def _room_for(name: str) -> int:
    """Return how many bytes a file can still grow by, on its disk and under `ulimit -f`."""
    room = shutil.disk_usage(os.path.dirname(name)).free
    if sys.platform != "win32":
        limit, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
        if limit != resource.RLIM_INFINITY:
            room = min(room, limit - os.path.getsize(name))
    return room


# One lock for all of a process's stores, since a fork must keep every thread out of SQLite.
_locks = PerProcess(lambda: threading.Lock())
# A checkpoint takes only this one. To close a file takes both.
_copier_locks = PerProcess(lambda: threading.Lock())
_open_files: set[_File] = set()


def _before_fork() -> None:
    """Close every connection, and keep all threads out of SQLite until the fork is over.

    Even an unused connection misleads the child about its locks, and a mutex of SQLite's that
    another thread holds would stay locked there for good. The child has a lock of its own.
    """
    _locks.get().acquire()
    for file in list(_open_files):
        with suppress(sqlite3.Error):
            file.close()


if sys.platform != "win32":
    os.register_at_fork(before=_before_fork, after_in_parent=lambda: _locks.get().release())
