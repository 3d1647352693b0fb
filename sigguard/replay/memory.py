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
# A prime, so that the ids in one table do not share the low bits of their hashes.
_TABLES = 251

# What one id holds. It is a plain tuple, since the garbage collector skips those, and these are the
# positions in it.
Entry = tuple[float, float, int, *tuple[Any, ...]]
_EXPIRES_AT: Final = 0
_SIGNED_AT: Final = 1
_COUNTS_AS: Final = 2  # towards the capacity: 1, or 0 for a claim's further ids
_VALUE: Final = 3  # a claim's token, or from here on the fields of an event's or a text's record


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
        """Hold all of the claim's ids, or return False if a live claim holds one."""
        now = self._clock()
        entries = self._entries
        with self._lock:
            entries.clear_expired(now)
            for id_ in claim.ids:
                held = entries.get(id_)
                if held and held[_EXPIRES_AT] >= now:
                    return False
                if held:
                    entries.expire(id_)
            if entries.cleared.hides(claim):
                raise Forgotten(CLOCK_SET_BACK)
            if entries.count >= self._capacity:
                raise self._full()
            counts_as = 1
            for id_ in claim.ids:
                entries.put(id_, (claim.expires_at, claim.signed_at, counts_as, claim.token))
                counts_as = 0
        return True

    async def release(self, claim: Claim) -> None:
        with self._lock:
            for id_ in claim.ids:
                held = self._entries.get(id_)
                if held and held[_VALUE] == claim.token:
                    self._entries.remove(id_)

    async def note(self, delivery: Delivery, alias: str) -> bool:
        with self._lock:
            is_behind = self._prepare_to_keep(alias, delivery.text)
            was_noted = events.note(self._entries, delivery, alias)
            return was_noted or self._doubt.holds(is_behind=is_behind)

    async def begin(self, delivery: Delivery, alias: str) -> Verdict:
        """Run `events.begin` under the lock."""
        with self._lock:
            is_behind = self._prepare_to_keep(delivery.event, alias, delivery.text)
            verdict = events.begin(self._entries, delivery, alias)
            return self._doubt.judge(verdict, is_behind=is_behind)

    async def finish(self, delivery: Delivery, succeeded: bool) -> None:
        """Run `events.finish` under the lock."""
        with self._lock:
            events.finish(self._entries, delivery, succeeded)

    def _prepare_to_keep(self, *ids: str) -> bool:
        """Make sure of room for these records. Return whether a live one may have been cleared."""
        now = self._clock()
        entries = self._entries
        entries.clear_expired(now)
        room = max(self._capacity - entries.count, 0)
        if room < len(ids) and sum(entries.get(id_) is None for id_ in ids) > room:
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
        self._by_id: defaultdict[int, dict[str, Entry]] = defaultdict(dict)
        self._by_second: dict[int, dict[str, None]] = {}  # the ids that expire in each
        self._seconds: list[int] = []  # a heap

    def get(self, id_: str) -> Entry | None:
        """Return what this id holds, even if it has expired."""
        return self._by_id[hash(id_) % _TABLES].get(id_)

    def put(self, id_: str, entry: Entry) -> None:
        """Keep an entry, in place of any that the id holds."""
        table = self._by_id[hash(id_) % _TABLES]
        if id_ in table:
            self.remove(id_)
        table[id_] = entry
        self.count += entry[_COUNTS_AS]
        second = math.ceil(entry[_EXPIRES_AT])
        if second not in self._by_second:
            self._by_second[second] = {}
            heapq.heappush(self._seconds, second)
        self._by_second[second][id_] = None

    def remove(self, id_: str) -> Entry:
        """Drop the entry that this id holds, and return it."""
        entry = self._by_id[hash(id_) % _TABLES].pop(id_)
        self.count -= entry[_COUNTS_AS]
        self._by_second[math.ceil(entry[_EXPIRES_AT])].pop(id_, None)
        return entry

    def expire(self, id_: str) -> Entry:
        """Drop an entry that has expired, and remember its times in case the clock is set back."""
        entry = self.remove(id_)
        self.cleared.advance(signed_at=entry[_SIGNED_AT], expires_at=entry[_EXPIRES_AT])
        return entry

    def clear_expired(self, now: float) -> None:
        """Drop a few of the claims and records that have expired."""
        cleared = 0
        while self._seconds and self._seconds[0] < now and cleared < _CLEARED_AT_ONCE:
            expired = self._by_second[self._seconds[0]]
            if expired:
                id_, _ = expired.popitem()
                entry = self.expire(id_)
                cleared += entry[_COUNTS_AS]
            else:
                del self._by_second[heapq.heappop(self._seconds)]

    def event(self, id_: str) -> EventRecord | None:
        """Return an event's record, even if it has expired."""
        held = self.get(id_)
        return EventRecord._make(held[_VALUE:]) if held else None

    def text(self, id_: str) -> TextRecord | None:
        """Return a signed text's record, even if it has expired."""
        held = self.get(id_)
        return TextRecord._make(held[_VALUE:]) if held else None

    def keep_event(self, id_: str, record: EventRecord | TextRecord) -> None:
        """Keep a record until it expires, in place of any that the id holds."""
        fields: tuple[Any, ...] = record
        self.put(id_, (record.expires_at, -math.inf, 1, *fields))

    # Ids of events and of texts never collide, so they share the tables.
    keep_text = keep_event
