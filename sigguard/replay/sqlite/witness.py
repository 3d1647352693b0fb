"""Noticing that the SQLite file has lost rows.

Another file in its place shows in the fingerprint. A damaged or deleted log does not, since SQLite
then goes back to the last checkpoint in silence. That takes the latest rows first, so each worker
looks for the latest that it wrote.
"""

import logging
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from sigguard.replay.claims import LOSS_MESSAGE, Claim, ClockDoubt
from sigguard.replay.events import Delivery, Verdict
from sigguard.replay.sqlite.file import Fingerprint, ReplayFile, Row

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

    def finds_whole(self, file: ReplayFile) -> bool:
        """Whether this is the file that was here before, with all that we wrote to it."""
        if self._last_seen is None or self._last_seen[0] != file.fingerprint:
            return False
        for row in list(self._written)[-_ROWS_LOOKED_FOR:]:
            # Meanwhile, another thread may have released it.
            if file.lacks(row) and row.expires_at > self.clock() and row in self._written:
                return False
        return True

    def compare(self, file: ReplayFile, now: float) -> None:
        """Record a loss if the file is not whole."""
        if (last_seen := self._last_seen) and not self.finds_whole(file):
            intact_at = last_seen[1]
            if file.record_loss(max(self.missing_since or now, intact_at), intact_at):
                logger.error(LOSS_MESSAGE, self.path)
            self.forget_rows()
        self._last_seen, self.missing_since = (file.fingerprint, now), None
