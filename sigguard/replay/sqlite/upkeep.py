"""What the SQLite store does in the background: look for a loss, sync, clear rows, checkpoint.

A passive checkpoint holds up no claim, but the log starts over only if no claim came in while it
was copied, which under steady load is never. So a long log is first copied passively until little
is left, and claims are then held up for that little. They are slowed meanwhile, or at full speed
they would fill the log as fast as the disk empties it.
"""

import os
import time
from contextlib import suppress
from functools import partial

from sigguard.replay.patrol import Patrol
from sigguard.replay.sqlite import log
from sigguard.replay.sqlite.access import Access
from sigguard.replay.sqlite.file import TABLES, ReplayFile
from sigguard.replay.sqlite.witness import Witness

# What each write waits while the upkeep is catching up.
PACE_SECONDS = 0.0005
_WRITES_PER_ROUND = 1000
# A stretch has 1,000 rows, so clearing outpaces writing by far.
_WRITES_PER_STRETCH = 125
_LONG_LOG_PAGES = 2000
_LITTLE_PAGES = 30
_PASSIVE_TRIES, _RESTART_TRIES = 8, 50


class Upkeep:
    def __init__(self, witness: Witness) -> None:
        self._witness, self._access = witness, Access(witness)
        self._patrol = Patrol(self.make_round)
        self._writes = 0
        self._synced: tuple[ReplayFile, int] | None = None
        self.is_catching_up = False
        # Workers start at different ids, so that they do not all clear the same rows.
        self._swept_to = {table: os.urandom(2).hex() for table in TABLES}

    def start(self) -> None:
        self._patrol.start()

    def stop(self) -> None:
        self._patrol.stop()
        self._access.close()
        with suppress(OSError):
            log.sync(self._witness.path)

    def count_write(self) -> None:
        self._patrol.start()
        self._writes += 1
        if self._writes == _WRITES_PER_ROUND:
            self._patrol.hurry()

    def look(self) -> None:
        """Open the file if need be, which records a loss if it has been replaced."""
        self._access.patiently(lambda file: None)

    def make_round(self) -> None:
        if self._is_being_deleted():
            return
        self._sync()
        writes, self._writes = self._writes, 0
        if writes:
            self._sweep(stretches=2 + writes // _WRITES_PER_STRETCH)
            self._checkpoint()

    def _is_being_deleted(self) -> bool:
        """Whoever deletes the file may be deleting its folder, and must not find a new one."""
        witness = self._witness
        if witness.path.exists():
            return False
        if witness.missing_since is None:
            witness.missing_since = witness.clock()
            return True
        return not witness.path.parent.exists()

    def _sync(self) -> None:
        """Look for a loss. If any worker has written, sync the log and count a revision."""
        # A data version means something only to the connection that gave it.
        version = self._access.patiently(lambda file: (file, file.data_version()))
        if version != self._synced:
            log.sync(self._witness.path)
            self._access.patiently(self._witness.count_revision)
            self._synced = version

    def _sweep(self, stretches: int) -> None:
        for table in TABLES:
            for _ in range(stretches):
                start, now = self._swept_to[table], self._witness.clock()
                sweep = partial(ReplayFile.sweep, table=table, start=start, now=now)
                self._swept_to[table] = self._access.patiently(sweep)
                if not start and not self._swept_to[table]:
                    break
                time.sleep(0.001)  # Waiting claims go first.

    def _checkpoint(self) -> None:
        pages = self._access.patiently(ReplayFile.copy_log)
        if pages >= _LONG_LOG_PAGES:
            self.is_catching_up = True
            try:
                self._restart_log(pages)
            finally:
                self.is_catching_up = False

    def _restart_log(self, pages: int) -> None:
        for _ in range(_PASSIVE_TRIES):
            copied, pages = pages, self._access.patiently(ReplayFile.copy_log)
            if pages < copied:  # It has started over, or another worker is seeing to it.
                return
            if pages - copied < _LITTLE_PAGES:
                break
        for _ in range(_RESTART_TRIES):
            if self._access.patiently(ReplayFile.restart_log):
                return
            time.sleep(0.0002)
