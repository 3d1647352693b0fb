"""Marking Flask's views, and finding their marks."""

import inspect
import weakref
from collections.abc import Iterator
from types import MethodType
from typing import TYPE_CHECKING, Any

from flask import Flask, current_app, request, request_started
from werkzeug.datastructures import Headers
from werkzeug.exceptions import HTTPException
from werkzeug.routing import Rule
from werkzeug.wrappers import Response as FlaskResponse

from sigguard.adapters.guard import STATE_KEY, entry_of
from sigguard.inbox import call_at_once
from sigguard.integrations import marking
from sigguard.integrations.flask.internals import current_request
from sigguard.integrations.listing import ANY_METHOD, AppRoute
from sigguard.integrations.marking import MarkCache, Marker, own_check
from sigguard.messages.http import Response
from sigguard.pipeline.marks import Mark

if TYPE_CHECKING:
    from sigguard.inbox.sqlalchemy import Inbox

_ROUTED_KEY = "sigguard.routed"
# A route decorator registers the function that it is given, so a mark above it is never called.
# The function is therefore tagged here too, by its id, where no decorator copies the tag outward.
_tags: dict[int, set[Mark]] = {}


def _marked(view: Any, mark: Mark) -> Any:
    """Return the view with the mark on it, and tag the functions inside it."""
    result = _marker.marked(view, mark)
    for function in marking.contents(view):
        # A class is marked in place, and a bound method is made anew at each use.
        if not type(function).__weakrefoffset__ or issubclass(type(function), type | MethodType):
            continue
        if id(function) not in _tags:
            weakref.finalize(function, _tags.pop, id(function), None)
        if mark not in _tags.setdefault(id(function), set()):
            _tags[id(function)].add(mark)
            _marks_of.clear()
    return result


def _tags_of(view: object) -> Iterator[Mark]:
    """Yield the marks with which a routed function has been tagged."""
    for layer in marking.layers(view):
        yield from _tags.get(id(layer), ())
        # The function inside a mark's wrapper may serve other routes too, under other marks.
        if marking.is_own_wrapper(layer):
            return


def _check(mark: Mark, *_: object) -> FlaskResponse | None:
    """Run a mark. Return None to let the function run. Else raise or return its refusal."""
    request = current_request()
    environ = request.environ
    refusal = own_check(mark, environ, request.method, request.path)
    if refusal is None:
        return None
    if STATE_KEY not in environ:
        view = current_app.view_functions.get(request.endpoint or "")
        if _ROUTED_KEY not in environ or mark in marking.marks_on(view, request.method):
            return to_flask(refusal)
    # Flask gives an exception with no code to no error handler.
    raise HTTPException(response=to_flask(refusal))


async def _enter(*_: object) -> Any:
    """Put the request's session into the inbox's transaction, and insert the event's row."""
    from sigguard.inbox.sqlalchemy import SessionInboxTransaction

    entry = entry_of(request.environ)
    if entry is None:
        return None
    if entry.transaction is None:
        inbox: Any = entry.inbox.database
        entry.transaction = SessionInboxTransaction(
            inbox, inbox.session(), entry.arrived_at, call_at_once, call_at_once
        )
    answer = await marking.enter_inbox(entry, request.environ)
    return to_flask(answer) if answer else entry


_marker: "Marker[Inbox | None]" = Marker(
    marking.sqlalchemy_inbox, _marked, _check, _enter, inspect.iscoroutinefunction
)
signature_required = _marker.signature_required


def misplaced_inboxes(app: Flask) -> Iterator[str]:
    """Yield a sentence for each route whose inbox is on a hook, or on a mark that never runs."""
    for rule in app.url_map.iter_rules():
        for method in rule.methods or [ANY_METHOD]:
            functions = _functions_for(app, rule, method)
            view = app.view_functions.get(rule.endpoint)
            for function in functions:
                running = marking.marks_on(view, method) if function is view else ()
                if any(m.inbox and m not in running for m in _marks_of(function, method)):
                    yield (
                        f"The inbox of {rule.rule} cannot hold its view. Put that mark on the "
                        "view itself, below the route's decorator."
                    )


@request_started.connect
def _note_routing(app: Flask, **_: object) -> None:
    """Note that Flask is handling a request, which it is not when a unit test calls a view.

    With no extension to find the marks, also run those that are never called.
    """
    if "sigguard" in app.extensions:
        return
    request.environ[_ROUTED_KEY] = True
    for function in _functions_for(app, request.url_rule, request.method):
        for mark in _tags_of(function):
            if refusal := own_check(mark, request.environ, request.method, request.path):
                raise HTTPException(response=to_flask(refusal))


def to_flask(response: Response) -> FlaskResponse:
    """Return one of our responses as Flask's."""
    made = current_app.response_class(response.body, response.status)
    made.headers = Headers(response.headers)
    return made


def marks_of(app: Flask, rule: Rule | None, method: str) -> list[Mark]:
    """Return the marks of a route's view, and of the hooks that run before it."""
    functions = _functions_for(app, rule, method)
    return [mark for function in functions for mark in _marks_of(function, method)]


def _functions_for(app: Flask, rule: Rule | None, method: str) -> list[object]:
    """Return the hooks that Flask runs before this route's view, and the view."""
    # The endpoint shop.orders.refund lies in the blueprints shop and shop.orders.
    names: list[str | None] = [None]
    endpoint = rule.endpoint if rule is not None and isinstance(rule.endpoint, str) else ""
    while endpoint := endpoint.rpartition(".")[0]:
        names.append(endpoint)
    functions: list[object] = []
    for name in names:
        functions += app.url_value_preprocessors.get(name, ())
        functions += app.before_request_funcs.get(name, ())
    # Flask answers such an OPTIONS itself, as a CORS preflight needs, and the view does not run.
    is_automatic = method == "OPTIONS" and getattr(rule, "provide_automatic_options", False)
    if rule is not None and not is_automatic:
        functions.append(app.view_functions.get(rule.endpoint))
    return functions


_marks_of = MarkCache(lambda view, method: [*marking.marks_on(view, method), *_tags_of(view)])


def app_routes(app: Flask) -> list[AppRoute]:
    """The HEAD and OPTIONS that Flask adds are left out, as they would hide what matters."""
    routes = []
    for rule in app.url_map.iter_rules():
        methods = set(rule.methods or [ANY_METHOD])
        if "GET" in methods:
            methods.discard("HEAD")
        if getattr(rule, "provide_automatic_options", False):
            methods.discard("OPTIONS")
        for method in methods:
            marks, is_loose = marks_of(app, rule, method), not rule.strict_slashes
            routes.append(AppRoute(method, rule.rule, marks, is_slash_optional=is_loose))
    return routes
