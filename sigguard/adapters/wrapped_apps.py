"""Looking inside middleware for the apps that it wraps, and for what they take off a path."""

import gc
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from types import FunctionType, ModuleType
from typing import Any

from sigguard.routes.matching import Framework

# Where middleware, bound methods, partials and decorators keep what they wrap.
_USUAL_NAMES = (
    "app", "_app", "application", "asgi_app", "other_asgi_app", "inner",
    "__self__", "func", "__wrapped__",
)  # fmt: skip
_MOST_OBJECTS = 20_000

# An integration that has been imported may add a search for marks that would never run behind the
# plain ASGI middleware. It gets the wrapped app, and returns a sentence for each.
mark_searches: list[Callable[[object], list[str]]] = []


def routed_apps(app: object) -> list[Any]:
    """Return the outermost apps or routers, in or under this one, that have a list of routes."""
    return [each for each in walk(app, _until_routes) if _routes_of(each) is not None]


def hidden_apps(app: object, classes: tuple[type, ...]) -> list[Any]:
    """Return the outermost objects of these classes that an app refers to, however indirectly."""

    def inside(holder: Any) -> Iterable[object]:
        cls = type(holder)
        if issubclass(cls, (*classes, ModuleType, type)):
            return ()
        if cls is FunctionType:
            named = map(holder.__globals__.get, holder.__code__.co_names)
            return [*named, *closed_over(holder), holder.__defaults__, holder.__kwdefaults__]
        held = [*gc.get_referents(holder), vars(cls).get("__call__")]
        return filter(gc.is_tracked, held)

    return [each for each in walk(app, inside) if issubclass(type(each), classes)]


def extend_class(app: object, **members: object) -> None:
    """Give this one app a subclass of its own, with these members.

    That is the only way to wrap its `__call__`, which lies outside all middleware that it is given.
    """
    cls = type(app)
    members |= {"__module__": cls.__module__, "__slots__": ()}
    app.__class__ = type(cls)(cls.__name__, (cls,), members)  # type: ignore[misc]


class WrappedApp(Framework):
    """The `Framework` of the app behind a guard: what that may do to a path after us."""

    def __init__(self, app: object) -> None:
        self._app = app

    @cached_property
    def _apps(self) -> list[Any]:
        """Return the apps behind the guard.

        These are found at the first request, since apps may be mounted until then.
        """
        # Flask's `root_path` is a folder on the disk.
        found = walk(self._app, _through_mounts)
        return [a for a in found if _get(a, "root_path") is not None and not _get(a, "wsgi_app")]

    def adds_format_suffixes(self) -> bool:
        """Whether REST framework's routers may be in use."""
        return "django" in sys.modules

    def prefixes(self) -> list[str]:
        """Return FastAPI's `root_path` and Django's `FORCE_SCRIPT_NAME`, as they are just now."""
        prefixes = [app.root_path for app in self._apps]
        django = sys.modules.get("django.conf")
        if django and django.settings.configured:
            prefixes.append(django.settings.FORCE_SCRIPT_NAME)
        return [each.rstrip("/") for each in prefixes if isinstance(each, str) and each.rstrip("/")]


def walk(app: object, inside: Callable[[Any], Iterable[object]]) -> list[Any]:
    """Return an object and all that `inside` leads to from it, each once."""
    found, seen = [app], {id(app)}
    for each in found:
        for inner in inside(each):
            if id(inner) not in seen and len(found) < _MOST_OBJECTS:
                seen.add(id(inner))
                found.append(inner)
    return found


def _until_routes(app: object) -> Iterator[object]:
    if _routes_of(app) is None:
        yield from _wrapped_by(app)


def _through_mounts(app: object) -> Iterator[object]:
    yield from _wrapped_by(app)
    for route in _routes_of(app) or ():
        if _get(route, "endpoint") is None:
            yield _get(route, "app")


def _wrapped_by(app: object) -> Iterator[object]:
    """Yield whatever a middleware may hold as its inner app."""
    held = [*(_get(app, name) for name in _USUAL_NAMES), *closed_over(app)]
    yield from filter(callable, held)


def closed_over(function: object) -> Iterator[Any]:
    """Yield the values that a function has from the scopes around it."""
    cells = _get(function, "__closure__")
    for cell in cells if isinstance(cells, tuple) else ():
        with suppress(ValueError):  # the cell is empty
            yield cell.cell_contents


def _routes_of(app: object) -> list[object] | None:
    routes = _get(app, "routes")
    return routes if isinstance(routes, list) else None


def _get(owner: object, name: str) -> Any:
    """Return an attribute, or None.

    A proxy, such as Flask's `current_app`, raises its own errors when it stands for nothing.
    """
    try:
        return getattr(owner, name)
    except Exception:
        return None
