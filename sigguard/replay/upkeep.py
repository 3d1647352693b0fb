"""What a built-in store does beside running steps: work in the background, and log faults."""

import atexit
import logging
import threading
import time
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

from sigguard._util.concurrency import PerProcess
from sigguard.errors import StoreError, describe

logger = logging.getLogger("sigguard")

# A loss of records is noticed, and dated, within about this long.
INTERVAL_SECONDS = 0.5
# However much it is hurried, a background worker whose store is down must not spin.
_REST_SECONDS = 0.02


class BackgroundWorker:
    """Calls a method twice a second, until it is stopped or the method's object is dropped.

    Its thread then calls `clean_up`, which must not refer to that object. Unlike a finalizer, it
    may wait for a lock.
    """

    def __init__(self, maintain: Callable[[], None], clean_up: Callable[[], object]) -> None:
        self._threads = PerProcess(partial(_Thread, weakref.WeakMethod(maintain), clean_up))

    def start(self) -> None:
        """Start this process's thread, unless it is running."""
        thread = self._threads.get()
        if thread.first_caller.acquire(blocking=False):
            thread.start()

    def hurry(self) -> None:
        """Have the next call start now."""
        self._threads.get().wake.set()

    def stop(self) -> None:
        """End this process's thread, and wait for it."""
        thread = self._threads.pop()
        if thread is not None:
            thread.stop()


class _Thread(threading.Thread):
    """The thread of a `BackgroundWorker`. It holds the method weakly, so the store can go."""

    def __init__(self, maintain: Callable[[], Any], clean_up: Callable[[], object]) -> None:
        super().__init__(name="sigguard-maintenance", daemon=True)
        self._maintain = maintain
        self._clean_up = clean_up
        self.wake = threading.Event()
        self.is_stopped = False
        self.first_caller = threading.Lock()

    def stop(self, timeout: float | None = None) -> None:
        """End the thread, and wait for it."""
        self.is_stopped = True
        self.wake.set()
        if self.is_alive():
            self.join(timeout)

    def run(self) -> None:
        while True:
            self.wake.wait(INTERVAL_SECONDS)
            self.wake.clear()
            maintain = self._maintain()
            if self.is_stopped or maintain is None:
                self._clean_up()
                return
            try:
                maintain()
            except StoreError:
                pass  # Requests meet the same fault, and report it.
            except Exception as error:
                logger.error("The replay store's maintenance failed: %s", describe(error))
            del maintain  # A sleeping thread must not keep the store alive.
            time.sleep(_REST_SECONDS)


@atexit.register
def _stop_threads() -> None:
    """End the threads before Python does. Under gevent, one that wakes later crashes it."""
    for thread in threading.enumerate():
        if isinstance(thread, _Thread):
            thread.stop(timeout=1)


def log_loss(store: object) -> None:
    """Log a loss that this worker is the first to find."""
    logger.error("%s has lost replay claims. Requests signed before now are refused.", store)


class ClockWarning:
    """Logs once each time that a store's clock falls behind a time that it has shown before."""

    _was_behind = False

    def check(self, now: float, shown_before: float) -> bool:
        """Return whether the clock is behind, and log it if that is news."""
        is_behind = now <= shown_before
        if is_behind and not self._was_behind:
            logger.error(
                "The clock has been set back, so the replay store may have dropped records too "
                "early. New events are marked as repeated until the clock has caught up."
            )
        self._was_behind = is_behind
        return is_behind
