"""Carrying out the gate's answer over WSGI."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from sigguard.adapters.blocking import BlockingPorts
from sigguard.adapters.middleware import Started
from sigguard.adapters.wsgi_request import (
    WsgiBody,
    environ_for_app,
    overrides_of,
    read_request,
    text_of,
)
from sigguard.adapters.wsgi_response import Responder
from sigguard.coroutines import run_blocking
from sigguard.messages.http import Pair
from sigguard.pipeline.gate import Answer, Unverified
from sigguard.pipeline.marks import Mark
from sigguard.pipeline.refusals import PHRASES


def serve(
    started: Started[BlockingPorts],
    app: WSGIApplication,
    environ: WSGIEnvironment,
    start_response: StartResponse,
    marks: Sequence[Mark] = (),
) -> Iterable[bytes]:
    gate = started.gate
    route, root = text_of(environ.get("PATH_INFO", "")), text_of(environ.get("SCRIPT_NAME", ""))
    duty = gate.duty(environ["REQUEST_METHOD"], route, root, partial(overrides_of, environ), marks)
    if duty is None:
        return app(environ, start_response)

    head = read_request(environ, route, started.settings)
    body = WsgiBody(environ, head)
    outcome = run_blocking(gate.decide(duty, head, body, environ.get("REMOTE_ADDR", "")))

    if isinstance(outcome, Answer):
        status = outcome.response.status
        start_response(f"{status} {PHRASES.get(status, 'Refused')}", outcome.response.headers)
        return [outcome.response.body]
    if isinstance(outcome, Unverified):
        return app(body.restored(), start_response)
    environ, follow_up = environ_for_app(environ, outcome), outcome.follow_up
    if follow_up.holds:
        return Responder(start_response, follow_up).run(app, environ)

    def start(
        status: str, headers: list[Pair], *exc_info: Any, **named: Any
    ) -> Callable[[bytes], object]:
        return start_response(status, follow_up.headers(headers), *exc_info, **named)

    return app(environ, start)
