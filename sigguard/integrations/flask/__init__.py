"""sigguard for Flask: `SigGuard(app)`, and `@signature_required()` on a view.

The extension works inside the request context, where Flask's instrumentation does. It verifies
before the first `before_request` function, and signs after the last `after_request` function.
Neither order can be had by registering such functions, so it wraps the methods of the app that call
them.
"""

import logging
import os
import time
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import click
from flask import Flask, Request, current_app, got_request_exception
from flask.cli import AppGroup
from werkzeug.datastructures import Headers
from werkzeug.wrappers import Response as FlaskResponse

from sigguard._util import validators
from sigguard._util.concurrency import run_blocking
from sigguard.adapters.guard import OUTERMOST_KEY, STATE_KEY, Guard, entry_of
from sigguard.adapters.ports import BlockingPorts
from sigguard.adapters.wsgi import Responder, WsgiRequest, show_verified
from sigguard.config.key_stores import KeyStore
from sigguard.config.settings import Settings
from sigguard.errors import ConfigError, describe
from sigguard.integrations.flask import internals
from sigguard.integrations.flask.views import (
    app_routes,
    marks_of,
    misplaced_inboxes,
    signature_required,
    to_flask,
)
from sigguard.integrations.listing import Findings, advise_on_store, mismatches, table
from sigguard.integrations.marking import refuse_dropped_marks, watch_for_dropped_marks
from sigguard.messages.http import Pair
from sigguard.pipeline.checkpoints import Checkpoint
from sigguard.pipeline.gate import Answer, Forward, RequestState
from sigguard.pipeline.responses import plain_response
from sigguard.replay.claims import ReplayStore

__all__ = ["SigGuard", "signature_required"]

logger = logging.getLogger("sigguard")

# Their `before_request` functions only start a span or a timer, so a refusal runs them too.
_INSTRUMENTATION = ("opentelemetry.", "prometheus_flask_exporter")
_PROGRESS = "_sigguard"  # an attribute of the request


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
        if self._settings:
            _unread(config, self._settings).stop_or_warn()
        settings = self._settings or Settings.from_env({**os.environ, **config})
        parts["clock"] = parts["clock"] or time.time
        guard = Guard(BlockingPorts, None, settings, **parts, sees_marks=True)
        app.extensions["sigguard"] = _Hooks(app, guard)


def _unread(config: dict[str, Any], settings: Settings) -> Findings:
    """Report our names in the config of an app whose `SigGuard` was given settings instead."""
    found = Findings()
    if names := [name for name in config if name.startswith("SIGGUARD_")]:
        found.warnings.append(f"SigGuard was given settings, so it ignores {', '.join(names)}.")
    protect = validators.text_list(config.get("SIGGUARD_PROTECT") or ())
    is_lost = {
        "protect": settings.protect and not set(protect) <= set(settings.protect),
        "replay_url": config.get("SIGGUARD_REPLAY_URL") and not settings.replay_url,
        "require_https": config.get("SIGGUARD_REQUIRE_HTTPS") in (True, "1", "true")
        and not settings.require_https,
    }
    for name in filter(is_lost.get, is_lost):
        found.mistakes.append(
            f"SIGGUARD_{name.upper()} in app.config is not read, since SigGuard was given "
            f"settings. Give its value as Settings({name}=...), or write SigGuard(app)."
        )
    return found


@dataclass
class _Progress:
    """What the hooks keep on a request."""

    state: RequestState
    is_answered: bool = False  # by sigguard, with a refusal or for a duplicate
    hidden: dict[str, str] = field(default_factory=dict)  # from the view, but not from middleware


