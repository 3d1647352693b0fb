"""All that reaches into Flask and Werkzeug, and the proof that it still works.

That is the steps in which Flask handles a request, what a request remembers of its environ, and the
point where a response leaves the app.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from io import BytesIO
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

import flask
from flask import Flask, Request
from werkzeug.local import LocalProxy
from werkzeug.test import create_environ

from sigguard.adapters.wrapped_apps import extend_class
from sigguard.adapters.wsgi import serve_outermost
from sigguard.errors import ConfigError

# A hook gets the request, and the step that it stands for, with Flask's arguments already given.
Hook = Callable[[Request, Callable[..., Any]], Any]

_STEPS = ("preprocess_request", "dispatch_request", "finalize_request")
_DRIVERS = ("wsgi_app", "full_dispatch_request")
_FROM_THE_BODY = ("stream", "data", "form", "files", "values", "_cached_data", "_cached_json")
_FROM_THE_HEAD = (
    "args",
    "url",
    "full_path",
    "content_length",
    "accept_encodings",
    "_parsed_content_type",
)


def install_hooks(app: Flask, *hooks: Hook) -> None:
    """Put a hook around each of the three steps. Their arguments differ between versions."""
    for name, hook in zip(_STEPS, hooks, strict=True):
        vars(app)[name] = partial(_call_hook, hook, getattr(app, name))


def _call_hook(hook: Hook, step: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Call a hook, and give it Flask's own step to run."""
    if args and type(args[-1]) is bool:
        # The hook may give this argument again, by its name.
        args, kwargs = args[:-1], {**kwargs, "from_error_handler": args[-1]}
    return hook(current_request(), partial(step, *args, **kwargs))


def prove(app: Flask) -> None:
    """Raise `ConfigError` unless this Flask calls our hooks, and a request can be read afresh."""
    if not (all(hasattr(app, name) for name in _STEPS) and _calls_hooks(app) and _forgets()):
        raise ConfigError(
            "This Flask, or this subclass of it, does not handle a request as sigguard expects. "
            "Upgrade sigguard, or use sigguard.wsgi.SigGuardMiddleware."
        )


def _calls_hooks(app: Flask) -> bool:
    """Send a request through a scratch app, so that nothing of the user's app runs."""
    base: Any = next(cls for cls in type(app).__mro__ if cls.__module__ == "flask.app")
    subclasses = type(app).__mro__[: type(app).__mro__.index(base)]
    drives_itself = any(name in vars(cls) for cls in subclasses for name in _DRIVERS)
    scratch: Any = object.__new__(type(app) if drives_itself else base)
    base.__init__(scratch, __name__, static_folder=None)
    calls = []

    def record(name: str, request: object, step: Callable[[], Any]) -> Any:
        calls.append(name)
        return step()

    scratch.add_url_rule("/", "view", lambda: record("view", None, str))
    scratch.config["PROPAGATE_EXCEPTIONS"] = True
    install_hooks(scratch, *(partial(record, name) for name in _STEPS))
    try:
        scratch.wsgi_app(create_environ(), lambda *_: None)
    except Exception:
        # A subclass may need what its own constructor sets up. Then the view's hook is left to
        # notice, at each request, that the first one has not run.
        return "view" not in calls or _STEPS[0] in calls
    return [name for name in calls if name != _STEPS[1]] == [_STEPS[0], "view", _STEPS[2]]


def _forgets() -> bool:
    def read(request: Request) -> object:
        found = [request.get_data(), request.args.to_dict(), request.values.to_dict()]
        return [*found, request.form.to_dict(), request.get_json(force=True, silent=True)]

    def environ(text: str) -> dict[str, Any]:
        label = "application/x-www-form-urlencoded"
        return create_environ(query_string=text, method="POST", data=text, content_type=label)

    with suppress(AttributeError):
        read(request := Request(environ("1")))
        request.environ.update(environ("22"))
        forget_all(request)
        return read(request) == read(Request(environ("22")))
    return False


def current_request() -> Request:
    """Return the request itself, which is quicker to use than its proxy."""
    proxy: Any = flask.request
    request: Request = proxy._get_current_object()
    return request


def rewind(request: Request) -> None:
    """Make a body readable again, if a signal receiver has had Werkzeug read and keep it."""
    if kept := vars(request).get("_cached_data"):
        request.environ["wsgi.input"] = BytesIO(kept)


def forget_body(request: Request) -> None:
    """Have the request read its body afresh."""
    _forget(request, _FROM_THE_BODY)


def forget_all(request: Request) -> None:
    """Have the request read everything afresh from its environ."""
    _forget(request, (*_FROM_THE_BODY, *_FROM_THE_HEAD))
    request.query_string = request.environ.get("QUERY_STRING", "").encode("latin-1")


def _forget(request: Any, names: tuple[str, ...]) -> None:
    for name in vars(request).keys() & names:
        del vars(request)[name]


def judge_outermost(app: Flask, limit: int) -> None:
    """Have a response judged as it leaves the app, after its tear-down and its middleware.

    A server may be given the app, or its `wsgi_app` as that is at any time. So the checkpoint lies
    around both, and around each middleware that is later assigned to `wsgi_app`. Only the first
    that a request meets does anything. `limit` is the most bytes of a response that it holds.
    """
    cls = type(app)
    own_method = app.wsgi_app

    def call(self: Flask, environ: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        return serve_outermost(partial(cls.__call__, self), limit, environ, start)

    def assign(self: Flask, inner: WSGIApplication = own_method) -> None:
        vars(self)["wsgi_app"] = _Judged(inner, limit)

    wsgi_app = property(lambda self: vars(self)["wsgi_app"], assign, assign)
    extend_class(app, __call__=call, wsgi_app=wsgi_app)
    assign(app)


class _Judged(LocalProxy[Any]):
    """A WSGI app behind a checkpoint. It has the app's attributes, such as a list of mounts."""

    __slots__ = ("_sigguard_serve",)
    _sigguard_serve: WSGIApplication

    def __init__(self, app: WSGIApplication, limit: int) -> None:
        super().__init__(lambda: app)
        object.__setattr__(self, "_sigguard_serve", partial(serve_outermost, app, limit))

    def __call__(self, environ: WSGIEnvironment, start: StartResponse) -> Any:
        return self._sigguard_serve(environ, start)
