"""Judging a response as it leaves a Flask app, after its tear-down and its middleware.

A server may be given the app, or its `wsgi_app` as that is at any time. So the checkpoint lies
around both, and around each middleware that is later assigned to `wsgi_app`. Only the first that a
request meets does anything.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from flask import Flask
from werkzeug.local import LocalProxy

from sigguard.adapters.wrapped_apps import extend_class
from sigguard.adapters.wsgi import serve_outermost


def judge_outermost(app: Flask, limit: int) -> None:
    """Set the checkpoint up. `limit` is the most bytes of a response that it holds."""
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
