"""sigguard for FastAPI: `SigGuard(app)`, and `Depends(signature_required())` on an operation."""

import logging
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import deepcopy
from functools import partial
from typing import Any

from fastapi import FastAPI
from starlette.middleware import Middleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sigguard.adapters.asgi import fail_start_up, send_answer, serve, serve_outermost
from sigguard.adapters.guard import Guard
from sigguard.adapters.ports import LoopPorts
from sigguard.adapters.wrapped_apps import extend_class
from sigguard.config.key_stores import KeyStore
from sigguard.config.settings import Settings, loaded
from sigguard.errors import ConfigError, Refused
from sigguard.integrations.fastapi import internals
from sigguard.integrations.fastapi.dependency import signature_required
from sigguard.integrations.fastapi.routing import (
    RouteTable,
    SeesMarks,
    as_routed,
    has_own_guard,
    prove,
)
from sigguard.integrations.listing import (
    AppRoute,
    advise_on_store,
    allowed,
    guarding,
    mismatches,
    names,
)
from sigguard.integrations.marking import marks_made
from sigguard.pipeline.responses import Replaced, plain_response, problem_response
from sigguard.replay.claims import ReplayStore
from sigguard.schemes.base import Scheme

__all__ = ["SigGuard", "signature_required"]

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
        self._has_layer = self._has_begun = False
        self._wrap(app)
        self._describe_in_openapi(app)

    def _wrap(self, app: FastAPI) -> None:
        """Have responses judged as they leave the app, since its middleware may still commit."""
        cls, limit = type(app), self._guard.settings.max_response

        async def call(itself: FastAPI, scope: Scope, receive: Receive, send: Send) -> None:
            if not self._has_layer:
                await _or_fail_start_up(self._require_layer, scope, receive, send)
            check = self._check_for(scope) if "inbox" in marks_made else None
            await serve_outermost(partial(cls.__call__, itself), limit, scope, receive, send, check)

        extend_class(app, __call__=call)

    def _check_for(self, scope: Scope) -> Callable[[int], None] | None:
        """Return the check of a response that the app's middleware gives for an inbox's view.

        Our layer looks the marks up again. Middleware may answer or divert the request before that.
        """
        if scope["type"] != "http":
            return None
        marks = self._routes().marks_for(as_routed(self._app, scope))
        return _refuse_success if any(mark.inbox for mark in marks) else None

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

    def _checked_routes(self, root: str) -> RouteTable:
        """Return the routes, or raise `ConfigError` with each mistake. `root` is their mount."""
        table = self._routes()
        if not self._has_begun:
            self._begin(table, root)
        if table.mistakes:  # in routes that were added since
            raise ConfigError(*dict.fromkeys(table.mistakes))
        return table

    def _begin(self, table: RouteTable, root: str) -> None:
        """Compare the routes with the settings, and add our part to the OpenAPI document.

        The app has its routes by now, and its own `openapi` method if it wants one.
        """
        settings = self._guard.settings
        routes = list(table.routes())
        found = mismatches(routes, settings, self._app.root_path or root)
        found.mistakes += table.mistakes
        for front, each in () if internals.KEEPS_ROUTERS else table.apps():
            for text in _marks_left_behind(list(each.plain_routes(front)), settings):
                found.add_open_route(text, settings)
        found.stop_or_warn()
        advise_on_store(self._guard, routes)
        for _, each in table.apps():
            if isinstance(each.app, FastAPI):
                self._describe_in_openapi(each.app)
        self._has_begun = True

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
                _add_security(document, table.routes(front), front, settings, schemes)
        return document


def _refuse_success(status: int) -> None:
    if 200 <= status < 300:
        logger.error("Middleware answered with success for a view that has an inbox. It gets 503.")
        raise Replaced(problem_response(Refused.unavailable()))


def _marks_left_behind(plain: list[AppRoute], settings: Settings) -> Iterator[str]:
    """Name each plain route whose router may have had a mark, on a FastAPI that forgets routers."""
    for route, guarded in guarding(plain, settings):
        is_at_risk = "narrow" in marks_made or guarded != "yes"
        if is_at_risk and not names((*settings.protect, *settings.exempt), route):
            entries = ", ".join([*settings.protect, route.path]) if settings.protect else "/*"
            yield (
                f"This FastAPI does not pass a router's mark on to {route.path}. Upgrade FastAPI, "
                f'or set SIGGUARD_PROTECT="{entries}" to open it to any key. If it needs no '
                "signature, add it to SIGGUARD_EXEMPT."
            )


