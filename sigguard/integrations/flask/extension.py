"""The Flask extension. It works inside the request context, where Flask's instrumentation does.

It verifies before the first `before_request` function, and signs after the last `after_request`
function. Neither order can be had by registering such functions, so it wraps the methods of the
app that call them.
"""

import logging
import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Any
from urllib.parse import unquote, urlsplit

import click
from flask import Flask, Request, got_request_exception, request
from flask.cli import AppGroup
from werkzeug.datastructures import Headers
from werkzeug.exceptions import HTTPException
from werkzeug.routing import RequestRedirect
from werkzeug.wrappers import Response as FlaskResponse

from sigguard.adapters.blocking import BlockingPorts
from sigguard.adapters.middleware import Started, start
from sigguard.adapters.visit import OUTERMOST_KEY, VISIT_KEY, Visit
from sigguard.adapters.wsgi_request import (
    WsgiBody,
    overrides_of,
    read_request,
    show_verified,
    text_of,
)
from sigguard.adapters.wsgi_response import Responder
from sigguard.config.key_stores import KeyStore
from sigguard.config.settings import Settings
from sigguard.coroutines import run_blocking
from sigguard.errors import ConfigError
from sigguard.integrations.flask import internals
from sigguard.integrations.flask.outermost import judge_outermost
from sigguard.integrations.flask.views import app_routes, marks_of, to_flask
from sigguard.integrations.listing import log_mismatches, mismatches, table
from sigguard.messages.http import Pair
from sigguard.pipeline.gate import Answer, FollowUp, Forward
from sigguard.pipeline.redirects import log_wrong_slash, other_spelling
from sigguard.replay.claims import ReplayStore

logger = logging.getLogger("sigguard")

# Their `before_request` functions only start a span or a timer, so a refusal runs them too.
_INSTRUMENTATION = ("opentelemetry.", "prometheus_flask_exporter")


class SigGuard:
    """Guards a Flask app. Give the app here, or later to `init_app`.

    With no `settings`, it reads the `SIGGUARD_` names in `app.config`, over the environment. The
    stores and the clock may be there too. A mistake raises `ConfigError`.
    """

    def __init__(
        self,
        app: Flask | None = None,
        settings: Settings | None = None,
        *,
        key_store: KeyStore | None = None,
        replay_store: ReplayStore | None = None,
        clock: Callable[[], float] | None = None,
    ) -> None:
        self._settings = settings
        self._parts = {"KEY_STORE": key_store, "REPLAY_STORE": replay_store, "CLOCK": clock}
        if app is not None:
            self.init_app(app)

    def init_app(self, app: Flask) -> None:
        """Guard this app, as its config stands. Routes may be added before or after."""
        if "sigguard" in app.extensions:
            raise ConfigError("This app already has a SigGuard. Remove one of the two.")
        internals.prove(app)
        config = dict(app.config)
        parts: dict[str, Any] = {}
        for name, given in self._parts.items():
            configured = config.pop(f"SIGGUARD_{name}", None)
            parts[name.lower()] = configured if given is None else given
            if isinstance(parts[name.lower()], str):
                raise ConfigError(f"SIGGUARD_{name}: give the object itself, and not its name.")
        if self._settings and (unread := [n for n in config if n.startswith("SIGGUARD_")]):
            logger.warning("SigGuard was given settings, so it ignores %s.", ", ".join(unread))
        settings = self._settings or Settings.from_env({**os.environ, **config})
        parts["clock"] = parts["clock"] or time.time
        started = start(BlockingPorts, None, settings, **parts, sees_marks=True)
        app.extensions["sigguard"] = _Guard(app, started)


