"""Claims and events in one process's memory."""

import heapq
import math
import threading
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from sigguard.errors import StoreError
from sigguard.replay import events
from sigguard.replay.claims import (
    CLOCK_SET_BACK,
    BuiltInStore,
    Claim,
    Forgotten,
    Horizon,
    LoopStore,
)
from sigguard.replay.events import Delivery, EventRecord, TextRecord, Verdict

DEFAULT_CAPACITY = 2_000_000
# More than one, so that clearing outpaces claiming; few, so that no request waits for it.
_CLEARED_AT_ONCE = 16

# The expiry, the signing time, the ids, and a claim's token or an event's or a text's record.
# The garbage collector skips a tuple of plain values.
Entry = tuple[float, float, tuple[str, ...], Any]


class MemoryStore(BuiltInStore):
    """Bounded. When it is full it fails, since making room would forget a live claim."""

    def __init__(self, capacity: int, clock: Callable[[], float]) -> None:
        self._capacity, self._clock = capacity, clock
        self._lock = threading.Lock()
        self._entries = _Entries()

    def claim(self, claim: Claim) -> bool:
        now, entries = self._clock(), self._entries
        with self._lock:
            entries.clear_expired(now)
            for id_ in claim.ids:
                held = entries.get(id_)
                if held and held[0] >= now:
                    return False
            if entries.horizon.hides(claim):
                raise Forgotten(CLOCK_SET_BACK)
            self._require_room(1)
            entries.add((claim.expires_at, claim.signed_at, claim.ids, claim.token))
        return True

    def release(self, claim: Claim) -> None:
        with self._lock:
            for id_ in claim.ids:
                held = self._entries.get(id_)
                if held and held[3] == claim.token:
                    self._entries.remove(held)

    def begin(self, delivery: Delivery) -> Verdict:
        with self._lock:
            self._entries.clear_expired(self._clock())
            event, text = self._record(delivery.event), self._record(delivery.text)
            self._require_room((event is None) + (text is None))
            verdict, event, text = events.begin(delivery, event, text)
            self._keep(delivery.event, event)
            self._keep(delivery.text, text)
        return verdict

    def finish(self, delivery: Delivery, succeeded: bool) -> None:
        with self._lock:
            if event := events.finish(delivery, self._record(delivery.event), succeeded):
                self._keep(delivery.event, event)

    def close(self) -> None:
        """There is no thread or connection to end, and the claims must stay."""

    def for_event_loop(self) -> LoopStore:
        return _OnLoop(self)

    def _record(self, id_: str) -> Any:
        held = self._entries.get(id_)
        return held[3] if held else None

    def _keep(self, id_: str, record: EventRecord | TextRecord) -> None:
        if held := self._entries.get(id_):
            self._entries.remove(held)
        self._entries.add((record.expires_at, -math.inf, (id_,), record))

    def _require_room(self, needed: int) -> None:
        if needed and self._entries.count + needed > self._capacity:
            raise StoreError(
                f"the memory store holds its {self._capacity} claims. Raise max_claims, "
                "narrow the keys' windows, or use SQLite or Redis."
            )


class _Entries:
    """Entries by id, and by the second in which they expire."""

    def __init__(self) -> None:
        self.count = 0
        self.horizon = Horizon()
        # Many small tables, because one of a million ids stalls the process when it grows.
        self._by_id: defaultdict[str, dict[str, Entry]] = defaultdict(dict)
        self._by_second: dict[int, set[Entry]] = {}
        self._seconds: list[int] = []  # a heap

    def get(self, id_: str) -> Entry | None:
        return self._by_id[id_[-2:]].get(id_)

    def add(self, entry: Entry) -> None:
        second = math.ceil(entry[0])
        if second not in self._by_second:
            self._by_second[second] = set()
            heapq.heappush(self._seconds, second)
        if entry not in self._by_second[second]:
            self._by_second[second].add(entry)
            self.count += 1
        for id_ in entry[2]:
            self._by_id[id_[-2:]][id_] = entry

    def remove(self, entry: Entry) -> None:
        self._by_second[math.ceil(entry[0])].discard(entry)
        self.count -= 1
        for id_ in entry[2]:
            # A newer entry may have taken over an id of one that has expired.
            if self.get(id_) == entry:
                del self._by_id[id_[-2:]][id_]

    def clear_expired(self, now: float) -> None:
        cleared = 0
        while self._seconds and self._seconds[0] < now and cleared < _CLEARED_AT_ONCE:
            if expired := self._by_second[self._seconds[0]]:
                entry = expired.pop()
                self.remove(entry)
                self.horizon.advance(signed_at=entry[1], expires_at=entry[0])
                cleared += 1
            else:
                del self._by_second[heapq.heappop(self._seconds)]


class _OnLoop:
    """Nothing here waits, so each call runs on the loop."""

    def __init__(self, store: MemoryStore) -> None:
        self._store = store

    async def claim(self, claim: Claim) -> bool:
        return self._store.claim(claim)

    async def release(self, claim: Claim) -> None:
        self._store.release(claim)

    async def begin(self, delivery: Delivery) -> Verdict:
        return self._store.begin(delivery)

    async def finish(self, delivery: Delivery, succeeded: bool) -> None:
        self._store.finish(delivery, succeeded)

    async def aclose(self) -> None:
        self._store.close()