class SigGuardLayer(SeesMarks):
    """The middleware that `SigGuard` adds."""

    def __init__(self, app: ASGIApp, owner: SigGuard) -> None:
        self.app = app
        self._owner = owner
        owner._has_layer = True

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        owner = self._owner
        if scope["type"] == "lifespan":
            await _or_fail_start_up(owner._routes, scope, receive, send)
            send = partial(self._begin_at_start_up, send)
        if scope["type"] not in ("http", "websocket"):
            return await serve(owner._guard, self.app, scope, receive, send)
        try:
            table = owner._checked_routes(scope.get("root_path", ""))
        except Exception:  # A mounted app has no start-up to stop.
            # The app's error handler might answer 200, which a provider takes for success.
            await send_answer(scope, receive, send, plain_response(500))
            raise
        marks = table.marks_for(scope)
        return await serve(owner._guard, self.app, scope, receive, send, marks, table.name_route)

    async def _begin_at_start_up(self, send: Send, message: Message) -> None:
        """Pass a lifespan message on, and look at the routes when start-up is complete.

        The app's own lifespan may add routes until then. Starlette takes an exception from here
        for a failed start-up.
        """
        if message["type"] == "lifespan.startup.complete":
            self._owner._checked_routes("")
        await send(message)


async def _or_fail_start_up(
    step: Callable[[], object], scope: Scope, receive: Receive, send: Send
) -> None:
    """Run a step of start-up, and tell the server if it finds a mistake."""
    try:
        step()
    except ConfigError as error:
        await fail_start_up(error, scope, receive, send)
        raise


# The OpenAPI document: which operations need a signature, and how they refuse

_REFUSALS = {
    "400": "The signature's parts, or the body, cannot be read.",
    "401": "The signature is missing, wrong, too old or already used.",
    "403": "The key may not call this operation.",
    "413": "The body is too large.",
    "503": "The server cannot check signatures just now. Try again.",
}
_REASON = {"description": "Why the request was refused.", "schema": {"type": "string"}}
_PROBLEM = {
    "type": "object",
    "description": "Some schemes answer in their own JSON instead.",
    "properties": {
        "title": {"type": "string"},
        "status": {"type": "integer"},
        "reason": {"type": "string"},
        "detail": {"type": "string"},
    },
}


def _add_security(
    document: dict[str, Any],
    routes: Iterable[AppRoute],
    front: str,
    settings: Settings,
    schemes: Mapping[str, Scheme],
) -> None:
    """Change the document in place. Doing so again changes nothing more.

    `front` is where the document's app is mounted, and `schemes` are those that have keys.
    """
    for route, guarded in guarding(list(routes), settings):
        path = re.sub(r":\w+\}", "}", route.path.removeprefix(front))
        operation = document.get("paths", {}).get(path, {}).get(route.method.lower())
        if operation is None or guarded == "no":
            continue
        named, _ = allowed(route.marks)
        usable = {f"sigguard-{n}": s for n, s in schemes.items() if named is None or n in named}
        components = document.setdefault("components", {})
        for name, scheme in usable.items():
            components.setdefault("securitySchemes", {})[name] = _security_scheme(scheme)
        # Each item is one way in, and all that it names is needed.
        ways = operation.get("security") or [{}]
        if usable and not any(name in way for way in ways for name in usable):
            operation["security"] = [{**way, name: []} for way in ways for name in usable]
        for status, description in _REFUSALS.items():
            operation.setdefault("responses", {}).setdefault(
                status, _refusal(description, components, settings)
            )


def _security_scheme(scheme: Scheme) -> dict[str, str]:
    """OpenAPI has no type for a signature. An API key in the signature's place comes nearest."""
    place, name = ("header", scheme.headers[0]) if scheme.headers else ("query", "sign")
    description = f"Sign each request under the {scheme.name} scheme. No fixed value will pass."
    return {"type": "apiKey", "in": place, "name": name, "description": description}


def _refusal(description: str, components: dict[str, Any], settings: Settings) -> dict[str, Any]:
    response = {"description": description, "headers": {"SigGuard-Reason": deepcopy(_REASON)}}
    if settings.on_refusal is None:
        components.setdefault("schemas", {})["SigGuardRefusal"] = deepcopy(_PROBLEM)
        schema = {"$ref": "#/components/schemas/SigGuardRefusal"}
        response["content"] = {"application/problem+json": {"schema": schema}}
    return response
