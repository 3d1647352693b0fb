"""Which keys may have signed a request."""

from collections.abc import Callable, Sequence
from functools import partial
from hmac import compare_digest

from sigguard.errors import Refused
from sigguard.keys.key import Key, routes_of
from sigguard.messages.http import Request
from sigguard.pipeline.ports import CheckingPorts
from sigguard.pipeline.results import Candidate, Offer, Signed, Trace
from sigguard.routes import methods_of, overrides_in
from sigguard.schemes.base import Scheme

# Sifting more keys than this would hold an event loop for milliseconds.
_MANY_KEYS = 200


async def keys_in_force(
    offer: Offer, ports: CheckingPorts, now: float, trace: Trace
) -> list[Candidate]:
    """Of several credentials, the first that has a key is used."""
    trace.step = "key"
    for position, credentials in enumerate(offer.credentials):
        keys = await ports.keys(offer.scheme, credentials.key_id, now)
        if len(keys) > _MANY_KEYS:
            found = await ports.compute(partial(_sift, offer, position, keys, now, trace), 0)
        else:
            found = _sift(offer, position, keys, now, trace)
        if found:
            return found
    raise offer.scheme.without_key(offer.credentials) or _no_key(offer.scheme)


def candidate(offer: Offer, position: int, key: Key, trace: Trace) -> Candidate:
    trace.key = key
    credentials = trace.credentials = offer.scheme.apply_key(offer.credentials[position], key)
    if key.nonce_length and len(credentials.nonce or "") != key.nonce_length:
        raise Refused("malformed", f"Send a nonce of {key.nonce_length} characters.")
    return Candidate(key, credentials, position)


async def same_key_now(signed: Signed, ports: CheckingPorts, now: float) -> Key:
    """Return the key that verified as it is configured now, if it is still in force."""
    verified = signed.key
    keys = await ports.keys(signed.scheme, signed.credentials.key_id, now)
    same = [
        key
        for key in keys
        if key.id == verified.id and key.is_valid_at(now) and _same(key, verified)
    ]
    if not same:
        raise _no_key(signed.scheme)
    # One id may list a key twice, for different routes.
    return next((key for key in same if may_call(key, signed.request)), same[0])


def reads_alike(key: Key, verified: Key) -> bool:
    """Whether a signature that held under `verified` meets this key's demands on its form."""
    return (
        key.dialect in (None, verified.dialect)
        and key.nonce_length in (None, verified.nonce_length)
        and set(key.require_components) <= set(verified.require_components)
        and set(key.ignore_params) >= set(verified.ignore_params)
    )


def may_call(key: Key, request: Request, app_prefixes: Callable[[], Sequence[str]] = tuple) -> bool:
    """The key must be allowed each method that a router may take the request for."""
    if (routes := routes_of(key)) is None:
        return True
    methods = methods_of(request.method, overrides_in(request.headers))
    prefixes = app_prefixes()
    return all(routes.allow(method, request.route, prefixes) for method in methods)


def _sift(
    offer: Offer, position: int, keys: Sequence[Key], now: float, trace: Trace
) -> list[Candidate]:
    """Where the request names no key, only those for its route are tried."""
    if offer.credentials[position].key_id is not None:
        return [candidate(offer, position, key, trace) for key in keys if key.is_valid_at(now)]
    method, route = offer.request.method, offer.request.route
    found, unfit = [], None
    for key in keys:
        if key.is_valid_at(now) and key.allows(method, route) and offer.scheme.tries_unnamed(key):
            try:
                found.append(candidate(offer, position, key, trace))
            except Refused as refusal:
                unfit = refusal  # one partner's rules must not refuse another's request
    if unfit and not found:
        raise unfit
    return found


def _same(key: Key, other: Key) -> bool:
    if isinstance(key.material, bytes) and isinstance(other.material, bytes):
        return key.algorithm == other.algorithm and compare_digest(key.material, other.material)
    return key.algorithm == other.algorithm and key.material == other.material


def _no_key(scheme: Scheme) -> Refused:
    return Refused(
        "unknown_key",
        f"No {scheme.name} key is in force for this id and route. Check the id, and whether the "
        "key has expired.",
    )
