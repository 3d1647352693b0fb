"""Carrying out the gate's answer over WSGI."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from sigguard.adapters.blocking import BlockingPorts
from sigguard.adapters.middleware import Started
from sigguard.adapters.visit import OUTERMOST_KEY, Visit
from sigguard.adapters.wsgi_request import (
    WsgiBody,
    overrides_of,
    read_request,
    show_verified,
    text_of,
)
from sigguard.adapters.wsgi_response import Responder
from sigguard.coroutines import run_blocking
from sigguard.messages.http import Pair
from sigguard.pipeline.gate import Answer, Unverified
from sigguard.pipeline.marks import Mark
from sigguard.pipeline.outcomes import Checkpoint
from sigguard.pipeline.refusals import PHRASES

Write = Callable[[bytes], object]


def serve(
    started: Started[BlockingPorts],
    app: WSGIApplication,
    environ: WSGIEnvironment,
    start_response: StartResponse,
    marks: Sequence[Mark] = (),
) -> Iterable[bytes]:
    visit, gate = Visit(started, environ), started.gate
    route, root = text_of(environ.get("PATH_INFO", "")), text_of(environ.get("SCRIPT_NAME", ""))
    duty = gate.duty(environ["REQUEST_METHOD"], route, root, partial(overrides_of, environ), marks)
    if duty is None:
        return app(environ, start_response)

    head = read_request(environ, route, started.settings)
    body = WsgiBody(environ, head)
    outcome = run_blocking(visit.decide(environ, duty, head, body, environ.get("REMOTE_ADDR", "")))

    if isinstance(outcome, Answer):
        status = outcome.response.status
        start_response(f"{status} {PHRASES.get(status, 'Refused')}", outcome.response.headers)
        return [outcome.response.body]
    if isinstance(outcome, Unverified):
        environ["wsgi.input"] = body.restored()
        return app(environ, start_response)
    # The app gets the environ itself, since middleware outside reads the route from it afterwards.
    hidden, follow_up = show_verified(environ, outcome), outcome.follow_up
    follow_up.share_with(environ.get(OUTERMOST_KEY))

    def start(status: str, headers: list[Pair], *exc_info: Any, **named: Any) -> Write:
        environ.update(hidden)
        if not follow_up.holds:
            headers = follow_up.headers(int(status[:3]), headers)
        return start_response(status, headers, *exc_info, **named)

    return Responder(start, follow_up).run(app, environ) if follow_up.holds else app(environ, start)


def serve_outermost(
    app: WSGIApplication, limit: int, environ: WSGIEnvironment, start_response: StartResponse
) -> Iterable[bytes]:
    """Run an app that has a guard somewhere inside, and judge the response as it leaves."""
    further_out = environ.get(OUTERMOST_KEY)
    if further_out and further_out.is_open:
        return app(environ, start_response)
    checkpoint = environ[OUTERMOST_KEY] = Checkpoint(environ["REQUEST_METHOD"], limit)
    return Responder(start_response, checkpoint).run(app, environ)
