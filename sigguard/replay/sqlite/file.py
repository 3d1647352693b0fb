"""The SQLite replay file: its format, and the statements on it. Nothing here waits for a lock."""

import math
import os
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from sigguard.errors import StoreError
from sigguard.replay import events
from sigguard.replay.claims import CLAIMS_LOST, CLOCK_SET_BACK, Claim, Forgotten
from sigguard.replay.events import Delivery, EventRecord, TextRecord, Verdict
from sigguard.replay.sqlite import descriptors, log

FORMAT_VERSION = 1
# The tables whose rows expire.
TABLES = ("claims", "events", "texts")
OWN_TABLES = frozenset({*TABLES, "state"})
_APPLICATION_ID = int.from_bytes(b"SGRD")
# Few enough that claims wait only a millisecond or two for their deletion.
_SWEPT_AT_ONCE = 1000
_KEPT_LOG_BYTES = 64 * 2**20
_SCHEMA = (
    "CREATE TABLE claims (id TEXT PRIMARY KEY, signed_at REAL NOT NULL, "
    "expires_at REAL NOT NULL, token TEXT NOT NULL) WITHOUT ROWID",
    "CREATE TABLE state (identity TEXT NOT NULL, lost_at REAL NOT NULL, "
    "dropped_signed_at REAL NOT NULL, dropped_expires_at REAL NOT NULL)",
    "INSERT INTO state VALUES (hex(randomblob(16)), -1, -1, -1)",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)
# A file of format 1 may lack these, and a worker that does not know them leaves them alone.
_EVENT_SCHEMA = (
    "CREATE TABLE IF NOT EXISTS events (id TEXT PRIMARY KEY, state TEXT NOT NULL, "
    "token TEXT NOT NULL, started_at REAL NOT NULL, expires_at REAL NOT NULL) WITHOUT ROWID",
    "CREATE TABLE IF NOT EXISTS texts (id TEXT PRIMARY KEY, event TEXT NOT NULL, "
    "expires_at REAL NOT NULL) WITHOUT ROWID",
)


class WouldWait(Exception):
    """The work cannot be done without waiting for a lock or for the disk."""


class Definition(NamedTuple):
    """A row of `sqlite_master`, less the root page, which `VACUUM` moves."""

    kind: str
    name: str
    sql: str | None


class Schema(NamedTuple):
    """The file's schema.

    SQLite adds one to the version for each statement that changes it, and for each restore.
    """

    version: int
    definitions: frozenset[Definition]


class Fingerprint(NamedTuple):
    """What identifies the file. Each field changes with one way of losing its rows."""

    identity: str  # It was deleted, and made anew.
    inode: int  # A copy was moved into its place.
    schema: Schema  # A copy was restored through SQLite. Harmless statements change it too.


class Row(NamedTuple):
    """A row that was written, and so must be there until it expires."""

    table: str
    id: str
    expires_at: float


