"""When a request is good."""

from collections.abc import Callable

from sigguard.errors import Refused
from sigguard.keys.key import Key
from sigguard.pipeline.results import Candidate, Trace
from sigguard.schemes.base import Credentials
from sigguard.times import MAX_AHEAD, iso_time

WindowCheck = Callable[[Key, Credentials, float], float]


def within_window(
    candidates: list[Candidate], now: float, check: WindowCheck, trace: Trace
) -> list[Candidate]:
    """Where the request names no key, the keys to try can differ in their windows."""
    trace.step = "time"
    timely: list[Candidate] = []
    for candidate in candidates:
        try:
            check(candidate.key, candidate.credentials, now)
        except Refused:
            if not timely and candidate is candidates[-1]:
                raise
        else:
            timely.append(candidate)
    return timely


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
            f"The request is too old. Sign it again: the server's time is {_show(now)}.",
        )
    if not now >= credentials.timestamp - min(window, MAX_AHEAD):
        raise Refused(
            "future_timestamp",
            "The timestamp is in the future. Check its unit, zone and clock: the server's time "
            f"is {_show(now)}.",
        )
    return closes_at


def _show(now: float) -> str:
    return f"{iso_time(now)} ({int(now)})"
