"""When a request is good."""

import time
from functools import lru_cache

from sigguard.errors import Refused
from sigguard.keys.key import Key
from sigguard.schemes.base import Credentials

_MAX_AHEAD = 300


def check_window(key: Key, credentials: Credentials, now: float) -> float:
    """Return when the window closes. Both ends are included, and a NaN passes neither test."""
    window, lifetime = key.window or 0, credentials.lifetime
    for earlier, signed_until in key.earlier_windows:
        if credentials.timestamp <= signed_until:
            window = min(window, earlier)
    closes_at = credentials.timestamp + (window if lifetime is None else min(lifetime, window))
    if not now <= closes_at:
        raise Refused(
            "stale_timestamp",
            f"The request is too old. Sign it again: the server's time is {_show(int(now))}.",
        )
    if not now >= credentials.timestamp - (window if window < _MAX_AHEAD else _MAX_AHEAD):
        raise Refused(
            "future_timestamp",
            "The timestamp is in the future. Check its unit, zone and clock: the server's time "
            f"is {_show(int(now))}.",
        )
    return closes_at


def inherit_windows(key: Key, old: Key, now: float) -> Key:
    """A request that was claimed under a narrower window must not outlive its claim."""
    window, earlier = key.window or 0, old.earlier_windows
    if (old_window := old.window or 0) < window:
        earlier += ((old_window, now + min(old_window, _MAX_AHEAD)),)
    return key.changed(earlier_windows=earlier) if earlier else key


def iso_time(seconds: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


@lru_cache(maxsize=1)
def _show(now: int) -> str:
    return f"{iso_time(now)} ({now})"
