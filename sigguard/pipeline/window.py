"""When a request is good."""

from collections.abc import Callable

from sigguard.errors import Refused
from sigguard.keys.key import Key
from sigguard.pipeline.results import Candidate, Trace
from sigguard.schemes.base import Credentials
from sigguard.times import MAX_AHEAD, iso_time

WindowCheck = Callable[[Key, Credentials, float], float | None]


def within_window(
    candidates: list[Candidate], now: float, check: WindowCheck, trace: Trace
) -> list[Candidate]:
    """Where the request names no key, the keys to try can differ in their windows."""
    trace.step = "time"
    if len(candidates) == 1:
        check(candidates[0].key, candidates[0].credentials, now)
        return candidates
    # Thousands of keys share a few windows, so each window is judged once.
    refusals: dict[object, Refused | None] = {}
    timely = []
    for each in candidates:
        window = each.key.window, each.key.earlier_windows, each.credentials.timestamp
        if window not in refusals:
            refusals[window] = _refusal(each, now, check)
        if (refusal := refusals[window]) is None:
            timely.append(each)
    if refusal and not timely:
        raise refusal
    return timely


def _refusal(candidate: Candidate, now: float, check: WindowCheck) -> Refused | None:
    try:
        check(candidate.key, candidate.credentials, now)
    except Refused as refusal:
        return refusal
    return None


def check_window(key: Key, credentials: Credentials, now: float) -> float | None:
    """Return when the window closes, or None for a sender that signs no time.

    Both ends are included, and a NaN passes neither test.
    """
    signed_at, window, lifetime = credentials.timestamp, key.window or 0, credentials.lifetime
    if signed_at is None:
        return None
    for earlier, signed_until in key.earlier_windows:
        if signed_at <= signed_until:
            window = min(window, earlier)
    closes_at = signed_at + (window if lifetime is None else min(lifetime, window))
    if not now <= closes_at:
        raise Refused(
            "stale_timestamp",
            f"The request is too old. Sign it again: the server's time is {_show(now)}.",
        )
    if not now >= signed_at - min(window, MAX_AHEAD):
        raise Refused(
            "future_timestamp",
            "The timestamp is in the future. Check its unit, zone and clock: the server's time "
            f"is {_show(now)}.",
        )
    return closes_at


def _show(now: float) -> str:
    return f"{iso_time(now)} ({int(now)})"
