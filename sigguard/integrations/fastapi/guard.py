"""Putting the guard into a FastAPI app."""

import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from fastapi import FastAPI
from starlette.middleware import Middleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sigguard.adapters.asgi import fail_start_up, route_of, serve, serve_outermost
from sigguard.adapters.guard import Guard
from sigguard.adapters.ports import LoopPorts
from sigguard.adapters.wrapped_apps import extend_class
from sigguard.config.key_stores import KeyStore
from sigguard.config.settings import Settings, loaded
from sigguard.errors import ConfigError
from sigguard.integrations.fastapi import internals
from sigguard.integrations.fastapi.openapi import add_security
from sigguard.integrations.fastapi.routing import RouteTable, has_own_guard, prove
from sigguard.integrations.listing import log_mismatches
from sigguard.replay.claims import ReplayStore
from sigguard.reporting.log import log_wrong_slash

logger = logging.getLogger("sigguard")


class SigGuard:
    """Guards a FastAPI app. Routes and middleware may be added before or after.

    With no `settings`, it reads the environment. A mistake in them raises `ConfigError`.
    """

    def __init__(
        self,
        app: FastAPI,
        settings: Settings | None = None,
        *,
        key_store: KeyStore | None = None,
        replay_store: ReplayStore | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        if not isinstance(app, FastAPI):
            raise ConfigError("Write SigGuard(app), with the FastAPI app itself.")
        if app.middleware_stack is not None:
            raise ConfigError("The app has already started. Call SigGuard(app) where it is made.")
        if has_own_guard(app):
            raise ConfigError("This app already has a SigGuard. Remove one of the two.")
        prove()
        self._app, self._has_key_store = app, key_store is not None
        self._guard = Guard(
            LoopPorts, app, settings, key_store, replay_store, clock, sees_marks=True
        )
        self._table: RouteTable | None = None
        app.state.sigguard = self
        # Innermost, so that CORS, compression and metrics treat a refusal as any response.
        app.user_middleware.append(Middleware(SigGuardLayer, self))
        self._has_layer = False
        self._wrap(app)
        self._describe_in_openapi(app)

    def _wrap(self, app: FastAPI) -> None:
        """Have responses judged as they leave the app, since its middleware may still commit."""
        cls, limit = type(app), self._guard.settings.max_response

        async def call(itself: FastAPI, scope: Scope, receive: Receive, send: Send) -> None:
            if not self._has_layer:
                await _or_fail_start_up(self._require_layer, scope, receive, send)
            await serve_outermost(partial(cls.__call__, itself), limit, scope, receive, send)

        extend_class(app, __call__=call)

    def _require_layer(self) -> None:
        """Raise `ConfigError` unless our middleware is in the app's stack."""
        internals.build_middleware(self._app)
        if not self._has_layer:
            raise ConfigError(
                "SigGuard's middleware is not in the app. If the app's list of middleware is "
                "replaced, call SigGuard(app) after that."
            )

    def _routes(self) -> RouteTable:
        """Return the route table, built afresh if the routes have changed."""
        if self._table is None or self._table.is_stale():
            self._table = RouteTable(self._app)
        return self._table

    def _begin(self) -> None:
        """Report mistakes in the routes, and add our part to the OpenAPI document.

        The app has its routes by now, and its own `openapi` method if it wants one.
        """
        table, settings = self._routes(), self._guard.settings
        log_mismatches(list(table.routes()), settings, self._app.root_path)
        for _, each in table.apps():
            paths = [] if internals.KEEPS_ROUTERS else each.unmarked_plain_paths()
            if paths and (settings.protect or settings.exempt):
                logger.warning(
                    "This FastAPI does not pass a router's mark on to %s. If it should be "
                    "guarded, name it in SIGGUARD_PROTECT, or upgrade FastAPI.",
                    ", ".join(paths),
                )
            if isinstance(each.app, FastAPI):
                self._describe_in_openapi(each.app)

    def _describe_in_openapi(self, app: Any) -> None:
        if getattr(app.openapi, "func", None) != self._openapi:
            app.openapi = partial(self._openapi, app, app.openapi)

    def _openapi(self, app: FastAPI, make: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        document, settings = make(), self._guard.settings
        config = loaded(settings)
        in_use = config.schemes.values() if self._has_key_store else config.keys.schemes_in_use
        schemes = {scheme.name: scheme for scheme in in_use}
        for front, table in self._routes().apps():
            if table.app is app:
                add_security(document, table.routes(front), front, settings, schemes)
        return document


class SigGuardLayer:
    """The middleware that `SigGuard` adds."""

    def __init__(self, app: ASGIApp, owner: SigGuard) -> None:
        self.app = app
        self._owner = owner
        self._has_begun = False
        owner._has_layer = True

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        owner = self._owner
        if scope["type"] == "lifespan":
            await _or_fail_start_up(owner._routes, scope, receive, send)
            send = partial(self._begin_at_start_up, send)
        if scope["type"] not in ("http", "websocket"):
            return await serve(owner._guard, self.app, scope, receive, send)
        self._begin()
        table = owner._routes()
        marks = table.marks_for(scope)
        if not marks and owner._guard.settings.protect and table.redirects_to_a_mark(scope):
            log_wrong_slash(scope.get("method", "GET"), route_of(scope))
        return await serve(owner._guard, self.app, scope, receive, send, marks, table.name_route)

    async def _begin_at_start_up(self, send: Send, message: Message) -> None:
        """Pass a lifespan message on, and look at the routes when start-up is complete.

        The app's own lifespan may add routes until then.
        """
        if message["type"] == "lifespan.startup.complete":
            self._begin()
        await send(message)

    def _begin(self) -> None:
        if not self._has_begun:
            self._owner._begin()
            self._has_begun = True


async def _or_fail_start_up(
    step: Callable[[], object], scope: Scope, receive: Receive, send: Send
) -> None:
    """Run a step of start-up, and tell the server if it finds a mistake."""
    try:
        step()
    except ConfigError as error:
        await fail_start_up(error, scope, receive, send)
        raise
