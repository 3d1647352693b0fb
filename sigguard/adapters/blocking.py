"""Ports that block, for WSGI and for callers with no server."""

import inspect
from collections.abc import Callable
from typing import Any

from sigguard.adapters.stores import StorePorts
from sigguard.config.key_stores import KeyStore
from sigguard.config.settings import Settings
from sigguard.errors import ConfigError
from sigguard.messages.limits import check_body_size
from sigguard.replay.claims import ReplayStore


class BlockingPorts(StorePorts):
    def __init__(
        self, settings: Settings, key_store: KeyStore | None, replay_store: ReplayStore
    ) -> None:
        methods = [
            getattr(replay_store, name, None) for name in ("claim", "release", "begin", "finish")
        ]
        methods.append(key_store and key_store.get)
        if any(map(inspect.iscoroutinefunction, methods)):
            raise ConfigError("An async store works only under ASGI. Give it plain methods.")
        super().__init__(settings, key_store, replay_store)

    async def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)


class WholeBody:
    """A body that is already in hand."""

    def __init__(self, body: bytes, limit: int) -> None:
        self._body, self._limit = body, limit

    async def read(self) -> bytes:
        check_body_size(len(self._body), self._limit)
        return self._body

    async def is_empty(self) -> bool:
        return not self._body
