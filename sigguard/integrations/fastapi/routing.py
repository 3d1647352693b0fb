"""An app's routes with their marks, and which of them a request will reach."""

import inspect
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from fastapi import APIRouter, FastAPI, Response
from fastapi.routing import APIRoute
from starlette.routing import Host, Match, Mount, Router
from starlette.types import Scope

from sigguard.adapters.asgi import route_of
from sigguard.adapters.wrapped_apps import hidden_apps, mark_searches, routed_apps
from sigguard.integrations.fastapi.dependency import MarkDependency, lost_marks, lost_marks_in
from sigguard.integrations.fastapi.internals import cannot_read, dependency_tree, flattened
from sigguard.integrations.listing import ANY_METHOD, AppRoute
from sigguard.pipeline.marks import Mark


@dataclass(frozen=True)
class Entry:
    """One route, with its marks."""

    route: Any
    path: str
    pattern: re.Pattern[str] | None
    marks: tuple[Mark, ...]
    is_self_guarding: bool  # whether FastAPI itself calls all of them
    inner: "RouteTable | None"  # the routes of a mounted app

    @cached_property
    def prefix(self) -> str:
        """What every path of the route starts with, unless its pattern has been replaced."""
        if self.pattern is None or self.pattern.flags != re.UNICODE:
            return ""
        prefix = self.path.partition("{")[0].rstrip("/")
        return prefix if self.pattern.pattern.startswith(f"^{re.escape(prefix)}") else ""


class RouteTable:
    """An app's routes in the router's own order, as they were when this was built."""

    def __init__(self, app: Any, inherited: Sequence[Mark] = (), outer: Sequence[Any] = ()) -> None:
        """`outer` are the apps in which this one is mounted, and `inherited` their marks."""
        self._nesting = [*outer, app]
        self.app = app
        self.mistakes: list[str] = []  # a sentence for each mark that would never run
        router = getattr(app, "router", app)
        self._routers: list[Any] = [router]
        own = self._marks_in(getattr(router, "dependencies", ()))
        self.entries = [
            self._entry(route, declared, inherited, [*own, *self._marks_in(dependencies)])
            for item in router.routes
            for route, declared, dependencies in flattened(item, self._routers)
        ]
        self._routes_then = [list(each.routes) for each in self._routers]
        self._prefixes = {entry.prefix for entry in self.entries}
        self._prefix_lengths = sorted({*map(len, self._prefixes)}, reverse=True)
        self._under = cache(lambda front: [e for e in self.entries if front.startswith(e.prefix)])
        self._marked_prefixes: tuple[str, ...] = tuple(
            entry.prefix
            for entry in self.entries
            if entry.marks or (entry.inner and entry.inner._marked_prefixes)
        )

    def _entry(
        self, route: Any, declared: Any, inherited: Sequence[Mark], marks: list[Mark]
    ) -> Entry:
        """Return a route's entry, and note its mistakes. `marks` are those of its routers.

        FastAPI runs a router's dependencies for neither mounts nor plain routes, nor for operations
        that were there before the dependency.
        """
        path, called = getattr(route, "path", None) or "", []
        if hasattr(declared, "dependant"):
            called = self._marks_under(route.dependant)
        elif _is_docs_page(declared):
            marks = []  # an app's dependencies are not meant for its /docs
        else:
            for function in _functions_of(getattr(declared, "endpoint", None)):
                self.mistakes += lost_marks_in(function, [*inherited, *marks])
        every = tuple(dict.fromkeys([*inherited, *marks, *called]))
        if any(mark.inbox and mark not in called for mark in every):
            self.mistakes.append(
                f"FastAPI does not run the inbox for {path}. Put that mark on the operation itself."
            )
        if any(mark.inbox for mark in called) and _has_own_handler(declared):
            self.mistakes.append(
                f"The route class of {path} could hide a failure from its inbox. Put that "
                "operation on an APIRouter with no route_class."
            )
        inner = self._mounted(route.app, every) if isinstance(declared, Mount | Host) else None
        pattern = getattr(route, "path_regex", None)
        return Entry(route, path, pattern, every, {*every} <= {*called}, inner)

    def _marks_in(self, dependencies: Sequence[Any]) -> list[Mark]:
        """Return the marks in a `dependencies` list, at any depth."""
        if not dependencies:
            return []
        return self._marks_under(APIRoute("/", lambda: None, dependencies=dependencies).dependant)

    def _marks_under(self, operation: Any) -> list[Mark]:
        """Return the marks among an operation's dependencies, and note those that are lost."""
        calls = (each.call for each in dependency_tree(operation))
        marks = [call.mark for call in calls if isinstance(call, MarkDependency)]
        self.mistakes += lost_marks(operation, marks)
        return marks

    def _mounted(self, app: Any, marks: tuple[Mark, ...]) -> "RouteTable | None":
        """Return the table of a mounted app, or None if it is unknown which app gets a request."""
        apps = routed_apps(app)
        # Middleware that chooses among several apps cannot be foreseen.
        if len(apps) != 1 or any(apps[0] is each for each in self._nesting):
            self.mistakes += uncalled_marks(app, marks, self._nesting)
            return None
        inner = RouteTable(apps[0], marks, self._nesting)
        self._routers += inner._routers
        self.mistakes += inner.mistakes
        return inner

    def is_stale(self) -> bool:
        """Whether a route has been added, removed or replaced."""
        return self._routes_then != [router.routes for router in self._routers]

    def marks_for(self, scope: Scope) -> Sequence[Mark]:
        """Return the marks of the route that the request will reach."""
        path = route_of(scope)
        found = self._first(scope, path) if path.startswith(self._marked_prefixes) else None
        if found is None:
            return ()
        entry, added = found
        if entry.inner is None or has_own_guard(entry.inner.app):
            return entry.marks
        return entry.inner.marks_for(as_routed(entry.inner.app, {**scope, **added})) or entry.marks

    def name_route(self, scope: Scope) -> None:
        """Put the route into the scope of a request that the router will not see.

        Metrics and tracing read this, and so count a refusal under its route.
        """
        table, routed = self, scope
        while found := table._first(routed, route_of(routed)):
            entry, added = found
            if entry.inner is None:
                scope["route"] = entry.route
                return
            table, routed = entry.inner, {**routed, **added}

    def _first(self, scope: Scope, path: str) -> tuple[Entry, Scope] | None:
        """Return the first entry that matches, with what the router would add to the scope.

        A HEAD request that no route takes goes to the route for GET.
        """
        for entry in self._candidates(path):
            if entry.pattern is None or entry.pattern.match(path):  # far cheaper than `matches`
                match, added = entry.route.matches(scope)
                if match is Match.FULL:
                    return entry, added
        if scope.get("method") == "HEAD":
            return self._first({**scope, "method": "GET"}, path)
        return None

    def _candidates(self, path: str) -> Sequence[Entry]:
        """Return the entries whose literal prefix the path starts with."""
        for length in self._prefix_lengths:
            if path[:length] in self._prefixes:
                return self._under(path[:length])
        return ()

    def routes(self, front: str = "") -> Iterator[AppRoute]:
        """Yield each route for listing, with `front` before its path."""
        for entry in self.entries:
            path = front + entry.path
            if entry.inner:
                yield from entry.inner.routes(path)
            elif getattr(entry.route, "endpoint", None) is None:
                yield AppRoute(ANY_METHOD, f"{path}/{{rest:path}}", entry.marks)
            else:
                for method in getattr(entry.route, "methods", None) or [ANY_METHOD]:
                    yield AppRoute(method, path, entry.marks)

    def plain_routes(self, front: str) -> Iterator[AppRoute]:
        """Yield the routes such as `add_route` makes, which have no dependencies."""
        for route in (each.route for each in self.entries):
            is_plain = getattr(route, "endpoint", None) and not hasattr(route, "dependant")
            if is_plain and not _is_docs_page(route):
                methods = {*(getattr(route, "methods", None) or [ANY_METHOD])}
                for method in methods - {"HEAD"} or methods:
                    yield AppRoute(method, front + route.path)

    def apps(self, front: str = "") -> Iterator[tuple[str, "RouteTable"]]:
        """Yield this table, and those of mounted apps that have no guard of their own."""
        yield front, self
        for entry in self.entries:
            if entry.inner and not has_own_guard(entry.inner.app):
                yield from entry.inner.apps(front + entry.path)


