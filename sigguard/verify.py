"""Verifying one message with no middleware."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

from sigguard._util.concurrency import run_blocking
from sigguard.adapters.incoming import as_received
from sigguard.adapters.ports import BlockingPorts, WholeBody
from sigguard.caller import Caller
from sigguard.config.key_stores import KeyStore
from sigguard.config.settings import Settings, loaded
from sigguard.config.startup import require_keys
from sigguard.errors import Refused
from sigguard.messages.http import HeaderSource, Request
from sigguard.pipeline.checkpoints import EventOutcome
from sigguard.pipeline.checks import Checks
from sigguard.pipeline.replay import Once
from sigguard.pipeline.results import Accepted, Diagnostics, NotSigned
from sigguard.replay.claims import ReplayStore
from sigguard.replay.events import Delivery
from sigguard.replay.locations import Location, open_store
from sigguard.reporting.log import Log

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

    This never hears how an event ends, so a key with `on_repeat = "once"` raises `ConfigError`.
    Use `verify_event` for those.
    """
    message = method, url, headers, body
    accepted, _ = _check(message, settings, key_store, replay_store, clock, "raise")
    return accepted.caller


@dataclass
class VerifiedEvent:
    """What `verify_event` gives."""

    caller: Caller
    is_done: bool = False

    def done(self) -> None:
        """Say that the event's work has been committed."""
        self.is_done = True


@contextmanager
def verify_event(
    method: str,
    url: str,
    headers: HeaderSource = (),
    body: bytes = b"",
    *,
    settings: Settings | None = None,
    key_store: KeyStore | None = None,
    replay_store: ReplayStore | None = None,
    clock: Callable[[], float] = time.time,
) -> Iterator[VerifiedEvent]:
    """Like `verify`, for a provider's event, which is handled in a `with` block.

    The event counts as handled only if the block calls `done()`, and raises nothing afterwards.
    From then on a copy raises `Refused`, with the reason `duplicate` and the status 200.
    """
    message = method, url, headers, body
    accepted, ports = _check(message, settings, key_store, replay_store, clock, "enforce")
    event = VerifiedEvent(accepted.caller)
    succeeded = False
    try:
        yield event
        succeeded = event.is_done
    finally:
        if isinstance(accepted.record, Delivery):
            outcome = EventOutcome(accepted.record, accepted.signed, ports)
            run_blocking(outcome.judge(outcome.add_checkpoint(), succeeded=succeeded))


def _check(
    message: tuple[str, str, HeaderSource, bytes],
    settings: Settings | None,
    key_store: KeyStore | None,
    replay_store: ReplayStore | None,
    clock: Callable[[], float],
    once: Once,
) -> tuple[Accepted, BlockingPorts]:
    """Run every check and log the decision. Raise `Refused` unless the message is accepted."""
    method, url, headers, body = message
    settings = settings or _environment()
    if key_store is None:
        require_keys(settings)
    if replay_store is None:
        replay_store = _shared_store(loaded(settings).replay, clock)
    head = as_received(Request.from_url(method, url, headers), settings)
    ports = BlockingPorts(settings, key_store, replay_store, clock, Log(settings))
    checks = Checks(settings, ports, clock, once=once)
    diagnostics = Diagnostics(head, clock())
    is_plain = bool(settings.require_https) and url.lower().startswith(("http:", "ws:"))
    whole = WholeBody(head, body)
    verdict = run_blocking(checks.run(head, whole, (), diagnostics, is_plain_http=is_plain))
    if isinstance(verdict, NotSigned):
        verdict = verdict.refusal
    ports.log.record(verdict, diagnostics)
    if isinstance(verdict, Refused):
        raise verdict
    return verdict, ports


def _shared_store(location: Location, clock: Callable[[], float]) -> ReplayStore:
    """Return this process's one store for a location, which then runs on this clock."""
    if location not in _stores:
        with _stores_lock:
            latest = [clock]
            if location not in _stores:
                _stores[location] = open_store(location, lambda: latest[0]()), latest
    store, latest_clock = _stores[location]
    latest_clock[0] = clock
    return store
