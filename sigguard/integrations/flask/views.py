"""Marking Flask's views, and finding their marks."""

import inspect
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any, TypeVar, overload
from weakref import WeakKeyDictionary

from flask import Flask, current_app, request
from werkzeug.datastructures import Headers
from werkzeug.routing import Rule
from werkzeug.wrappers import Response as FlaskResponse

from sigguard.caller import find_caller
from sigguard.integrations import marking
from sigguard.integrations.listing import ANY_METHOD, AppRoute
from sigguard.integrations.marking import Names, make_mark, own_check
from sigguard.messages.http import Response
from sigguard.pipeline.marks import Mark

V = TypeVar("V", bound=Callable[..., Any])

# A route decorator registers the function that it is given, so a mark above it is never called.
# The function is therefore tagged here too, where no other decorator copies the tag outward.
_tags: WeakKeyDictionary[Any, set[Mark]] = WeakKeyDictionary()


@overload
def signature_required(view: V, /) -> V: ...
@overload
def signature_required(*, schemes: Names = None, key_ids: Names = None) -> Callable[[V], V]: ...
def signature_required(view: Any = None, /, *, schemes: Names = None, key_ids: Names = None) -> Any:
    """Mark a view function, a view class or one of its methods as needing a verified caller.

    `schemes` and `key_ids` narrow down who may call. Put it below the route decorator: above it,
    the mark cannot protect a view whose app has no `SigGuard`.
    """
    decorate = partial(_marked, mark=make_mark(schemes, key_ids))
    return decorate if view is None else decorate(view)


def _marked(view: Any, mark: Mark) -> Any:
    result = marking.marked(view, mark, _refusal, inspect.iscoroutinefunction)
    for function in _taggable(view):
        _tags.setdefault(function, set()).add(mark)
    _marks_of.cache_clear()
    return result


def _taggable(view: object) -> Iterator[Any]:
    """A function inside a mark's wrapper may serve other routes too, under other marks."""
    for layer in marking.layers(view):
        if inspect.isfunction(layer):
            yield layer
        if marking.is_own_wrapper(layer):
            return


def _refusal(mark: Mark, *_: object) -> FlaskResponse | None:
    refusal = own_check(mark, request.environ, find_caller(request), request.method, request.path)
    return None if refusal is None else to_flask(refusal)


def to_flask(response: Response) -> FlaskResponse:
    made = current_app.response_class(response.body, response.status)
    made.headers = Headers(response.headers)
    return made


def marks_of(app: Flask, rule: Rule | None, method: str) -> tuple[Mark, ...]:
    # Flask answers such an OPTIONS itself, as a CORS preflight needs, and the view does not run.
    if rule is None or (method == "OPTIONS" and getattr(rule, "provide_automatic_options", False)):
        return ()
    return _marks_of(app.view_functions.get(rule.endpoint), method)


@lru_cache(maxsize=4096)
def _marks_of(view: object, method: str) -> tuple[Mark, ...]:
    tagged = [mark for function in _taggable(view) for mark in _tags.get(function, ())]
    return tuple(dict.fromkeys([*marking.marks_on(view, method), *tagged]))


def app_routes(app: Flask) -> list[AppRoute]:
    """The HEAD and OPTIONS that Flask adds are left out, as they would hide what matters."""
    routes = []
    for rule in app.url_map.iter_rules():
        methods = set(rule.methods or [ANY_METHOD])
        if "GET" in methods:
            methods.discard("HEAD")
        if getattr(rule, "provide_automatic_options", False):
            methods.discard("OPTIONS")
        routes += [AppRoute(method, rule.rule, marks_of(app, rule, method)) for method in methods]
    return routes
