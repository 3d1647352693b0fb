"""The checks that come before the signature: who claims to have signed, with which key, and when.

They run in the order of this file. None of them proves anything about the sender yet. They only
narrow down which keys are worth trying, and turn a stranger away before the body is read.
"""

import copy
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from hmac import compare_digest

from sigguard._util.times import MAX_AHEAD, iso_time
from sigguard.errors import Refused
from sigguard.keys.key import Key
from sigguard.messages.http import Request
from sigguard.pipeline.ports import Ports
from sigguard.pipeline.results import Candidate, Diagnostics, Presented, Signed
from sigguard.routes.matching import methods_of, overrides_in
from sigguard.schemes.base import Credentials, Scheme
from sigguard.schemes.registry import gives_way, is_built_in, runs_our_code

# Sifting more keys than this would hold an event loop for milliseconds.
_MANY_KEYS = 200

# `check_window`, or a stand-in with which `explain` goes on past a bad time.
WindowCheck = Callable[[Key, Credentials, float], float | None]


# Which scheme the request uses


def read_from_headers(
    schemes: Sequence[Scheme], head: Request, diagnostics: Diagnostics
) -> Presented | None:
    """Return the credentials in the request's headers, or None if it has no scheme's headers."""
    names = head.headers.keys()
    found = []
    for scheme in schemes:
        if not names.isdisjoint(scheme.headers) and scheme.recognises(head):
            found.append(scheme)
    if len(found) > 1:
        found = [each for each in found if not any(gives_way(each, other) for other in found)]
    if len(found) > 1:
        raise Refused(
            "malformed",
            f"The request has both {found[0].name} and {found[1].name} headers. Send those of "
            "one scheme.",
        )
    if not found or (len(schemes) > 1 and _is_taken_over(found[0], schemes, head)):
        return None
    return read_credentials(found[0], head, diagnostics)


def scheme_in_parameters(schemes: Sequence[Scheme], request: Request) -> Scheme | None:
    """Return the first scheme without headers that recognises the request, such as `rsa2`."""
    for scheme in schemes:
        if not scheme.headers and scheme.recognises(request):
            return scheme
    return None


def read_credentials(scheme: Scheme, request: Request, diagnostics: Diagnostics) -> Presented:
    """Have a scheme read its credentials. It refuses any that are malformed."""
    diagnostics.scheme = scheme
    credentials = scheme.credentials(request)
    diagnostics.credentials = credentials[0]
    return Presented(scheme, credentials, request)


def missing_signature(schemes: Sequence[Scheme], request: Request) -> Refused:
    """Return the refusal for a request that none of these schemes has recognised."""
    if not schemes:
        return Refused("missing_signature", "The server has no keys, so it accepts no request.")
    for scheme in schemes:
        advice = scheme.near_miss(request)
        if advice:
            return Refused("missing_signature", advice)
    names = ", ".join(scheme.name for scheme in schemes)
    how = f"one of {names}" if len(schemes) > 1 else names
    return Refused("missing_signature", f"The request is not signed. Sign it with {how}.")


def keyless_note(schemes: Sequence[Scheme], enabled: Iterable[Scheme], request: Request) -> str:
    """Return a note for the operator if the request is signed with a scheme that has no key."""
    with_keys = {scheme.name for scheme in schemes}
    for scheme in enabled:
        has_headers = not request.headers.keys().isdisjoint(scheme.headers)
        if has_headers and scheme.name not in with_keys:
            if runs_our_code(scheme) and scheme.recognises(request):
                return f"It has {scheme.name} headers, but no {scheme.name} key is configured."
    return ""


def _is_taken_over(found: Scheme, schemes: Sequence[Scheme], head: Request) -> bool:
    """Whether a user's scheme that lists no headers looks for those of this built-in one itself.

    The user's scheme then wins, so that a new built-in scheme never takes its requests.
    """
    for scheme in schemes:
        if not scheme.headers and not runs_our_code(scheme) and is_built_in(found):
            others = {n: text for n, text in head.headers.items() if n not in found.headers}
            if _recognises(scheme, head) and not _recognises(scheme, replace(head, headers=others)):
                return True
    return False


def _recognises(scheme: Scheme, head: Request) -> bool:
    """Ask a scheme that expects a body, and so may fail without one."""
    with suppress(Exception):
        return scheme.recognises(head)
    return False


# Which keys may have signed it


