"""The checks that come before the signature: who claims to have signed, with which key, and when.

They run in the order of this file. None of them proves anything about the sender yet. They only
narrow down which keys are worth trying, and turn a stranger away before the body is read.
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from hmac import compare_digest

from sigguard._util import MAX_AHEAD, iso_time
from sigguard.errors import Refused
from sigguard.keys.key import Key
from sigguard.messages.http import Request
from sigguard.pipeline.ports import Ports
from sigguard.pipeline.results import Candidate, Diagnostics, Presented, Signed
from sigguard.routes.matching import methods_of, overrides_in
from sigguard.schemes.base import Credentials, Scheme
from sigguard.schemes.registry import runs_our_code

# Sifting more keys than this would hold an event loop for milliseconds.
MANY_KEYS = 200

# `check_window`, or a stand-in with which `explain` goes on past a bad time.
WindowCheck = Callable[[Key, Credentials, float], float | None]


# Who claims to have signed


def read_credentials(scheme: Scheme, request: Request, diagnostics: Diagnostics) -> Presented:
    """Have a scheme read its credentials. It refuses any that are malformed."""
    diagnostics.scheme = scheme
    credentials = scheme.credentials(request)
    diagnostics.credentials = credentials[0]
    return Presented(scheme, credentials, request)


# Which keys may have signed it


async def keys_in_force(
    presented: Presented, ports: Ports, now: float, diagnostics: Diagnostics
) -> list[Candidate]:
    """Return the keys to try. Of several credentials, the first that has a key is used."""
    diagnostics.step = "key"
    scheme = presented.scheme
    for credentials in presented.credentials:
        keys = await ports.keys(scheme, credentials.key_id, presented.request.route, now)
        sift = partial(_sift, presented, credentials, keys, now, diagnostics)
        found = await ports.compute(sift, 0) if len(keys) > MANY_KEYS else sift()
        if found:
            return found
    if scheme._demands_key_id and presented.credentials[0].key_id is None:
        raise Refused("malformed", "The signature has no keyid. Add it.")
    raise _no_key(scheme)


def as_read_by(key: Key, scheme: Scheme, credentials: Credentials) -> Credentials:
    """Return the credentials as this key reads them, such as with its time zone.

    The presented ones are shared by all keys. A user's scheme may change them, so it gets a copy.
    """
    if type(scheme).apply_key is Scheme.apply_key:
        return credentials
    if not runs_our_code(scheme):
        credentials = copy.copy(credentials)
    return scheme.apply_key(credentials, key)


def _sift(
    presented: Presented,
    credentials: Credentials,
    keys: Sequence[Key],
    now: float,
    diagnostics: Diagnostics,
) -> list[Candidate]:
    """Return those of the keys that may be tried for one of the presented credentials."""
    scheme, request = presented.scheme, presented.request
    is_named = credentials.key_id is not None
    found = []
    refusal = None
    for key in keys:
        if not (is_named or key.allows(request.method, request.route)):
            continue
        if not key.is_valid_at(now):
            if is_held_back(key, now):
                diagnostics.unusable_key = key._fault
        elif is_named or key.optional_keyid or not scheme._demands_key_id:
            try:
                found.append(_candidate(key, scheme, credentials, diagnostics))
            except Refused as unfit:
                if is_named:
                    raise
                refusal = unfit  # One partner's rules must not refuse another's request.
    if refusal and not found:
        raise refusal
    return found


def is_held_back(key: Key, now: float) -> bool:
    """Whether only a fault keeps this key, from a user's store, from being tried."""
    return bool(key._fault) and key.changed(_fault="").is_valid_at(now)


def _candidate(
    key: Key, scheme: Scheme, credentials: Credentials, diagnostics: Diagnostics
) -> Candidate:
    """Pair a key with the credentials. Refuse those that do not have the form that it demands."""
    diagnostics.key = key
    credentials = as_read_by(key, scheme, credentials)
    diagnostics.credentials = credentials
    if key.nonce_length and len(credentials.nonce or "") != key.nonce_length:
        raise Refused("malformed", f"Send a nonce of {key.nonce_length} characters.")
    return Candidate(key, credentials)


