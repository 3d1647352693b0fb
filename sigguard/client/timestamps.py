"""The timestamp allocator, which gives identical requests different times.

Under a scheme with no nonce, two like requests of one millisecond, or of one second where the
scheme writes seconds, have one signed text. The server would take the second for a replay.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")

# A text is forgotten once its time is this many milliseconds ago, since it cannot come again.
_KEPT_FOR = 2000
_FEW = 256


@dataclass
class _Series:
    """Like requests, and the latest time that one of them was given."""

    latest: int


class TimestampAllocator:
    """Chooses each request's time so that one sender never signs the same text twice."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._used: dict[bytes, tuple[int, _Series]] = {}
        self._prune_at = _FEW

    def sign(self, sign_at: Callable[[int], tuple[T, bytes]], now: int) -> T:
        """Sign at the earliest time that gives a new text. `sign_at` also returns its digest."""
        time = now
        signed, digest = sign_at(time)
        while (series := self._take(digest, time, None, now)) is not None:
            repeated = digest
            for step in (1, 1000):
                with self._lock:
                    time = series.latest = (series.latest // step + 1) * step
                signed, digest = sign_at(time)
                if self._take(digest, time, series, now) is None:
                    return signed
            if digest == repeated:
                break  # the time is the caller's own, or is not signed
        return signed

    def _take(self, digest: bytes, time: int, series: _Series | None, now: int) -> _Series | None:
        """Note a text as used. If it already was, return the series that it belongs to."""
        with self._lock:
            if digest in self._used:
                return self._used[digest][1]
            if len(self._used) >= self._prune_at:
                kept = (item for item in self._used.items() if item[1][0] > now - _KEPT_FOR)
                self._used = dict(kept)
                self._prune_at = _FEW + 2 * len(self._used)
            self._used[digest] = time, series or _Series(time)
            return None
