"""The one thread that a store keeps in each process, to do what no request should wait for."""

import logging
import os
import threading
import time
import weakref
from collections.abc import Callable

from sigguard.errors import StoreError, describe

logger = logging.getLogger("sigguard")

# A loss of records is noticed, and dated, within about this long.
PATROL_SECONDS = 0.5
# However much it is hurried, a patrol whose store is down must not spin.
_REST_SECONDS = 0.02


class Patrol:
    """Calls a method twice a second, until it is stopped or the method's object is dropped."""

    def __init__(self, make_round: Callable[[], None]) -> None:
        self._make_round = weakref.WeakMethod(make_round)
        # By process, since a thread does not cross a fork.
        self._threads: dict[int, _Thread] = {}

    def start(self) -> None:
        if os.getpid() not in self._threads:
            thread = _Thread(self._make_round)
            if self._threads.setdefault(os.getpid(), thread) is thread:
                thread.start()

    def hurry(self) -> None:
        """Have the next round start now."""
        if thread := self._threads.get(os.getpid()):
            thread.wake.set()

    def stop(self) -> None:
        if thread := self._threads.pop(os.getpid(), None):
            thread.is_stopped = True
            thread.wake.set()
            if thread.is_alive():
                thread.join()


class _Thread(threading.Thread):
    def __init__(self, make_round: "weakref.WeakMethod[Callable[[], None]]") -> None:
        super().__init__(name="sigguard-patrol", daemon=True)
        self._make_round = make_round
        self.wake, self.is_stopped = threading.Event(), False

    def run(self) -> None:
        while True:
            self.wake.wait(PATROL_SECONDS)
            self.wake.clear()
            if self.is_stopped or (make_round := self._make_round()) is None:
                return
            try:
                make_round()
            except StoreError:
                pass  # Requests meet the same fault, and report it.
            except Exception as error:
                logger.error("The replay store's upkeep failed: %s", describe(error))
            del make_round
            time.sleep(_REST_SECONDS)