async def keys_in_force(
    presented: Presented, ports: Ports, now: float, diagnostics: Diagnostics
) -> list[Candidate]:
    """Return the keys to try. Of several credentials, the first that has a key is used."""
    diagnostics.step = "key"
    scheme = presented.scheme
    for position, credentials in enumerate(presented.credentials):
        keys = await ports.keys(scheme, credentials.key_id, now)
        if len(keys) > _MANY_KEYS:
            found = await ports.compute(
                partial(_sift, presented, position, keys, now, diagnostics), 0
            )
        else:
            found = _sift(presented, position, keys, now, diagnostics)
        if found:
            return found
    raise scheme._without_key(presented.credentials) or _no_key(scheme)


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
    presented: Presented, position: int, keys: Sequence[Key], now: float, diagnostics: Diagnostics
) -> list[Candidate]:
    """Return those of the keys that may be tried for one of the presented credentials."""
    names_its_key = presented.credentials[position].key_id is not None
    request = presented.request
    found = []
    refusal = None
    for key in keys:
        if not key.is_valid_at(now):
            continue
        if names_its_key:
            found.append(_candidate(presented, position, key, diagnostics))
        elif key.allows(request.method, request.route) and presented.scheme._tries_unnamed(key):
            try:
                found.append(_candidate(presented, position, key, diagnostics))
            except Refused as unfit:
                refusal = unfit  # One partner's rules must not refuse another's request.
    if refusal and not found:
        raise refusal
    return found


def _candidate(
    presented: Presented, position: int, key: Key, diagnostics: Diagnostics
) -> Candidate:
    """Pair a key with the credentials. Refuse those that do not have the form that it demands."""
    diagnostics.key = key
    credentials = as_read_by(key, presented.scheme, presented.credentials[position])
    diagnostics.credentials = credentials
    if key.nonce_length and len(credentials.nonce or "") != key.nonce_length:
        raise Refused("malformed", f"Send a nonce of {key.nonce_length} characters.")
    return Candidate(key, credentials, position)


def read_again(
    presented: Presented, candidates: list[Candidate], request: Request, diagnostics: Diagnostics
) -> tuple[Presented, list[Candidate]]:
    """Replace what a user's scheme made of the head by what it makes of the whole request.

    It may have kept the head, or its parameters, and would then verify those in place of the
    body. The built-in schemes keep nothing but headers.
    """
    scheme = presented.scheme
    if not request.body or runs_our_code(scheme):
        return presented, candidates
    changed = Refused("malformed", "The body changes who the request is from. Name the key once.")
    if not scheme.recognises(request):
        raise changed
    again = read_credentials(scheme, request, diagnostics)
    if _key_ids(again) != _key_ids(presented):
        raise changed
    return again, [_candidate(again, each.position, each.key, diagnostics) for each in candidates]


def _key_ids(presented: Presented) -> list[str | None]:
    return [each.key_id for each in presented.credentials]


async def same_key_now(signed: Signed, request: Request, ports: Ports, now: float) -> Key:
    """Return the key that verified, as it is configured now. Refuse it if it is out of force."""
    verified = signed.key
    keys = await ports.keys(signed.scheme, signed.credentials.key_id, now)
    same = [key for key in keys if key.is_valid_at(now) and _is_same_key(key, verified)]
    if not same:
        raise _no_key(signed.scheme)
    # One id may list a key twice, for different routes.
    return next((key for key in same if may_call(key, request)), same[0])


def _is_same_key(key: Key, other: Key) -> bool:
    """Whether two entries have the same id, algorithm and material."""
    if key.id != other.id or key.algorithm != other.algorithm:
        return False
    if isinstance(key.material, bytes) and isinstance(other.material, bytes):
        return compare_digest(key.material, other.material)
    return key.material == other.material


def reads_alike(key: Key, verified: Key) -> bool:
    """Whether a signature that held under `verified` meets this key's demands on its form."""
    return (
        key.dialect in (None, verified.dialect)
        and key.nonce_length in (None, verified.nonce_length)
        and set(key.require_components) <= set(verified.require_components)
        and set(key.ignore_params) >= set(verified.ignore_params)
    )


def may_call(key: Key, request: Request, app_prefixes: Callable[[], Sequence[str]] = tuple) -> bool:
    """Whether the key's `routes` allow each method that a router may take the request for."""
    routes = key._routes
    if routes is None:
        return True
    methods = methods_of(request.method, overrides_in(request.headers))
    prefixes = app_prefixes()
    return all(routes.allow(method, request.route, prefixes) for method in methods)


def _no_key(scheme: Scheme) -> Refused:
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
        window = each.key.window, each.key.earlier_windows, each.credentials.timestamp
        if window not in refusals:
            refusals[window] = _why_untimely(each, now, check)
        refusal = refusals[window]
        if refusal is None:
            timely.append(each)
    if refusal and not timely:
        raise refusal
    return timely


def _why_untimely(candidate: Candidate, now: float, check: WindowCheck) -> Refused | None:
    try:
        check(candidate.key, candidate.credentials, now)
    except Refused as refusal:
        return refusal
    return None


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
    for earlier, signed_until in key.earlier_windows:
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
    return f"{iso_time(now)} ({int(now)})"
