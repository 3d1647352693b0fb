"""The SQLite replay file: its format, and the statements on it. Nothing here waits for a lock."""

import math
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from sigguard.errors import StoreError
from sigguard.replay.claims import CLAIMS_LOST, CLOCK_SET_BACK, Claim, Forgotten

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"SGRD")
_SWEPT_AT_ONCE = 4000
_SCHEMA = (
    "CREATE TABLE claims (id TEXT PRIMARY KEY, signed_at REAL NOT NULL, "
    "expires_at REAL NOT NULL, token TEXT NOT NULL) WITHOUT ROWID",
    "CREATE TABLE state (identity TEXT NOT NULL, lost_at REAL NOT NULL, "
    "dropped_signed_at REAL NOT NULL, dropped_expires_at REAL NOT NULL)",
    "INSERT INTO state VALUES (hex(randomblob(16)), -1, -1, -1)",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


class ReplayFile:
    """One connection. A method that meets a lock raises at once, and may be called again."""

    def __init__(self, path: Path) -> None:
        self._path, self._name = path, os.path.realpath(path)
        self._db = sqlite3.connect(path, timeout=0, isolation_level=None, check_same_thread=False)
        try:
            self._check_format()
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA synchronous = NORMAL")
            # A checkpoint waits for the disk, so it must not fall to whichever claim is next.
            self._db.execute("PRAGMA wal_autocheckpoint = 0")
            self.identity: str = self._db.execute("SELECT identity FROM state").fetchone()[0]
            self._inode = self._inode_now()
        except BaseException:
            self._db.close()
            raise
        self._swept_to = os.urandom(2).hex()

    def close(self) -> None:
        self._db.close()

    def was_replaced(self) -> bool:
        return self._inode_now() != self._inode

    def claim(self, claim: Claim, now: float) -> bool:
        values = (claim.signed_at, claim.expires_at, claim.token, *claim.ids)
        try:
            if self._db.execute(_insert(len(claim.ids)), values).rowcount:
                return True
        except sqlite3.IntegrityError:
            held = f"id IN ({','.join('?' * len(claim.ids))})"
            return self._drop_expired(held, claim.ids, now) and self.claim(claim, now)
        lost_at = self._db.execute("SELECT lost_at FROM state").fetchone()[0]
        raise Forgotten(CLAIMS_LOST if claim.signed_at <= lost_at else CLOCK_SET_BACK)

    def release(self, claim: Claim) -> None:
        with self._transaction():
            rows = [(id_, claim.token) for id_ in claim.ids]
            self._db.executemany("DELETE FROM claims WHERE id = ? AND token = ?", rows)

    def record_loss(self, now: float) -> None:
        self._db.execute("UPDATE state SET lost_at = ? WHERE lost_at < 0", (now,))

    def sweep(self, now: float) -> None:
        """Clear expired rows from the next stretch of ids. An index would double each write."""
        start = self._swept_to
        for stretch in (start, "") if start else ("",):
            row = self._db.execute(
                "SELECT id FROM claims WHERE id >= ? ORDER BY id LIMIT 1 OFFSET ?",
                (stretch, _SWEPT_AT_ONCE),
            ).fetchone()
            self._drop_expired("id >= ? AND id < ?", (stretch, row[0] if row else "\uffff"), now)
            self._swept_to = row[0] if row else ""
            if row:
                return

    def checkpoint(self) -> bool:
        """Move the log into the file. False means that another process was in the way."""
        return not self._db.execute("PRAGMA wal_checkpoint(RESTART)").fetchone()[0]

    def _drop_expired(self, where: str, values: tuple[str, ...], now: float) -> bool:
        """Delete rows, and remember their latest times in case the clock is set back."""
        expired = f"FROM claims WHERE {where} AND expires_at < ?"
        latest = f"SELECT max(signed_at), max(expires_at) {expired}"
        if self._db.execute(latest, (*values, now)).fetchone()[0] is None:
            return False
        with self._transaction():
            times = self._db.execute(latest, (*values, now)).fetchone()
            self._db.execute(
                "UPDATE state SET dropped_signed_at = max(dropped_signed_at, ?), "
                "dropped_expires_at = max(dropped_expires_at, ?)",
                [-math.inf if time is None else time for time in times],
            )
            self._db.execute(f"DELETE {expired}", (*values, now))
        return True

    def _check_format(self) -> None:
        if self._format() == (0, 0, 0):
            with self._transaction():
                if self._format() == (0, 0, 0):
                    for statement in _SCHEMA:
                        self._db.execute(statement)
        application, version, _ = self._format()
        if application != _APPLICATION_ID:
            raise StoreError(f"{self._path} is another program's database. Name another file.")
        if version != FORMAT_VERSION:
            raise StoreError(f"{self._path} has format {version}. Upgrade sigguard to read it.")

    def _format(self) -> tuple[int, int, int]:
        row: tuple[int, int, int] = self._db.execute(
            "SELECT * FROM pragma_application_id, pragma_user_version, "
            "(SELECT count(*) FROM sqlite_master)"
        ).fetchone()
        return row

    def _inode_now(self) -> tuple[int, int] | None:
        """Of the file and its index. Workers that do not share both do not see each other."""
        try:
            return os.stat(self._name).st_ino, os.stat(self._name + "-shm").st_ino
        except OSError:
            return None

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        self._db.execute("BEGIN IMMEDIATE")
        with self._db:
            yield


@cache
def _insert(count: int) -> str:
    """One statement, so that it claims every id or none."""
    ids = ", ".join(["(?)"] * count)
    return (
        "INSERT INTO claims SELECT column1, signed, expires, token "  # noqa: S608
        f"FROM (SELECT ? AS signed, ? AS expires, ? AS token), state, (VALUES {ids}) "
        "WHERE signed > lost_at AND (signed > dropped_signed_at OR expires > dropped_expires_at)"
    )