class SeesMarks:
    """Middleware that finds the marks of all that lies behind it."""


def uncalled_marks(
    app: object, guarded_by: Sequence[Mark] = (), outer: Sequence[Any] = ()
) -> list[str]:
    """Return a sentence for each mark that nothing would run, in apps where we cannot route.

    Those are the apps that `app` refers to. `guarded_by` are the marks that it has as a whole.
    """
    mistakes = []
    known = [*outer, *(getattr(each, "router", None) for each in outer)]
    for hidden in hidden_apps(app, (FastAPI, Router, SeesMarks)):
        if (
            isinstance(hidden, SeesMarks)
            or has_own_guard(hidden)
            or any(hidden is each for each in known)
        ):
            continue
        table = RouteTable(hidden, (), outer)
        mistakes += table.mistakes
        mistakes += [
            f"FastAPI does not run a router's signature_required for {front}{entry.path}, and "
            "sigguard cannot see which requests go there. Call SigGuard(app) on the FastAPI app "
            "that has this route."
            for front, each in table.apps()
            for entry in each.entries
            if not (entry.is_self_guarding or {*entry.marks} <= {*guarded_by})
        ]
    return list(dict.fromkeys(mistakes))


mark_searches.append(uncalled_marks)


def has_own_guard(app: Any) -> bool:
    """Whether `SigGuard` has been called for this app."""
    return hasattr(getattr(app, "state", None), "sigguard")


def as_routed(app: Any, scope: Scope) -> Scope:
    """Return a copy of the scope, with the `root_path` that this app gives to its router."""
    return {**scope, "root_path": getattr(app, "root_path", "") or scope.get("root_path", "")}


def _functions_of(endpoint: Any) -> list[Any]:
    """Return a plain route's endpoint and, if that is a class, its methods."""
    members = vars(endpoint).values() if isinstance(endpoint, type) else ()
    return [*filter(callable, [endpoint]), *filter(inspect.isfunction, members)]


def _has_own_handler(route: Any) -> bool:
    """Whether its class wraps the operation. No dependency sees an exception that this catches."""
    return type(route).get_route_handler is not APIRoute.get_route_handler


def _is_docs_page(route: Any) -> bool:
    return getattr(getattr(route, "endpoint", None), "__module__", "") == FastAPI.__module__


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
