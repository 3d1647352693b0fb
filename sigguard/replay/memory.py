"""Claims in one process's memory."""

import heapq
import threading
from collections import defaultdict
from collections.abc import Callable

from sigguard.errors import StoreError
from sigguard.replay.claims import (
    CLOCK_SET_BACK,
    BuiltInStore,
    Claim,
    Forgotten,
    Horizon,
    ReplayStore,
)

DEFAULT_CAPACITY = 2_000_000
# More than one, so that clearing outpaces claiming; few, so that no request waits for it.
_CLEARED_PER_CLAIM = 16

# Expiry, signing time, token and ids. The garbage collector skips a tuple of plain values.
Record = tuple[float, float, str, tuple[str, ...]]


class MemoryStore(BuiltInStore):
    """Bounded. When it is full it fails, since making room would forget a live claim."""

    def __init__(self, capacity: int, clock: Callable[[], float]) -> None:
        self._capacity, self._clock = capacity, clock
        self._lock = threading.Lock()
        # Many small tables, because one of a million ids stalls the process when it grows.
        self._tables: defaultdict[str, dict[str, Record]] = defaultdict(dict)
        self._by_expiry: list[Record] = []
        self._horizon = Horizon()

    def claim(self, claim: Claim) -> bool:
        now, tables, queue = self._clock(), self._tables, self._by_expiry
        with self._lock:
            if queue and queue[0][0] < now:
                self._clear_expired(now)
            for id_ in claim.ids:
                held = tables[id_[:2]].get(id_)
                if held and held[0] >= now:
                    return False
            if self._horizon.hides(claim):
                raise Forgotten(CLOCK_SET_BACK)
            if len(queue) >= self._capacity:
                raise StoreError(
                    f"the memory store holds its {self._capacity} claims. Raise max_claims, "
                    "narrow the keys' windows, or use SQLite or Redis."
                )
            record = (claim.expires_at, claim.signed_at, claim.token, claim.ids)
            for id_ in claim.ids:
                tables[id_[:2]][id_] = record
            heapq.heappush(queue, record)
        return True

    def release(self, claim: Claim) -> None:
        with self._lock:
            self._drop(claim.ids, claim.token)

    def for_event_loop(self) -> ReplayStore:
        return _OnLoop(self)

    def _clear_expired(self, now: float) -> None:
        for _ in range(_CLEARED_PER_CLAIM):
            if not self._by_expiry or self._by_expiry[0][0] >= now:
                return
            expires_at, signed_at, token, ids = heapq.heappop(self._by_expiry)
            self._horizon.advance(signed_at, expires_at)
            self._drop(ids, token)

    def _drop(self, ids: tuple[str, ...], token: str) -> None:
        for id_ in ids:
            table = self._tables[id_[:2]]
            if id_ in table and table[id_][2] == token:
                del table[id_]


class _OnLoop:
    def __init__(self, store: MemoryStore) -> None:
        self._store = store

    async def claim(self, claim: Claim) -> bool:
        return self._store.claim(claim)

    async def release(self, claim: Claim) -> None:
        self._store.release(claim)
