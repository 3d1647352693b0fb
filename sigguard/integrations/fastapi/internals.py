"""All that touches FastAPI's and Starlette's private names. If one changes, this fails closed."""

from collections.abc import Iterator, Sequence
from typing import Any

import fastapi.routing
from starlette.types import Scope

from sigguard.errors import ConfigError

# Before FastAPI had this, it copied an included router's routes into the app.
_open_up = getattr(fastapi.routing, "iter_route_contexts", None)
KEEPS_ROUTERS = _open_up is not None


def flattened(route: Any, lists: list[Sequence[Any]]) -> Iterator[tuple[Any, Any, list[Any]]]:
    """Yield each route that an item of `router.routes` stands for.

    That is the route as it matches, the route as it was declared, and the dependencies of the
    routers between the two. `lists` gains the list of routes of each of those routers.
    """
    if _open_up is None:
        yield route, route, []
        return
    declared = _declared(route, [], lists)
    for context in _open_up([route]):
        for original, dependencies in declared:
            if original is context.original_route:
                yield context, original, dependencies
                break
        else:
            raise ConfigError(
                f"sigguard cannot read the included routers of FastAPI {fastapi.__version__}. "
                "Upgrade sigguard, or use sigguard.asgi.SigGuardMiddleware."
            )
    for _ in declared:  # let it reach the routers that are still empty
        pass


def _declared(
    route: Any, dependencies: list[Any], lists: list[Sequence[Any]]
) -> Iterator[tuple[Any, list[Any]]]:
    router = getattr(route, "original_router", None)
    added = getattr(getattr(route, "include_context", None), "dependencies", None)
    if router is None or added is None:
        yield route, dependencies
        return
    lists.append(router.routes)
    for each in router.routes:
        yield from _declared(each, [*dependencies, *added, *router.dependencies], lists)


def add_exception_handler(scope: Scope, error_class: type[Exception], handler: Any) -> None:
    """Add it to the app that is handling this request, which may be one that we cannot see."""
    match scope.get("starlette.exception_handlers"):
        case (dict() as by_class, _):
            by_class[error_class] = handler
