"""Verifying one message with no middleware."""

import threading
import time
from collections.abc import Callable
from functools import cache

from sigguard.adapters.blocking import BlockingPorts, WholeBody
from sigguard.caller import Caller
from sigguard.config.key_stores import KeyStore
from sigguard.config.settings import Settings, loaded
from sigguard.config.startup import require_keys
from sigguard.coroutines import run_blocking
from sigguard.guard import Guard
from sigguard.messages.http import HeaderSource, Request
from sigguard.replay.claims import ReplayStore
from sigguard.replay.locations import Location, open_store

_environment = cache(Settings.from_env)
# Each call must find the claims of the calls before it, even with new settings or a new clock.
_stores: dict[Location, tuple[ReplayStore, list[Callable[[], float]]]] = {}
_stores_lock = threading.Lock()


def verify(
    method: str,
    url: str,
    headers: HeaderSource = (),
    body: bytes = b"",
    *,
    settings: Settings | None = None,
    key_store: KeyStore | None = None,
    replay_store: ReplayStore | None = None,
    clock: Callable[[], float] = time.time,
) -> Caller:
    """Run every check on one request, and return its caller or raise `Refused`.

    `url` is as the client sent it, whole or from the path on. This always enforces: exempt
    routes and report mode are the middleware's. Read values from `caller.params`.
    """
    settings = settings or _environment()
    if key_store is None:
        require_keys(settings)
    if replay_store is None:
        replay_store = _shared_store(loaded(settings).replay, clock)
    request = place(Request.from_url(method, url, headers), settings)
    guard = Guard(settings, BlockingPorts(settings, key_store, replay_store), clock)
    attempt = run_blocking(guard.decide(request, WholeBody(body, settings.max_body)))
    if attempt.refusal:
        raise attempt.refusal
    assert attempt.caller
    return attempt.caller


def _shared_store(location: Location, clock: Callable[[], float]) -> ReplayStore:
    if location not in _stores:
        with _stores_lock:
            latest = [clock]
            if location not in _stores:
                _stores[location] = open_store(location, lambda: latest[0]()), latest
    store, latest_clock = _stores[location]
    latest_clock[0] = clock
    return store


def place(request: Request, settings: Settings) -> Request:
    """Apply the settings to a request captured on either side of a prefix-stripping proxy."""
    prefix = settings.path_prefix
    if prefix and f"{request.path}/".startswith(f"{prefix}/"):
        request.route = Request.from_url("GET", request.path[len(prefix) :] or "/").route
    else:
        request.path = prefix + request.path
    request.origin = settings.public_origin or request.origin
    request.max_body = settings.max_body
    return request
