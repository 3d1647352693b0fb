"""An app's routes with their marks, and which of them a request will reach."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from fastapi import APIRouter, FastAPI, Response
from fastapi.routing import APIRoute
from starlette.routing import Host, Match, Mount
from starlette.types import Scope

from sigguard.adapters.asgi import route_of
from sigguard.adapters.wrapped_apps import routed_apps
from sigguard.integrations.fastapi.annotations import refuse_lost_marks, refuse_marks_in_signature
from sigguard.integrations.fastapi.dependency import MarkDependency
from sigguard.integrations.fastapi.internals import cannot_read, dependency_tree, flattened
from sigguard.integrations.listing import ANY_METHOD, AppRoute
from sigguard.pipeline.marks import Mark
from sigguard.routes.matching import other_spelling


@dataclass(frozen=True)
class Entry:
    """One route, with its marks."""

    route: Any
    pattern: re.Pattern[str] | None
    marks: tuple[Mark, ...]
    inner: "RouteTable | None"  # the routes of a mounted app

    def match(self, scope: Scope, path: str) -> Scope | None:
        """Return what the router would add to the scope, if the request matches in full."""
        if self.pattern and not self.pattern.match(path):  # far cheaper than `matches`
            return None
        match, added = self.route.matches(scope)
        return added if match is Match.FULL else None


class RouteTable:
    """An app's routes in the router's own order, as they were when this was built."""

    def __init__(self, app: Any, inherited: Sequence[Mark] = (), outer: Sequence[Any] = ()) -> None:
        """`outer` are the apps in which this one is mounted, and `inherited` their marks."""
        self._nesting = [*outer, app]
        self.app = app
        self.entries: list[Entry] = []
        router = getattr(app, "router", app)
        self._routers: list[Any] = [router]
        own = _marks_in(getattr(router, "dependencies", ()))
        for item in router.routes:
            for route, declared, dependencies in flattened(item, self._routers):
                # FastAPI runs a router's dependencies for neither mounts nor plain routes, nor for
                # operations that were there before the dependency.
                marks = [*own, *_marks_in(dependencies)]
                if hasattr(declared, "dependant"):
                    honoured = _marks_under(route.dependant)
                    refuse_lost_marks(route.dependant, honoured)
                    marks += honoured
                elif _is_docs_page(declared):
                    marks = []  # an app's dependencies are not meant for its /docs
                else:
                    refuse_marks_in_signature(getattr(declared, "endpoint", None), ())
                self._add(route, declared, tuple(dict.fromkeys([*inherited, *marks])))
        self._routes_then = self._routes_now()
        self._marked: list[Entry] = [
            each for each in self.entries if each.marks or (each.inner and each.inner._marked)
        ]
        self._prefixes = tuple({_literal_prefix(entry.route) for entry in self._marked})

    def _add(self, route: Any, declared: Any, marks: tuple[Mark, ...]) -> None:
        """Add a route. A mounted app gets a table of its own."""
        inner = None
        apps = routed_apps(route.app) if isinstance(declared, Mount | Host) else []
        # Middleware that chooses among several apps cannot be foreseen.
        if len(apps) == 1 and not any(apps[0] is each for each in self._nesting):
            inner = RouteTable(apps[0], marks, self._nesting)
            self._routers += inner._routers
        self.entries.append(Entry(route, getattr(route, "path_regex", None), marks, inner))

    def is_stale(self) -> bool:
        """Whether a route has been added, removed or replaced."""
        return self._routes_then != self._routes_now()

    def _routes_now(self) -> list[list[Any]]:
        return [list(router.routes) for router in self._routers]

    def marks_for(self, scope: Scope) -> Sequence[Mark]:
        """Return the marks of the route that the request will reach.

        Try the marked routes first, so that other requests pay for no more than those.
        """
        path = route_of(scope)
        if not (path.startswith(self._prefixes) and self._first(self._marked, scope, path)):
            return ()
        # An earlier route may take the request, as /orders/new does from /orders/{id}.
        found = self._first(self.entries, scope, path)
        assert found
        entry, added = found
        if entry.inner is None or has_own_guard(entry.inner.app):
            return entry.marks
        inner_scope = {**scope, **added}
        root = getattr(entry.inner.app, "root_path", "")
        if root:
            inner_scope["root_path"] = root
        return entry.inner.marks_for(inner_scope) or entry.marks

    def redirects_to_a_mark(self, scope: Scope) -> bool:
        """Whether the request misses a marked route by its final slash alone."""
        path = route_of(scope)
        if not path.startswith(self._prefixes):
            return False
        has_marks = self.marks_for({**scope, "path": other_spelling(scope["path"])})
        return bool(has_marks) and self._route_for(scope) is None

    def name_route(self, scope: Scope) -> None:
        """Put the route into the scope of a request that the router will not see.

        Metrics and tracing read this, and so count a refusal under its route.
        """
        route = self._route_for(scope)
        if route:
            scope["route"] = route

    def _route_for(self, scope: Scope) -> Any:
        """Return the route that takes the request, also inside a mounted app, or None."""
        found = self._first(self.entries, scope, route_of(scope))
        if found is None:
            return None
        entry, added = found
        return entry.inner._route_for({**scope, **added}) if entry.inner else entry.route

    @staticmethod
    def _first(entries: list[Entry], scope: Scope, path: str) -> tuple[Entry, Scope] | None:
        """Return the first entry that matches, with what the router would add to the scope."""
        for entry in entries:
            added = entry.match(scope, path)
            if added is not None:
                return entry, added
        return None

    def routes(self, front: str = "") -> Iterator[AppRoute]:
        """Yield each route for listing, with `front` before its path."""
        for entry in self.entries:
            path = front + (getattr(entry.route, "path", None) or "")
            if entry.inner:
                yield from entry.inner.routes(path)
            elif getattr(entry.route, "endpoint", None) is None:
                yield AppRoute(ANY_METHOD, f"{path}/{{rest:path}}", entry.marks)
            else:
                for method in getattr(entry.route, "methods", None) or [ANY_METHOD]:
                    yield AppRoute(method, path, entry.marks)

    def unmarked_plain_paths(self) -> list[str]:
        """Return the paths of routes such as `add_route` makes, which have no dependencies."""
        routes = (each.route for each in self.entries if not each.marks)
        plain = (r for r in routes if getattr(r, "endpoint", None) and not hasattr(r, "dependant"))
        return [route.path for route in plain if not _is_docs_page(route)]

    def apps(self, front: str = "") -> Iterator[tuple[str, "RouteTable"]]:
        """Yield this table, and those of mounted apps that have no guard of their own."""
        yield front, self
        for entry in self.entries:
            if entry.inner and not has_own_guard(entry.inner.app):
                yield from entry.inner.apps(front + (getattr(entry.route, "path", None) or ""))


def has_own_guard(app: Any) -> bool:
    """Whether `SigGuard` has been called for this app."""
    return hasattr(getattr(app, "state", None), "sigguard")


def _is_docs_page(route: Any) -> bool:
    return getattr(getattr(route, "endpoint", None), "__module__", "") == FastAPI.__module__


def _literal_prefix(route: Any) -> str:
    """Return what every path of the route starts with, unless its pattern has been replaced."""
    pattern = getattr(route, "path_regex", None)
    if pattern is None or pattern.flags != re.UNICODE:
        return ""
    prefix: str = route.path.partition("{")[0].rstrip("/")
    return prefix if pattern.pattern.startswith(f"^{re.escape(prefix)}") else ""


def _marks_in(dependencies: Sequence[Any]) -> list[Mark]:
    """Return the marks in a `dependencies` list, at any depth."""
    if not dependencies:
        return []
    return _marks_under(APIRoute("/", lambda: None, dependencies=dependencies).dependant)


def _marks_under(dependant: Any) -> list[Mark]:
    """Return the marks among an operation's dependencies, at any depth."""
    calls = (each.call for each in dependency_tree(dependant))
    return [call.mark for call in calls if isinstance(call, MarkDependency)]


def prove() -> None:
    """Raise `ConfigError` unless a router's mark is found for each kind of route."""
    mark = Mark()
    router = APIRouter(dependencies=[MarkDependency(mark)])
    router.add_api_route("/operation", lambda: None)
    router.add_route("/plain", lambda request: Response())
    try:
        table = RouteTable(router)
        scopes = ({"type": "http", "method": "GET", "path": p} for p in ("/operation", "/plain"))
        is_found = all(table.marks_for(scope) == (mark,) for scope in scopes)
    except (AttributeError, TypeError):
        is_found = False
    if not is_found:
        raise cannot_read("dependencies")
