"""Building the gate, as both middlewares and every integration do."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Generic, TypeVar

from sigguard.adapters.stores import StorePorts, event_store
from sigguard.adapters.wrapped_apps import AppPrefixes
from sigguard.config.key_stores import KeyStore
from sigguard.config.settings import Settings, loaded
from sigguard.config.startup import require_keys, startup_warnings
from sigguard.errors import ConfigError
from sigguard.pipeline.gate import Gate
from sigguard.replay.claims import ReplayStore
from sigguard.replay.locations import open_store

logger = logging.getLogger("sigguard")

P = TypeVar("P", bound=StorePorts)


@dataclass(frozen=True, repr=False)
class Started(Generic[P]):
    """One guard, ready to serve."""

    settings: Settings
    ports: P
    gate: Gate
    sees_marks: bool


def start(
    ports_class: type[P],
    app: object,
    settings: Settings | None,
    key_store: KeyStore | None,
    replay_store: ReplayStore | None,
    clock: Callable[[], float],
    *,
    sees_marks: bool = False,
) -> Started[P]:
    """Check all that can be checked, open the store, and log what the operator should know."""
    own_keys, own_replay_store = key_store is not None, replay_store is not None
    with _failure_logged():
        settings = settings or Settings.from_env()
        if not own_keys:
            require_keys(settings)
        if replay_store is None:
            replay_store = open_store(loaded(settings).replay, clock)
        elif not own_keys and any(
            k.on_repeat == "once" for k in loaded(settings).keys.keyring.keys
        ):
            event_store(replay_store)
        ports = ports_class(settings, key_store, replay_store)
        gate = Gate(settings, ports, clock, app_prefixes=AppPrefixes(app), sees_marks=sees_marks)
    for text in startup_warnings(settings, own_keys=own_keys, own_replay_store=own_replay_store):
        logger.warning("%s", text)
    return Started(settings, ports, gate, sees_marks)


@contextmanager
def _failure_logged() -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        logger.error("sigguard cannot start: %s", error)
        raise
