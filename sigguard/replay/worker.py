"""The background worker: a store's one thread in each process, which runs its maintenance."""

import logging
import threading
import time
import weakref
from collections.abc import Callable
from functools import partial

from sigguard._util.concurrency import PerProcess
from sigguard.errors import StoreError, describe

logger = logging.getLogger("sigguard")

# A loss of records is noticed, and dated, within about this long.
INTERVAL_SECONDS = 0.5
# However much it is hurried, a background worker whose store is down must not spin.
_REST_SECONDS = 0.02


class BackgroundWorker:
    """Calls a method twice a second, until it is stopped or the method's object is dropped."""

    def __init__(self, maintain: Callable[[], None]) -> None:
        self._threads = PerProcess(partial(_Thread, weakref.WeakMethod(maintain)))

    def start(self) -> None:
        """Start this process's thread, unless it is running."""
        if self._threads.peek() is None:
            self._threads.get().start_once()

    def hurry(self) -> None:
        """Have the next call start now."""
        thread = self._threads.peek()
        if thread is not None:
            thread.wake.set()

    def stop(self) -> None:
        """End this process's thread, and wait for it."""
        thread = self._threads.pop()
        if thread is None:
            return
        thread.is_stopped = True
        thread.wake.set()
        if thread.is_alive():
            thread.join()


class _Thread(threading.Thread):
    """The thread of a `BackgroundWorker`. It holds the method weakly, so the store can go."""

    def __init__(self, maintain: "weakref.WeakMethod[Callable[[], None]]") -> None:
        super().__init__(name="sigguard-maintenance", daemon=True)
        self._maintain = maintain
        self.wake = threading.Event()
        self.is_stopped = False
        self._first_caller = threading.Lock()

    def start_once(self) -> None:
        """Start the thread. Of several callers at once, only the first does so."""
        if self._first_caller.acquire(blocking=False):
            self.start()

    def run(self) -> None:
        while True:
            self.wake.wait(INTERVAL_SECONDS)
            self.wake.clear()
            maintain = self._maintain()
            if self.is_stopped or maintain is None:
                return
            try:
                maintain()
            except StoreError:
                pass  # Requests meet the same fault, and report it.
            except Exception as error:
                logger.error("The replay store's maintenance failed: %s", describe(error))
            del maintain  # A sleeping thread must not keep the store alive.
            time.sleep(_REST_SECONDS)
