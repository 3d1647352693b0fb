"""When a request is good."""

from functools import lru_cache

from sigguard.errors import Refused
from sigguard.keys.key import Key
from sigguard.schemes.base import Credentials
from sigguard.times import MAX_AHEAD, iso_time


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
    if not now >= credentials.timestamp - min(window, MAX_AHEAD):
        raise Refused(
            "future_timestamp",
            "The timestamp is in the future. Check its unit, zone and clock: the server's time "
            f"is {_show(int(now))}.",
        )
    return closes_at


@lru_cache(maxsize=1)
def _show(now: int) -> str:
    return f"{iso_time(now)} ({now})"