class ReplayFile:
    """One connection to the file, with every statement that the store runs on it.

    A method that meets a lock raises at once, and may be called again.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._name = os.path.realpath(path)
        with ExitStack() as opened:
            self._descriptor = descriptors.borrow(self._name)
            opened.callback(descriptors.give_back, self._descriptor)
            self._db = sqlite3.connect(
                path, timeout=0, isolation_level=None, check_same_thread=False
            )
            opened.callback(self._db.close)
            self.prepare()
            self._index_inode = _inode(self._name + "-shm")
            self.close = opened.pop_all().close

    def prepare(self) -> None:
        """Make the file ready for use, and take its fingerprint."""
        self._set_up()
        with self._transaction("DEFERRED"):
            rows = self._db.execute("SELECT type, name, sql FROM sqlite_master").fetchall()
            definitions = frozenset(Definition(*row) for row in rows)
            self.fingerprint = Fingerprint(
                self._value("SELECT identity FROM state"),
                os.stat(self._descriptor).st_ino,
                Schema(self._value("PRAGMA schema_version"), definitions),
            )

    def is_in_place(self) -> bool:
        """Whether the path still leads to the file and the log's index that we have open.

        Workers that do not share both do not see each other's claims.
        """
        return (
            _inode(self._name) == self.fingerprint.inode
            and _inode(self._name + "-shm") == self._index_inode
        )

    def is_current(self) -> bool:
        """Whether the fingerprint still holds."""
        return self.is_in_place() and not self.has_another_schema()

    def has_another_schema(self) -> bool:
        """Whether the schema has changed since the fingerprint was taken."""
        version: int = self._value("PRAGMA schema_version")
        return version != self.fingerprint.schema.version

    def log_shows_restore(self, since: Schema) -> bool:
        """Whether one transaction has written all of our tables, as only a restore does."""
        rows = self._db.execute("SELECT name, rootpage FROM sqlite_master").fetchall()
        roots = {page for name, page in rows if name in OWN_TABLES}
        return any(
            version > since.version and roots <= pages
            for version, pages in log.transactions(self._path)
        )

    def data_version(self) -> int:
        """Return a number that changes when another connection has written."""
        version: int = self._value("PRAGMA data_version")
        return version

    def revision(self) -> int:
        """Return the revision, a count that only a loss sets back.

        It is the `rowid` of the state's row, and so needs no new column.
        """
        revision: int = self._value("SELECT rowid FROM state")
        return revision

    def count_revision(self, last_seen: int) -> None:
        """Add one to the revision, unless another worker has.

        Otherwise each worker would answer the other's write with one of its own, without end.
        """
        if self.revision() <= last_seen:
            self._db.execute("UPDATE state SET rowid = rowid + 1 WHERE rowid <= ?", (last_seen,))

    def lacks(self, row: Row) -> bool:
        """Whether the row is gone, though nothing that lasts as long has been cleared."""
        found = f"SELECT 1 FROM {row.table} WHERE id = ?"  # noqa: S608
        statement = f"SELECT 1 FROM state WHERE NOT EXISTS ({found}) AND dropped_expires_at < ?"  # noqa: S608
        return bool(self._db.execute(statement, (row.id, row.expires_at)).fetchall())

    def remove_orphaned_log(self) -> None:
        """Delete our log if the file has been replaced or deleted without it.

        SQLite would apply this log to any file that took the name, and corrupt that.
        """
        is_replaced = _inode(self._name) != self.fingerprint.inode
        if is_replaced and _inode(self._name + "-shm") == self._index_inode:
            for suffix in ("-wal", "-shm"):
                with suppress(FileNotFoundError):
                    os.unlink(self._name + suffix)

    def claim(self, claim: Claim, now: float) -> bool:
        """Hold all of a claim's ids, or none. Return False for a replay.

        Raise `Forgotten` if the file may once have held the claim.
        """
        values = (claim.signed_at, claim.expires_at, claim.token, *claim.ids)
        try:
            if self._db.execute(_insert(len(claim.ids)), values).rowcount:
                return True
        except sqlite3.IntegrityError:
            held = f"id IN ({','.join('?' * len(claim.ids))})"
            if not self._drop_expired("claims", held, claim.ids, now):
                return False
            return self.claim(claim, now)
        lost_at = self._value("SELECT lost_at FROM state")
        raise Forgotten(CLAIMS_LOST if claim.signed_at <= lost_at else CLOCK_SET_BACK)

    def release(self, claim: Claim) -> None:
        """Drop the ids that this claim's token holds."""
        with self._transaction():
            rows = [(id_, claim.token) for id_ in claim.ids]
            self._db.executemany("DELETE FROM claims WHERE id = ? AND token = ?", rows)

    def note(self, delivery: Delivery, alias: str) -> bool:
        """Run `events.note` in one transaction."""
        with self._transaction():
            return events.note(self, delivery, alias, self._lost_at())

    def begin(self, delivery: Delivery, alias: str) -> Verdict:
        """Run `events.begin` in one transaction."""
        with self._transaction():
            return events.begin(self, delivery, alias, self._lost_at())

    def finish(self, delivery: Delivery, succeeded: bool) -> None:
        """Run `events.finish` in one transaction."""
        with self._transaction():
            events.finish(self, delivery, succeeded)

    def cleared_until(self) -> float:
        """Return the latest expiry among the rows that have been cleared."""
        latest: float = self._value("SELECT dropped_expires_at FROM state")
        return latest

    def record_loss(self, lost_at: float, intact_at: float) -> bool:
        """Record a loss. Return False if another worker has, since the file was last intact."""
        statement = "UPDATE state SET lost_at = :now WHERE lost_at < :now AND lost_at <= :intact"
        return bool(self._db.execute(statement, {"now": lost_at, "intact": intact_at}).rowcount)

    def sweep(self, table: str, start: str, now: float) -> str:
        """Clear expired rows from a stretch of ids, and return where the next stretch starts.

        An index on the expiry would double each write.
        """
        after = f"SELECT id FROM {table} WHERE id >= ? ORDER BY id LIMIT 1 OFFSET ?"  # noqa: S608
        row = self._db.execute(after, (start, _SWEPT_AT_ONCE)).fetchone()
        next_start: str = row[0] if row else ""
        end = next_start or "\uffff"  # This comes after every id.
        self._drop_expired(table, "id >= ? AND id < ?", (start, end), now)
        return next_start

    def copy_log(self) -> int:
        """Copy the log to the disk without holding up a claim. Return its length in pages."""
        pages: int = self._db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()[1]
        # SQLite skips this if the log has grown meanwhile, which leaves it all to `restart_log`.
        os.fsync(self._descriptor)
        return pages

    def restart_log(self) -> bool:
        """Copy the rest of the log while claims wait, so that the log starts over.

        Return False if a worker was in the way.
        """
        return not self._value("PRAGMA wal_checkpoint(RESTART)")

    # These four methods make the file an `events.Records`.

    def event(self, id_: str) -> EventRecord | None:
        row = self._db.execute("SELECT * FROM events WHERE id = ?", (id_,)).fetchone()
        return EventRecord(*row[1:]) if row else None

    def text(self, id_: str) -> TextRecord | None:
        row = self._db.execute("SELECT * FROM texts WHERE id = ?", (id_,)).fetchone()
        return TextRecord(*row[1:]) if row else None

    def keep_event(self, id_: str, record: EventRecord) -> None:
        self._db.execute("REPLACE INTO events VALUES (?, ?, ?, ?, ?)", (id_, *record))

    def keep_text(self, id_: str, record: TextRecord) -> None:
        self._db.execute("REPLACE INTO texts VALUES (?, ?, ?)", (id_, *record))

    def _lost_at(self) -> float:
        """Return the time of the last loss, or minus infinity."""
        lost_at: float = self._value("SELECT lost_at FROM state")
        return lost_at if lost_at >= 0 else -math.inf

    def _drop_expired(self, table: str, where: str, values: tuple[str, ...], now: float) -> bool:
        """Delete the expired rows among some, and return whether there were any.

        Their latest times are kept as a high-water mark, in case the clock is set back.
        """
        expired = f"FROM {table} WHERE {where} AND expires_at < ?"
        arguments = (*values, now)
        if not self._db.execute(f"SELECT 1 {expired} LIMIT 1", arguments).fetchall():
            return False
        signed_at = "signed_at" if table == "claims" else "NULL"
        with self._transaction():
            latest = f"SELECT max({signed_at}), max(expires_at) {expired}"
            times = self._db.execute(latest, arguments).fetchone()
            self._db.execute(
                "UPDATE state SET dropped_signed_at = max(dropped_signed_at, ?), "
                "dropped_expires_at = max(dropped_expires_at, ?)",
                [-math.inf if time is None else time for time in times],
            )
            self._db.execute(f"DELETE {expired}", arguments)
        return True

    def _set_up(self) -> None:
        """Give an empty file its tables, refuse a foreign one, and set the connection's options."""
        if self._format() == (0, 0, 0):
            with self._transaction():
                if self._format() == (0, 0, 0):
                    for statement in (*_SCHEMA, *_EVENT_SCHEMA):
                        self._db.execute(statement)
        application, version, _ = self._format()
        if application != _APPLICATION_ID:
            raise StoreError(f"{self._path} is another program's database. Name another file.")
        if version != FORMAT_VERSION:
            raise StoreError(f"{self._path} has format {version}. Upgrade sigguard to read it.")
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA synchronous = NORMAL")
        # A checkpoint waits for the disk, so it must not fall to whichever claim is next.
        self._db.execute("PRAGMA wal_autocheckpoint = 0")
        self._db.execute(f"PRAGMA journal_size_limit = {_KEPT_LOG_BYTES}")
        for statement in _EVENT_SCHEMA:
            self._db.execute(statement)

    def _format(self) -> tuple[int, int, int]:
        """Return the application id, the format's version and the size of the schema."""
        row: tuple[int, int, int] = self._db.execute(
            "SELECT * FROM pragma_application_id, pragma_user_version, "
            "(SELECT count(*) FROM sqlite_master)"
        ).fetchone()
        return row

    def _value(self, statement: str) -> Any:
        """Return the one value that a statement gives."""
        return self._db.execute(statement).fetchone()[0]

    @contextmanager
    def _transaction(self, kind: str = "IMMEDIATE") -> Iterator[None]:
        """Run a block in a transaction, which by default takes the write lock first."""
        self._db.execute(f"BEGIN {kind}")
        with self._db:
            yield


def is_busy(error: Exception) -> bool:
    """Return whether the error only means that another connection holds a lock."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL)


def _inode(name: str) -> int | None:
    """Return the inode at a path, or None if there is no file."""
    try:
        return os.stat(name).st_ino
    except OSError:
        return None


@cache
def _insert(count: int) -> str:
    """Return the statement that claims this many ids. Being one, it claims all or none.

    It fails on an id that is held. It inserts nothing if the claim was signed before a loss, or
    lies behind the high-water mark.
    """
    ids = ", ".join(["(?)"] * count)
    return (
        "INSERT INTO claims SELECT column1, signed, expires, token "  # noqa: S608
        f"FROM (SELECT ? AS signed, ? AS expires, ? AS token), state, (VALUES {ids}) "
        "WHERE signed > lost_at AND (signed > dropped_signed_at OR expires > dropped_expires_at)"
    )
