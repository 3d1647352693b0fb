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
    Claim,
    ClockDoubt,
    Forgotten,
    Horizon,
)
from sigguard.replay.events import Delivery, EventRecord, TextRecord, Verdict
from sigguard.replay.stores import BuiltInStore, Store

DEFAULT_CAPACITY = 2_000_000
# More than one, so that clearing outpaces claiming; few, so that no request waits for it.
_CLEARED_AT_ONCE = 16

# The expiry, the signing time, the ids, and a claim's token or an event's or a text's record.
# The garbage collector skips a tuple of plain values.
Entry = tuple[float, float, tuple[str, ...], Any]


class MemoryStore(BuiltInStore):
    """The store for one process. When it is full it fails, rather than forget a live claim."""

    def __init__(self, capacity: int, clock: Callable[[], float]) -> None:
        self._operations = _Operations(capacity, clock)

    def for_threads(self) -> Store:
        return self._operations

    def for_event_loop(self) -> Store:
        return self._operations

    def close(self) -> None:
        """There is no thread or connection to end, and the claims must stay."""


class _Operations:
    """The `Store`. Nothing here waits, so it serves threads and event loops alike."""

    def __init__(self, capacity: int, clock: Callable[[], float]) -> None:
        self._capacity = capacity
        self._clock = clock
        self._lock = threading.Lock()
        self._entries = _Entries()
        self._doubt = ClockDoubt()

    async def claim(self, claim: Claim) -> bool:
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

    async def release(self, claim: Claim) -> None:
        with self._lock:
            for id_ in claim.ids:
                held = self._entries.get(id_)
                if held and held[3] == claim.token:
                    self._entries.remove(held)

    async def note(self, delivery: Delivery, alias: str) -> bool:
        with self._lock:
            is_behind = self._prepare_to_keep(alias, delivery.text)
            was_noted = events.note(self._entries, delivery, alias)
            return was_noted or self._doubt.holds(is_behind=is_behind)

    async def begin(self, delivery: Delivery, alias: str) -> Verdict:
        with self._lock:
            is_behind = self._prepare_to_keep(delivery.event, alias, delivery.text)
            verdict = events.begin(self._entries, delivery, alias)
            return self._doubt.judge(verdict, is_behind=is_behind)

    async def finish(self, delivery: Delivery, succeeded: bool) -> None:
        with self._lock:
            events.finish(self._entries, delivery, succeeded)

    def _prepare_to_keep(self, *ids: str) -> bool:
        """Make room for these records. Return whether a live one may have been cleared."""
        now = self._clock()
        self._entries.clear_expired(now)
        self._require_room([self._entries.get(id_) for id_ in ids].count(None))
        return now <= self._entries.horizon.expires_at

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

    def event(self, id_: str) -> Any:
        held = self.get(id_)
        return held[3] if held else None

    def keep_event(self, id_: str, record: EventRecord | TextRecord) -> None:
        if held := self.get(id_):
            self.remove(held)
        self.add((record.expires_at, -math.inf, (id_,), record))

    # Ids of events and of texts never collide, so they share the tables.
    text = event
    keep_text = keep_event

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
