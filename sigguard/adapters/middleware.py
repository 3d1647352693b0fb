"""The construction that both middlewares share."""

import logging
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from sigguard.adapters.stores import StorePorts
from sigguard.config.key_stores import KeyStore
from sigguard.config.settings import Settings, loaded
from sigguard.config.startup import require_keys, startup_warnings
from sigguard.errors import ConfigError
from sigguard.pipeline.gate import Gate
from sigguard.replay.claims import ReplayStore
from sigguard.replay.locations import open_store

logger = logging.getLogger("sigguard")

App = TypeVar("App")
P = TypeVar("P", bound=StorePorts)


class Middleware(Generic[App, P]):
    _ports_class: type[P]

    def __init__(
        self,
        app: App,
        settings: Settings | None = None,
        *,
        key_store: KeyStore | None = None,
        replay_store: ReplayStore | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        own_keys, own_replay_store = key_store is not None, replay_store is not None
        try:
            settings = settings or Settings.from_env()
            if key_store is None:
                require_keys(settings)
            if replay_store is None:
                replay_store = open_store(loaded(settings).replay, clock)
            self._ports = self._ports_class(settings, key_store, replay_store)
        except ConfigError as error:
            logger.error("sigguard cannot start: %s", error)
            raise
        for text in startup_warnings(
            settings, own_keys=own_keys, own_replay_store=own_replay_store
        ):
            logger.warning("%s", text)
        self.app = app
        self._settings = settings
        self._gate = Gate(settings, self._ports, clock)