async def same_key_now(signed: Signed, request: Request, ports: Ports, now: float) -> Key:
    """Return the key that verified, as it is configured now. Refuse it if it is out of force."""
    verified = signed.key
    keys = await ports.keys(signed.scheme, signed.credentials.key_id, request.route, now)
    same = [key for key in keys if key.is_valid_at(now) and is_same_key(key, verified)]
    if not same:
        raise _no_key(signed.scheme)
    # One id may list a key twice, for different routes.
    return next((key for key in same if may_call(key, request)), same[0])


def is_same_key(key: Key, other: Key) -> bool:
    """Whether two entries have the same id, algorithms and material."""
    if key.id != other.id or key.algorithm != other.algorithm:
        return False
    if key._other_algorithms != other._other_algorithms:
        return False
    if isinstance(key.material, bytes) and isinstance(other.material, bytes):
        return compare_digest(key.material, other.material)
    return key.material == other.material


def may_call(key: Key, request: Request, app_prefixes: Callable[[], Sequence[str]] = tuple) -> bool:
    """Whether the key's `routes` allow each method that a router may take the request for."""
    routes = key._routes
    if routes is None:
        return True
    prefixes = app_prefixes()
    for method in methods_of(request.method, overrides_in(request.headers)):
        if not routes.allow(method, request.route, prefixes):
            return False
    return True


def _no_key(scheme: Scheme) -> Refused:
    """Return the refusal for credentials that have no key in force."""
    return Refused(
        "unknown_key",
        f"No {scheme.name} key is in force for this id and route. Check the id, and whether the "
        "key has expired.",
    )


# When it was signed


def within_window(
    candidates: list[Candidate], now: float, check: WindowCheck, diagnostics: Diagnostics
) -> list[Candidate]:
    """Return the candidates under which the request is in time. Refuse it if there is none.

    Where the request names no key, the keys to try can differ in their windows.
    """
    diagnostics.step = "time"
    if len(candidates) == 1:
        check(candidates[0].key, candidates[0].credentials, now)
        return candidates
    # Thousands of keys share a few windows, so each window is judged once.
    refusals: dict[object, Refused | None] = {}
    timely = []
    for each in candidates:
        window = each.key.window, each.key._earlier_windows, each.credentials.timestamp
        if window not in refusals:
            try:
                check(each.key, each.credentials, now)
                refusals[window] = None
            except Refused as untimely:
                refusals[window] = untimely
        refusal = refusals[window]
        if refusal is None:
            timely.append(each)
    if refusal and not timely:
        raise refusal
    return timely


def check_window(key: Key, credentials: Credentials, now: float) -> float | None:
    """Refuse a request that is too old or too new. Return when its window closes.

    A sender that signs no time has no window, which gives None. Both ends are included. The
    comparisons are negated so that a NaN passes neither.
    """
    signed_at = credentials.timestamp
    if signed_at is None:
        return None
    window = key.window or 0
    # A request that was signed before the window was widened was claimed only for the old one.
    for earlier, signed_until in key._earlier_windows:
        if signed_at <= signed_until:
            window = min(window, earlier)
    closes_at = signed_at + window
    if credentials.lifetime is not None:
        closes_at = signed_at + min(credentials.lifetime, window)
    if not now <= closes_at:
        raise Refused(
            "stale_timestamp",
            f"The request is too old. Sign it again: the server's time is {_show(now)}.",
        )
    if not now >= signed_at and not now >= signed_at - min(window, MAX_AHEAD):
        raise Refused(
            "future_timestamp",
            "The timestamp is in the future. Check its unit, zone and clock: the server's time "
            f"is {_show(now)}.",
        )
    return closes_at


def _show(now: float) -> str:
    """Write a time both as a date and in Unix seconds."""
    return f"{iso_time(now)} ({int(now)})"