class _Guard:
    """One app's guard."""

    def __init__(self, app: Flask, started: Started[BlockingPorts]) -> None:
        self._app, self._started, self._has_begun = app, started, False
        self._config = _our_names(app)
        internals.install_hooks(app, self.preprocess, self.dispatch, self.finalize)
        judge_outermost(app, started.settings.max_response)
        got_request_exception.connect(self._raised, app)
        commands = AppGroup("sigguard", help="See what sigguard guards.")
        commands.command("routes")(self.list_routes)
        app.cli.add_command(commands)

    def list_routes(self) -> None:
        """List each route, whether it is guarded, and for whom."""
        self._check_config()
        routes, settings = app_routes(self._app), self._started.settings
        click.echo(table(routes, settings))
        for text in mismatches(routes, settings):
            click.echo(text, err=True)

    def _check_config(self) -> None:
        """A route that is added to the config too late would stay unguarded in silence."""
        now = _our_names(self._app)
        if late := [name for name in now if now[name] != self._config.get(name)]:
            raise ConfigError(f"{late[0]} was set after SigGuard had read it. Set it beforehand.")

    def preprocess(self, original: Callable[[], Any]) -> Any:
        if not self._has_begun:
            self._check_config()
            log_mismatches(app_routes(self._app), self._started.settings)
            self._has_begun = True
        answer = self._guard(internals.current_request())
        if answer is None:
            return _unless_refused(original)
        for function in self._app.before_request_funcs.get(None, ()):
            if getattr(function, "__module__", "").startswith(_INSTRUMENTATION):
                function()
        # Flask then logs an `after_request` function that fails, and still sends the refusal.
        vars(request)["_sigguard_answered"] = True
        return to_flask(answer.response)

    def dispatch(self, original: Callable[[], Any]) -> Any:
        # A test or a view may dispatch a request of its own making. A server's must be guarded.
        environ = request.environ
        visit: Visit | None = environ.get(VISIT_KEY)
        if OUTERMOST_KEY in environ and (visit is None or visit.started is not self._started):
            raise ConfigError("The app dispatches a request that it has not preprocessed.")
        return _unless_refused(original)

    def _guard(self, request: Request) -> Answer | None:
        environ, started = request.environ, self._started
        visit = vars(request)["_sigguard_visit"] = Visit(started, environ)
        marks = marks_of(self._app, request.url_rule, request.method)
        route, root = text_of(environ.get("PATH_INFO", "")), text_of(environ.get("SCRIPT_NAME", ""))
        duty = started.gate.duty(request.method, route, root, partial(overrides_of, environ), marks)
        if duty is None:
            if self._redirects_to_a_mark(request):
                log_wrong_slash(request.method, route)
            return None

        internals.rewind(request)
        head = read_request(environ, route, started.settings)
        body = WsgiBody(environ, head)
        outcome = run_blocking(visit.decide(environ, duty, head, body, request.remote_addr or ""))
        if isinstance(outcome, Forward):
            vars(request)["_sigguard_pending"] = outcome.follow_up, show_verified(environ, outcome)
            outcome.follow_up.share_with(environ.get(OUTERMOST_KEY))
            internals.forget_all(request)
        elif (stream := body.restored()) is not environ["wsgi.input"]:
            environ["wsgi.input"] = stream
            internals.forget_body(request)
        return outcome if isinstance(outcome, Answer) else None

    def _redirects_to_a_mark(self, request: Request) -> bool:
        if not isinstance(redirect := request.routing_exception, RequestRedirect):
            return False
        adapter, path = self._app.create_url_adapter(request), other_spelling(request.path)
        if adapter and unquote(urlsplit(redirect.new_url).path).endswith(path):
            with suppress(HTTPException):
                rule, _ = adapter.match(path, return_rule=True)
                return bool(marks_of(self._app, rule, request.method))
        return False

    def finalize(self, original: Callable[..., Any]) -> Any:
        state = vars(internals.current_request())
        if "_sigguard_answered" in state:
            response = original(from_error_handler=True)
        else:
            response = _unless_refused(original)
        # A WebSocket's view has used the connection itself, so there is no response to sign.
        if "_sigguard_pending" not in state or getattr(request.url_rule, "websocket", False):
            return response
        follow_up, hidden = state["_sigguard_pending"]
        request.environ.update(hidden)
        return _unless_refused(partial(self._followed_up, response, follow_up))

    def _followed_up(self, response: FlaskResponse, follow_up: FollowUp) -> FlaskResponse:
        """Return a new response, since a view may give the same one to every caller."""
        sent = self._app.response_class(direct_passthrough=True)

        def start_response(status: str, headers: Sequence[Pair], exc_info: Any = None) -> Any:
            if not follow_up.holds:
                headers = follow_up.headers(int(status[:3]), list(headers))
            sent.status, sent.headers = status, Headers(headers)
            return sent.stream.write

        if follow_up.holds:
            sent.response = Responder(start_response, follow_up).run(response, request.environ)
        else:
            sent.response = response(request.environ, start_response)
        return sent

    def _raised(self, app: Flask, exception: Exception, **_: object) -> None:
        """Hear of an exception that the view left unhandled, whatever is answered for it."""
        if pending := vars(request).get("_sigguard_pending"):
            run_blocking(pending[0].raised(exception))


def _unless_refused(step: Callable[[], Any]) -> Any:
    """Run one of Flask's steps. If a mark in it refuses the request, give that as its result.

    So no error handler sees a refusal, and code that catches one cannot change the answer.
    """
    state = vars(internals.current_request())
    visit: Visit | None = state.get("_sigguard_visit")
    try:
        result = step()
    except Exception:
        if visit is None or visit.refusal is None:
            raise
    if visit is None or visit.refusal is None:
        return result
    state["_sigguard_answered"] = True
    return to_flask(visit.refusal)


def _our_names(app: Flask) -> dict[str, object]:
    """Return our part of the config as it stands. A list is copied, since it may grow."""
    return {
        name: copy(value) if isinstance(value, list | set | dict) else value
        for name, value in app.config.items()
        if name.startswith("SIGGUARD_")
    }
