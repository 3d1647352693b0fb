"""Carrying out the gate's answer over WSGI."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import takewhile
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from sigguard.adapters.blocking import BlockingPorts
from sigguard.adapters.middleware import Started
from sigguard.adapters.target import with_slashes_kept
from sigguard.adapters.visit import OUTERMOST_KEY, Visit
from sigguard.adapters.wsgi_request import (
    WsgiBody,
    overrides_of,
    raw_target_of,
    read_request,
    show_verified,
    text_of,
)
from sigguard.adapters.wsgi_response import Responder
from sigguard.coroutines import run_blocking
from sigguard.messages.http import Pair, Response
from sigguard.pipeline.gate import Answer, Unverified
from sigguard.pipeline.outcomes import Checkpoint
from sigguard.pipeline.refusals import PHRASES

Write = Callable[[bytes], object]


def serve(
    started: Started[BlockingPorts],
    app: WSGIApplication,
    environ: WSGIEnvironment,
    start_response: StartResponse,
) -> Iterable[bytes]:
    visit, gate = Visit(started, environ), started.gate
    route, root = text_of(environ.get("PATH_INFO", "")), text_of(environ.get("SCRIPT_NAME", ""))
    other_route = with_slashes_kept(raw_target_of(environ), route)
    overrides = partial(overrides_of, environ)
    duty = gate.duty(environ["REQUEST_METHOD"], route, root, overrides, (), other_route)
    app = partial(_with_refusals, visit, app)
    if duty is None:
        return app(environ, start_response)

    head = read_request(environ, route, started.settings)
    body = WsgiBody(environ, head)
    outcome = run_blocking(visit.decide(environ, duty, head, body, environ.get("REMOTE_ADDR", "")))

    if isinstance(outcome, Answer):
        return _send(outcome.response, start_response)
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


def _send(response: Response, start_response: StartResponse) -> list[bytes]:
    start_response(f"{response.status} {PHRASES.get(response.status, 'Refused')}", response.headers)
    return [response.body]


def _with_refusals(
    visit: Visit, app: WSGIApplication, environ: WSGIEnvironment, start_response: StartResponse
) -> Iterable[bytes]:
    """Run the app. If a mark in it refuses the request, send that in place of the app's answer."""
    has_answered = False

    def start_unless_refused(*arguments: Any, **named: Any) -> Write:
        nonlocal has_answered
        if has_answered or visit.refusal is None:
            has_answered = True
            return start_response(*arguments, **named)
        return lambda chunk: None

    def refusal() -> Response | None:
        return None if has_answered else visit.refusal

    def unless_refused(chunks: Iterable[bytes]) -> Iterator[bytes]:
        try:
            yield from takewhile(lambda _: refusal() is None, chunks)
        except Exception:
            if refusal() is None:
                raise
        if refused := refusal():
            yield from _send(refused, start_response)

    try:
        result = app(environ, start_unless_refused)
    except Exception:
        if refusal() is None:
            raise
        result = ()
    if refused := refusal():
        getattr(result, "close", list)()
        return _send(refused, start_response)
    if has_answered or isinstance(result, list):
        return result
    # A generator runs only as it is read.
    return _Closing(unless_refused(result), result)


class _Closing:
    """Chunks to send in place of an app's own, which must still be closed."""

    def __init__(self, chunks: Iterator[bytes], replaced: Iterable[bytes]) -> None:
        self._chunks = chunks
        self.close = getattr(replaced, "close", lambda: None)

    def __iter__(self) -> Iterator[bytes]:
        return self._chunks


def serve_outermost(
    app: WSGIApplication, limit: int, environ: WSGIEnvironment, start_response: StartResponse
) -> Iterable[bytes]:
    """Run an app that has a guard somewhere inside, and judge the response as it leaves."""
    further_out = environ.get(OUTERMOST_KEY)
    if further_out and further_out.is_open:
        return app(environ, start_response)
    checkpoint = environ[OUTERMOST_KEY] = Checkpoint(environ["REQUEST_METHOD"], limit)
    return Responder(start_response, checkpoint).run(app, environ)
