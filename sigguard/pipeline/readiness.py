"""Whether the replay store works, for `SIGGUARD_READY_PATH`."""

import logging
import math
import secrets
import threading
import time
from collections.abc import Callable

from sigguard.errors import describe
from sigguard.pipeline.ports import Ports
from sigguard.replay.claims import Claim, Forgotten

logger = logging.getLogger("sigguard")

# Anyone may ask, so the store is asked at most once in this many seconds.
_GOOD_FOR = 1.0


class Readiness:
    def __init__(self, ports: Ports, clock: Callable[[], float]) -> None:
        self._ports, self._clock = ports, clock
        self._is_ready, self._asked_at = False, -math.inf
        self._asking = threading.Lock()

    async def is_ready(self) -> bool:
        """While one request is asking the store, the others get the last answer."""
        if time.monotonic() - self._asked_at >= _GOOD_FOR and self._asking.acquire(blocking=False):
            try:
                self._is_ready = await self._ask()
            finally:
                self._asked_at = time.monotonic()
                self._asking.release()
        return self._is_ready

    async def _ask(self) -> bool:
        """Make a claim that nobody else makes, and let it expire."""
        now = self._clock()
        probe = Claim((secrets.token_hex(12),), now, now + 2, secrets.token_hex(8))
        try:
            return await self._ports.claim(probe)
        except Forgotten:
            return True  # the store answers, and requests signed from now on will pass
        except Exception as error:
            logger.error("Not ready, since the replay store fails: %s", describe(error))
            return False
