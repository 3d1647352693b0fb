"""Noticing that this host's clock was set back.

Redis counts a key's lifetime down in real time. So once the clock is set back, a request can be
inside its window again although its claim has expired.
"""

import math
import time
from collections.abc import Callable

from sigguard.replay.claims import Claim, ClockDoubt, HighWaterMark
from sigguard.replay.events import Verdict
from sigguard.replay.redis.shards import Shard

# Well inside the minute by which claims outlive their windows.
_SET_BACK_SECONDS = 30


class WatchedClock:
    """The app's clock, compared at each reading with the monotonic one, which never goes back."""

    def __init__(self, clock: Callable[[], float], parent: "WatchedClock | None") -> None:
        self._clock = clock
        # The lead is how far the clock is ahead of the monotonic one.
        self._greatest_lead: float = parent._greatest_lead if parent else -math.inf
        self._usual_lead: float = self._greatest_lead
        # For each shard, the newest signing time that it held when the clock was last set back.
        self._newest: dict[Shard, float] | None = None
        self._latest: float = parent._latest if parent else -math.inf
        self._doubt = ClockDoubt()

    def now(self) -> float:
        """Return the time, and note whether the clock has been set back."""
        now = self._clock()
        self._latest = max(self._latest, now)
        lead = now - time.monotonic()
        if lead > self._usual_lead:
            self._usual_lead = lead
            self._greatest_lead = max(lead, self._greatest_lead)
        elif lead < self._usual_lead - _SET_BACK_SECONDS:
            self._usual_lead = lead
            self._newest = {}
        return now

    def judge(self, verdict: Verdict) -> Verdict:
        """Mark a new event while the clock is behind a time that it has shown before."""
        is_behind = self.now() < self._latest - _SET_BACK_SECONDS
        return self._doubt.judge(verdict, is_behind=is_behind)

    def note_newest(self, shard: Shard, signed_at: str) -> None:
        """Keep the newest signing time that a shard reports first after the clock was set back."""
        if self._newest is not None:
            self._newest.setdefault(shard, float(signed_at))

    def may_have_expired(self, claim: Claim, shard: Shard) -> bool:
        """Return whether an earlier claim of this request could have expired already."""
        if self._newest is None:
            return False
        had_it_run_on = time.monotonic() + self._greatest_lead
        return HighWaterMark(self._newest.get(shard, math.inf), had_it_run_on).hides(claim)
