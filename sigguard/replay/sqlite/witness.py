"""Noticing that the SQLite file has lost rows.

Another file in its place shows in the fingerprint. A damaged or deleted log does not, since SQLite
then goes back to the last checkpoint in silence. That takes the latest rows first, so each worker
looks for the latest that it wrote.

A restore through SQLite changes the schema's version, but so do `ANALYZE` and a backup tool's own
tables. Such a change is harmless only if all of these hold:

- Other programs' tables account for it. That leaves a copy whose tables differ from the file's.
- The file's revision has not gone back. That leaves a copy made since this worker's last round.
- The log holds no restore. That leaves a restore after which the log has started over.
"""

import logging
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from sigguard.replay.claims import LOSS_MESSAGE, Claim, ClockDoubt
from sigguard.replay.events import Delivery, Verdict
from sigguard.replay.sqlite.file import Fingerprint, ReplayFile, Row, WouldWait
from sigguard.replay.sqlite.schema import has_only_others_changes

logger = logging.getLogger("sigguard")

# The very last row may have been written just after a loss, so the one before it counts too.
_ROWS_LOOKED_FOR = 2
# Earlier rows take the place of those that are released.
_ROWS_KEPT = 64


class Witness:
    """What a store's connections remember of the file, also while they are closed."""

    def __init__(self, path: Path, clock: Callable[[], float]) -> None:
        self.path, self.clock = path, clock
        self.missing_since: float | None = None
        self._last_seen: tuple[Fingerprint, float] | None = None
        self._written: deque[Row] = deque(maxlen=_ROWS_KEPT)
        self._revision = 0
        self._doubt = ClockDoubt()

    def claim(self, claim: Claim, file: ReplayFile) -> bool:
        if is_new := file.claim(claim, self.clock()):
            self._written.append(Row("claims", claim.ids[0], claim.expires_at))
        return is_new

    def release(self, claim: Claim, file: ReplayFile) -> None:
        with suppress(ValueError):
            self._written.remove(Row("claims", claim.ids[0], claim.expires_at))
        file.release(claim)

    def note(self, delivery: Delivery, alias: str, file: ReplayFile) -> bool:
        is_behind = self._is_behind(file)
        was_noted = file.note(delivery, alias)
        self._written.append(Row("events", alias, delivery.expires_at))
        return was_noted or self._doubt.holds(is_behind=is_behind)

    def begin(self, delivery: Delivery, alias: str, file: ReplayFile) -> Verdict:
        is_behind = self._is_behind(file)
        verdict = file.begin(delivery, alias)
        if verdict in ("new", "repeated"):
            self._written.append(Row("events", delivery.event, delivery.expires_at))
        return self._doubt.judge(verdict, is_behind=is_behind)

    def _is_behind(self, file: ReplayFile) -> bool:
        """Whether rows were cleared that are live by the clock, which is read last."""
        return file.cleared_until() >= self.clock()

    def forget_rows(self) -> None:
        self._written.clear()

    def count_revision(self, file: ReplayFile) -> None:
        """Set the file apart from all copies that were made before now."""
        file.count_revision(self._revision)
        self._revision = max(self._revision, file.revision())

    def finds_whole(self, file: ReplayFile) -> bool:
        """Whether this is the file that was here before, with all that we wrote to it."""
        if self._last_seen is None or self._last_seen[0] != file.fingerprint:
            return False
        return self._has_our_rows(file)

    def compare(self, file: ReplayFile, now: float) -> None:
        """Record a loss if the file is not whole."""
        last_seen = self._last_seen
        if last_seen is None:
            self._revision = file.revision()
        elif self._was_replaced(file, last_seen[0]) or not self._has_our_rows(file):
            intact_at = last_seen[1]
            if file.record_loss(max(self.missing_since or now, intact_at), intact_at):
                logger.error(LOSS_MESSAGE, self.path)
            self.forget_rows()
            self._revision = file.revision()
        self._last_seen, self.missing_since = (file.fingerprint, now), None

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
            or not has_only_others_changes(before.schema, after.schema)
            or file.revision() < revision
            or file.log_shows_restore(since=before.schema)
        )

    def _has_our_rows(self, file: ReplayFile) -> bool:
        for row in list(self._written)[-_ROWS_LOOKED_FOR:]:
            # Meanwhile, another thread may have released it.
            if file.lacks(row) and row.expires_at > self.clock() and row in self._written:
                return False
        return True
