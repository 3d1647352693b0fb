"""The memory store: claims and events in one process's memory."""

import heapq
import math
import threading
from collections import defaultdict
from collections.abc import Callable
from typing import Any, Final

from sigguard.errors import StoreError
from sigguard.replay import events
from sigguard.replay.claims import CLOCK_SET_BACK, Claim, ClockDoubt, Forgotten, HighWaterMark
from sigguard.replay.events import Delivery, EventRecord, TextRecord, Verdict
from sigguard.replay.stores import BuiltInStore, Store

DEFAULT_CAPACITY = 2_000_000
# More than one, so that clearing outpaces claiming; few, so that no request waits for it.
_CLEARED_AT_ONCE = 16

# One claim, or one record of an event or a text. It is a plain tuple, since the garbage collector
# skips those. These are the positions in it: the value is a claim's token, or the record.
Entry = tuple[float, float, tuple[str, ...], Any]
_EXPIRES_AT: Final = 0
_SIGNED_AT: Final = 1
_IDS: Final = 2
_VALUE: Final = 3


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
        now = self._clock()
        entries = self._entries
        with self._lock:
            entries.clear_expired(now)
            for id_ in claim.ids:
                held = entries.get(id_)
                if held and held[_EXPIRES_AT] >= now:
                    return False
            if entries.cleared.hides(claim):
                raise Forgotten(CLOCK_SET_BACK)
            if entries.count >= self._capacity:
                raise self._full()
            entries.add((claim.expires_at, claim.signed_at, claim.ids, claim.token))
        return True

    async def release(self, claim: Claim) -> None:
        with self._lock:
            for id_ in claim.ids:
                held = self._entries.get(id_)
                if held and held[_VALUE] == claim.token:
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
        """Make sure of room for these records. Return whether a live one may have been cleared."""
        now = self._clock()
        entries = self._entries
        entries.clear_expired(now)
        room = self._capacity - entries.count
        if room < len(ids) and sum(entries.get(id_) is None for id_ in ids) > max(room, 0):
            raise self._full()
        return now <= entries.cleared.expires_at

    def _full(self) -> StoreError:
        return StoreError(
            f"the memory store holds its {self._capacity} claims. Raise max_claims, narrow the "
            "keys' windows, or use SQLite or Redis."
        )


class _Entries:
    """Entries by id, and by the second in which they expire. It is also the events' `Records`."""

    def __init__(self) -> None:
        self.count = 0
        self.cleared = HighWaterMark()
        # Many small tables, because one of a million ids stalls the process when it grows.
        self._by_id: defaultdict[str, dict[str, Entry]] = defaultdict(dict)
        # Within a second, an entry is found by the identity of its tuple.
        self._by_second: dict[int, dict[int, Entry]] = {}
        self._seconds: list[int] = []  # a heap

    def get(self, id_: str) -> Entry | None:
        """Return the entry that holds this id, even if it has expired."""
        return self._by_id[id_[-2:]].get(id_)

    def add(self, entry: Entry) -> None:
        """Keep a new entry. It takes its ids over from any that has expired."""
        second = math.ceil(entry[_EXPIRES_AT])
        if second not in self._by_second:
            self._by_second[second] = {}
            heapq.heappush(self._seconds, second)
        self._by_second[second][id(entry)] = entry
        self.count += 1
        for id_ in entry[_IDS]:
            self._by_id[id_[-2:]][id_] = entry

    def remove(self, entry: Entry) -> None:
        """Drop an entry, and those of its ids that it still holds."""
        self._by_second[math.ceil(entry[_EXPIRES_AT])].pop(id(entry), None)
        self.count -= 1
        for id_ in entry[_IDS]:
            table = self._by_id[id_[-2:]]
            if table.get(id_) is entry:
                del table[id_]

    def clear_expired(self, now: float) -> None:
        """Drop a few of the entries that have expired."""
        cleared = 0
        while self._seconds and self._seconds[0] < now and cleared < _CLEARED_AT_ONCE:
            expired = self._by_second[self._seconds[0]]
            if not expired:
                del self._by_second[heapq.heappop(self._seconds)]
                continue
            _, entry = expired.popitem()
            self.remove(entry)
            self.cleared.advance(signed_at=entry[_SIGNED_AT], expires_at=entry[_EXPIRES_AT])
            cleared += 1

    def event(self, id_: str) -> Any:
        held = self._by_id[id_[-2:]].get(id_)
        return held[_VALUE] if held else None

    def keep_event(self, id_: str, record: EventRecord | TextRecord) -> None:
        held = self._by_id[id_[-2:]].get(id_)
        if held:
            self.remove(held)
        self.add((record.expires_at, -math.inf, (id_,), record))

    # Ids of events and of texts never collide, so they share the tables.
    text = event
    keep_text = keep_event
