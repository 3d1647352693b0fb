"""The middleware for any ASGI app."""

import time
from collections.abc import Callable

from starlette.applications import Starlette
from starlette.middleware.exceptions import ExceptionMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

from sigguard.adapters.asgi import fail_start_up, serve
from sigguard.adapters.guard import Guard
from sigguard.adapters.ports import LoopPorts
from sigguard.adapters.wrapped_apps import hidden_apps, mark_searches
from sigguard.config.key_stores import KeyStore
from sigguard.config.settings import Settings
from sigguard.errors import ConfigError
from sigguard.replay.claims import ReplayStore

__all__ = ["SigGuardMiddleware"]


class SigGuardMiddleware:
    """Verifies each request before the app sees it, and signs the response.

    With no `settings`, it reads the environment. A mistake in them raises `ConfigError`, or under
    Starlette's `add_middleware` fails the server's start-up.
    """

    def __init__(
        self,
        app: ASGIApp,
        settings: Settings | None = None,
        *,
        key_store: KeyStore | None = None,
        replay_store: ReplayStore | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.app = app
        self._has_begun = False
        self._guard: Guard[LoopPorts] | ConfigError
        try:
            self._guard = Guard(LoopPorts, app, settings, key_store, replay_store, clock)
        except ConfigError as error:
            if not _is_inside_starlette(app):
                raise
            self._guard = error

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if not self._has_begun:
            # The app has its routes by now.
            if mistakes := [text for search in mark_searches for text in search(self.app)]:
                self._guard = ConfigError(*mistakes)
            self._has_begun = True
        if isinstance(self._guard, ConfigError):
            await fail_start_up(self._guard, scope, receive, send)
            raise ConfigError(*self._guard.mistakes)
        await serve(self._guard, self.app, scope, receive, send)


def _is_inside_starlette(app: ASGIApp) -> bool:
    """Whether this is the inner part of a Starlette app's stack, as `add_middleware` gives it.

    Starlette builds that while it handles its first event. A server takes an exception at that
    point for an app with no lifespan, and starts serving errors. Only a failed lifespan stops it.
    """
    found = hidden_apps(app, (ExceptionMiddleware, Starlette))
    return any(isinstance(each, ExceptionMiddleware) for each in found)
