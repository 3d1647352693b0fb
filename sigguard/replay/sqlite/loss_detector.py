"""The data-loss detector, which notices that the SQLite file has lost rows.

Another file in its place shows in the fingerprint. A damaged or deleted log does not, since SQLite
then goes back to the last checkpoint in silence. That takes the latest rows first, so each worker
looks for the latest that it wrote.

A restore through SQLite changes the schema's version, but so do `ANALYZE` and a backup tool's own
tables. Such a change is harmless only if all of these hold:

- Other programs' tables account for it. That leaves a copy whose tables differ from the file's.
- The file's revision has not gone back. That leaves a copy made since this worker last synced.
- The log holds no restore. That leaves a restore after which the log has started over.
"""

import logging
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sigguard.replay.claims import LOSS_MESSAGE, Claim, ClockDoubt
from sigguard.replay.events import Delivery, Verdict
from sigguard.replay.sqlite.file import OWN_TABLES, Fingerprint, ReplayFile, Row, Schema, WouldWait

logger = logging.getLogger("sigguard")

# The very last row may have been written just after a loss, so the one before it counts too.
_ROWS_LOOKED_FOR = 2
# Earlier rows take the place of those that are released.
_ROWS_KEPT = 64


# SQLite makes these along with another table, by the same statement.
_BY_PRODUCTS = ("sqlite_autoindex_", "sqlite_sequence", "sqlite_stat4")


class _Snapshot(NamedTuple):
    """The file as it was last seen, and when."""

    fingerprint: Fingerprint
    at: float


class LossDetector:
    """Detects a loss, by what a store remembers of the file and of its own last rows.

    The store's connections share it, and it outlasts them. Writes go through it, so that it knows
    which rows to look for.
    """

    def __init__(self, path: Path, clock: Callable[[], float]) -> None:
        self.path = path
        self.clock = clock
        self.missing_since: float | None = None
        self._last_seen: _Snapshot | None = None
        self._written: deque[Row] = deque(maxlen=_ROWS_KEPT)
        self._revision = 0
        self._doubt = ClockDoubt()

    def claim(self, claim: Claim, file: ReplayFile) -> bool:
        """Make a claim, and remember its row."""
        is_new = file.claim(claim, self.clock())
        if is_new:
            self._written.append(Row("claims", claim.ids[0], claim.expires_at))
        return is_new

    def release(self, claim: Claim, file: ReplayFile) -> None:
        """Release a claim. Its row is forgotten first, so that it is never missed."""
        with suppress(ValueError):
            self._written.remove(Row("claims", claim.ids[0], claim.expires_at))
        file.release(claim)

    def note(self, delivery: Delivery, alias: str, file: ReplayFile) -> bool:
        """Note an event's arrival, and remember its row."""
        is_behind = self._is_behind(file)
        was_noted = file.note(delivery, alias)
        self._written.append(Row("events", alias, delivery.expires_at))
        return was_noted or self._doubt.holds(is_behind=is_behind)

    def begin(self, delivery: Delivery, alias: str, file: ReplayFile) -> Verdict:
        """Begin a delivery, and remember its row if the app is to run."""
        is_behind = self._is_behind(file)
        verdict = file.begin(delivery, alias)
        if verdict in ("new", "repeated"):
            self._written.append(Row("events", delivery.event, delivery.expires_at))
        return self._doubt.judge(verdict, is_behind=is_behind)

    def _is_behind(self, file: ReplayFile) -> bool:
        """Whether rows were cleared that are live by the clock, which is read last."""
        return file.cleared_until() >= self.clock()

    def forget_rows(self) -> None:
        """Stop looking for the rows that were written so far."""
        self._written.clear()

    def count_revision(self, file: ReplayFile) -> None:
        """Set the file apart from all copies that were made before now."""
        file.count_revision(self._revision)
        self._revision = max(self._revision, file.revision())

    def finds_whole(self, file: ReplayFile) -> bool:
        """Whether this is the file that was here before, with all that we wrote to it."""
        if self._last_seen is None or self._last_seen.fingerprint != file.fingerprint:
            return False
        return self._has_our_rows(file)

    def compare(self, file: ReplayFile, now: float) -> None:
        """Record a loss if the file is not whole."""
        last_seen = self._last_seen
        if last_seen is None:
            self._revision = file.revision()
        elif self._was_replaced(file, last_seen.fingerprint) or not self._has_our_rows(file):
            intact_at = last_seen.at
            lost_at = max(self.missing_since or now, intact_at)
            if file.record_loss(lost_at, intact_at):
                logger.error(LOSS_MESSAGE, self.path)
            self.forget_rows()
            self._revision = file.revision()
        self._last_seen = _Snapshot(file.fingerprint, now)
        self.missing_since = None

    def _was_replaced(self, file: ReplayFile, before: Fingerprint) -> bool:
        """Whether another file, or a copy, may have taken the place of the one that we saw."""
        after = file.fingerprint
        if after == before:
            return False
        if not file.is_current():
            raise WouldWait  # The store's other connection may have seen a later schema.
        revision = self._revision  # Read first, since the other connection may add to both.
        return (
            after.identity != before.identity
            or after.inode != before.inode
            or not _has_only_others_changes(before.schema, after.schema)
            or file.revision() < revision
            or file.log_shows_restore(since=before.schema)
        )

    def _has_our_rows(self, file: ReplayFile) -> bool:
        """Whether the last rows that we wrote are still there, unless they have expired."""
        for row in list(self._written)[-_ROWS_LOOKED_FOR:]:
            # Meanwhile, another thread may have released it.
            if file.lacks(row) and row.expires_at > self.clock() and row in self._written:
                return False
        return True


def _has_only_others_changes(before: Schema, after: Schema) -> bool:
    """Whether other programs' tables, indexes and views account for each rise of the version."""
    changed = before.definitions ^ after.definitions
    if any(each.kind == "trigger" or each.name in OWN_TABLES for each in changed):
        return False
    names = {each.name for each in changed if not each.name.startswith(_BY_PRODUCTS)}
    return 0 < after.version - before.version <= len(names)
