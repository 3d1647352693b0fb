"""When a request is good."""

import time

from sigguard.errors import Refused
from sigguard.keys.key import Key
from sigguard.schemes.base import Credentials

_MAX_AHEAD = 300


def window_end(key: Key, credentials: Credentials) -> float:
    window, lifetime = key.window or 0, credentials.lifetime
    return credentials.timestamp + (window if lifetime is None or window < lifetime else lifetime)


def check_window(key: Key, credentials: Credentials, now: float) -> None:
    """Both ends are included. Written so that a NaN passes neither test."""
    if not now <= window_end(key, credentials):
        raise Refused(
            "stale_timestamp",
            f"The request is too old. Sign it again: the server's time is {_show(now)}.",
        )
    if not now >= credentials.timestamp - min(key.window or 0, _MAX_AHEAD):
        raise Refused(
            "future_timestamp",
            "The timestamp is in the future. Check its unit, zone and clock: the server's time "
            f"is {_show(now)}.",
        )


def iso_time(seconds: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


def _show(now: float) -> str:
    return f"{iso_time(now)} ({int(now)})"
