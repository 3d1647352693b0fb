"""Maintenance of the SQLite store: look for a loss, sync, clear expired rows, and checkpoint.

A passive checkpoint holds up no claim, but the log starts over only if no claim came in while it
was copied, which under steady load is never. So a long log is first copied passively until little
is left, and claims are then held up for that little. They are slowed meanwhile, or at full speed
they would fill the log as fast as the disk empties it.
"""

import os
import time
from contextlib import suppress
from functools import partial

from sigguard.replay.sqlite import log
from sigguard.replay.sqlite.connection import SharedConnection
from sigguard.replay.sqlite.file import TABLES, ReplayFile
from sigguard.replay.sqlite.loss_detector import LossDetector
from sigguard.replay.worker import BackgroundWorker

# What each write waits while maintenance is catching up.
PACE_SECONDS = 0.0005
_WRITES_PER_RUN = 1000
# A stretch has 1,000 rows, so clearing outpaces writing by far.
_WRITES_PER_STRETCH = 125
_LONG_LOG_PAGES = 2000
_LITTLE_PAGES = 30
_PASSIVE_TRIES = 8
_RESTART_TRIES = 50


class Maintenance:
    """The work that no request should wait for, done on a connection of its own."""

    def __init__(self, detector: LossDetector) -> None:
        self._detector = detector
        self._connection = SharedConnection(detector)
        self._background = BackgroundWorker(self.maintain)
        self._writes = 0
        self._synced: tuple[ReplayFile, int] | None = None
        self.is_catching_up = False
        # Workers start at different ids, so that they do not all clear the same rows.
        self._swept_to = {table: os.urandom(2).hex() for table in TABLES}

    def start(self) -> None:
        """Start the background worker."""
        self._background.start()

    def stop(self) -> None:
        """Stop the background worker, and put the last claims on the disk."""
        self._background.stop()
        self._connection.close()
        with suppress(OSError):
            log.sync(self._detector.path)

    def count_write(self) -> None:
        """Note that a request is about to write. Many writes bring the next run forward."""
        self._background.start()
        self._writes += 1
        if self._writes == _WRITES_PER_RUN:
            self._background.hurry()

    def check_file(self) -> None:
        """Open the file if need be, which records a loss if it has been replaced."""
        self._connection.with_retry(lambda file: None)

    def maintain(self) -> None:
        """Look for a loss and sync. If this process has written, also sweep and checkpoint."""
        if self._is_being_deleted():
            return
        self._sync()
        writes = self._writes
        self._writes = 0
        if writes:
            self._sweep(stretches=2 + writes // _WRITES_PER_STRETCH)
            self._checkpoint()

    def _is_being_deleted(self) -> bool:
        """Whether the file has only just gone, or its folder has gone too.

        Whoever deletes the file may be deleting its folder, and must not find a new file there.
        """
        detector = self._detector
        if detector.path.exists():
            return False
        if detector.missing_since is None:
            detector.missing_since = detector.clock()
            return True
        return not detector.path.parent.exists()

    def _sync(self) -> None:
        """Look for a loss. If any worker has written, sync the log and count a revision."""
        # A data version means something only to the connection that gave it.
        version = self._connection.with_retry(lambda file: (file, file.data_version()))
        if version != self._synced:
            log.sync(self._detector.path)
            self._connection.with_retry(self._detector.count_revision)
            self._synced = version

    def _sweep(self, stretches: int) -> None:
        """Clear expired rows from this many stretches of each table."""
        for table in TABLES:
            for _ in range(stretches):
                start = self._swept_to[table]
                now = self._detector.clock()
                sweep = partial(ReplayFile.sweep, table=table, start=start, now=now)
                self._swept_to[table] = self._connection.with_retry(sweep)
                if not start and not self._swept_to[table]:
                    break
                time.sleep(0.001)  # Waiting claims go first.

    def _checkpoint(self) -> None:
        """Copy the log to the file, and have a long log start over."""
        pages = self._connection.with_retry(ReplayFile.copy_log)
        if pages >= _LONG_LOG_PAGES:
            self.is_catching_up = True
            try:
                self._restart_log(pages)
            finally:
                self.is_catching_up = False

    def _restart_log(self, pages: int) -> None:
        """Copy passively until little is left, and then hold up claims for the rest."""
        for _ in range(_PASSIVE_TRIES):
            copied = pages
            pages = self._connection.with_retry(ReplayFile.copy_log)
            if pages < copied:  # It has started over, or another worker is seeing to it.
                return
            if pages - copied < _LITTLE_PAGES:
                break
        for _ in range(_RESTART_TRIES):
            if self._connection.with_retry(ReplayFile.restart_log):
                return
            time.sleep(0.0002)