class _Hooks:
    """One app's guard, as hooks around the three steps in which Flask handles a request."""

    def __init__(self, app: Flask, guard: Guard[BlockingPorts]) -> None:
        self._app = app
        self._guard = guard
        self._config = _our_names(app)
        internals.install_hooks(app, self.preprocess, self.dispatch, self.finalize)
        internals.judge_outermost(app, guard.settings.max_response)
        got_request_exception.connect(_raised, app)
        commands = AppGroup("sigguard", help="See what sigguard guards.")
        commands.command("routes")(self.list_routes)
        app.cli.add_command(commands)

    def list_routes(self) -> None:
        """List each route, whether it is guarded, and for whom."""
        click.echo(table(app_routes(self._app), self._guard.settings))
        found = self._findings(self._app.config["APPLICATION_ROOT"])
        for text in (*found.mistakes, *found.warnings):
            click.echo(text, err=True)
        if found.mistakes:
            raise click.exceptions.Exit(1)

    def _findings(self, root: str) -> Findings:
        """Compare the app with the settings. A route added to the config too late stays open."""
        found = mismatches(app_routes(self._app), self._guard.settings, root)
        found.mistakes += dict.fromkeys(misplaced_inboxes(self._app))
        for name, value in _our_names(self._app).items():
            if value != self._config.get(name):
                text = f"{name} was set after SigGuard had read it. Set it beforehand."
                found.mistakes.append(text)
        return found

    @cached_property
    def _mistakes(self) -> tuple[str, ...]:
        """What is wrong with the app at its first request, since Flask takes routes until then."""
        try:
            advise_on_store(self._guard, app_routes(self._app))
            self._findings(internals.current_request().script_root).stop_or_warn()
        except ConfigError as error:
            return error.mistakes
        except Exception as error:  # It must not reach the app's error handlers either.
            return (f"The check of the routes failed: {describe(error)}",)
        return ()

    def preprocess(self, request: Request, original: Callable[[], Any]) -> Any:
        """Ask the gate, and then run the app's `before_request` functions."""
        if self._mistakes:
            if self._app.testing:
                raise ConfigError(*self._mistakes)
            # An error handler might answer 200, which a provider takes for success.
            logger.error("sigguard cannot start: %s", "\n".join(self._mistakes))
            return to_flask(plain_response(500))
        progress = _Progress(self._guard.enter(request.environ))
        vars(request)[_PROGRESS] = progress
        watch_for_dropped_marks()
        answer = self._ask(request, progress)
        if answer is None:
            return _unless_refused(request, original)
        for function in self._app.before_request_funcs.get(None, ()):
            if getattr(function, "__module__", "").startswith(_INSTRUMENTATION):
                function()
        progress.is_answered = True
        return to_flask(answer.response)

    def _ask(self, request: Request, progress: _Progress) -> Answer | None:
        """Carry out the gate's answer. Return it if the view must not run."""
        environ = request.environ
        internals.rewind(request)
        incoming = WsgiRequest(environ, self._guard.settings)
        incoming.method = request.method
        marks = marks_of(self._app, request.url_rule, request.method)
        decision = run_blocking(self._guard.ask(progress.state, environ, incoming, marks))
        if isinstance(decision, Forward):
            progress.hidden = show_verified(environ, decision)
            decision.checkpoint.share_with(environ.get(OUTERMOST_KEY))
            internals.forget_all(request)
        elif incoming.put_back():
            internals.forget_body(request)
        return decision if isinstance(decision, Answer) else None

    def dispatch(self, request: Request, original: Callable[[], Any]) -> Any:
        """Run the view. A test or a view may dispatch a request that no server has sent."""
        environ = request.environ
        state: RequestState | None = environ.get(STATE_KEY)
        was_asked = state is not None and state.gate is self._guard.gate
        if OUTERMOST_KEY in environ and not was_asked:
            raise ConfigError("The app dispatches a request that it has not preprocessed.")
        try:
            return _unless_refused(request, original)
        except BaseException as error:
            # The app's error handler then works outside the transaction, and may save its own.
            if entry := entry_of(environ):
                entry.fail(describe(error))
                run_blocking(entry.roll_back())
            raise

    def finalize(self, request: Request, original: Callable[..., Any]) -> Any:
        """Run the app's `after_request` functions, and take the response through the checkpoint."""
        progress: _Progress | None = vars(request).get(_PROGRESS)
        if progress is None:
            return original()
        refuse_dropped_marks()
        if progress.is_answered:
            # Flask then logs an `after_request` function that fails, and still sends the refusal.
            response = original(from_error_handler=True)
        else:
            response = _unless_refused(request, original)
        checkpoint = progress.state.checkpoint
        # A WebSocket's view has used the connection itself, so there is no response to sign.
        if checkpoint is None or getattr(request.url_rule, "websocket", False):
            return response
        request.environ.update(progress.hidden)
        return _unless_refused(request, partial(_pass_checkpoint, request, response, checkpoint))


def _pass_checkpoint(
    request: Request, response: FlaskResponse, checkpoint: Checkpoint
) -> FlaskResponse:
    """Return a new response, since a view may give the same one to every caller."""
    if not checkpoint.holds:
        # A class with its own `__call__` may choose its headers only then.
        is_plain = type(response).__call__ is FlaskResponse.__call__
        sent = copy(response) if is_plain else FlaskResponse.from_app(response, request.environ)
        sent.headers = Headers(checkpoint.headers(sent.status_code, list(sent.headers)))
        return sent
    sent = current_app.response_class(direct_passthrough=True)

    def start_response(status: str, headers: Sequence[Pair], exc_info: Any = None) -> Any:
        sent.status = status
        sent.headers = Headers(headers)
        return sent.stream.write

    sent.response = Responder(start_response, checkpoint).run(response, request.environ)
    return sent


def _raised(app: Flask, exception: Exception, **_: object) -> None:
    """Hear of an exception that the view left unhandled, whatever is answered for it."""
    progress: _Progress | None = vars(internals.current_request()).get(_PROGRESS)
    if progress and progress.state.checkpoint:
        run_blocking(progress.state.checkpoint.raised(exception))


def _unless_refused(request: Request, step: Callable[[], Any]) -> Any:
    """Run one of Flask's steps. If a mark in it refuses the request, give that as its result.

    So no error handler sees a refusal, and code that catches one cannot change the answer.
    """
    progress: _Progress | None = vars(request).get(_PROGRESS)
    if progress is None:
        return step()
    state = progress.state
    refused_before = state.refusal if progress.is_answered else None
    try:
        result = step()
    except Exception:
        if state.refusal is refused_before:
            raise
    if state.refusal is None or state.refusal is refused_before:
        return result
    progress.is_answered = True
    return to_flask(state.refusal)


def _our_names(app: Flask) -> dict[str, object]:
    """Return our part of the config as it stands. A list is copied, since it may grow."""
    return {
        name: copy(value) if isinstance(value, list | set | dict) else value
        for name, value in app.config.items()
        if name.startswith("SIGGUARD_")
    }
