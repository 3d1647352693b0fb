"""Carrying out the gate's answer over ASGI."""

from collections.abc import Callable, Sequence
from functools import partial

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sigguard.adapters.asgi_ports import LoopPorts
from sigguard.adapters.asgi_request import (
    AsgiBody,
    client_of,
    overrides_of,
    read_request,
    route_of,
    show_verified,
)
from sigguard.adapters.asgi_response import Responder, send_answer
from sigguard.adapters.blocking import WholeBody
from sigguard.adapters.middleware import Started
from sigguard.adapters.target import with_slashes_kept
from sigguard.adapters.visit import OUTERMOST_KEY, Visit, voucher_in_context
from sigguard.errors import ConfigError
from sigguard.pipeline.gate import Answer, FollowUp, Unverified
from sigguard.pipeline.marks import Mark
from sigguard.pipeline.outcomes import Checkpoint
from sigguard.pipeline.ports import ClientLeft


async def serve(
    started: Started[LoopPorts],
    app: ASGIApp,
    scope: Scope,
    receive: Receive,
    send: Send,
    marks: Sequence[Mark] = (),
    name_route: Callable[[Scope], None] | None = None,
) -> None:
    """`name_route` puts the route into the scope of a request that the router will not see."""
    if scope["type"] == "lifespan":
        return await app(scope, receive, partial(_close_at_shutdown, started.ports, send))
    if scope["type"] not in ("http", "websocket"):
        return await app(scope, receive, send)
    visit, settings = Visit(started, scope), started.settings
    method, route, root = scope.get("method", "GET"), route_of(scope), scope.get("root_path", "")
    # An integration knows its router, which decodes the whole path.
    other_route = None if started.sees_marks else with_slashes_kept(scope.get("raw_path"), route)
    overrides = partial(overrides_of, scope)
    duty = started.gate.duty(method, route, root, overrides, marks, other_route)
    if scope["type"] == "http":
        app = partial(_with_refusals, visit, app)
    if duty is None:
        return await app(scope, receive, send)

    head = read_request(scope, method, route, settings)
    body = AsgiBody(receive, head, settings.body_timeout) if scope["type"] == "http" else None
    try:
        outcome = await visit.decide(scope, duty, head, body or WholeBody(b"", 0), client_of(scope))
    except ClientLeft as left:
        if left.__cause__:
            raise left.__cause__ from None
        return None

    if isinstance(outcome, Answer):
        response = outcome.response
        if name_route:
            name_route(scope)
        # Some servers would drop the connection unannounced, or read the next request as the body.
        if body and body.is_left_unread() and scope.get("http_version", "1.1").startswith("1"):
            response = response.with_headers({"Connection": "close"})
        return await send_answer(scope, receive, send, response)
    if isinstance(outcome, Unverified):
        return await app(scope, body.receive if body else receive, send)
    # The app gets the scope itself, since middleware outside reads the route from it afterwards.
    show_verified(scope, outcome)
    follow_up = outcome.follow_up
    context = voucher_in_context.set(outcome.voucher)
    try:
        if body is None:
            return await app(scope, receive, send)
        body.replace(outcome.request.body)
        return await _follow_up(follow_up, app, scope, body.receive, send)
    finally:
        follow_up.is_open = False
        voucher_in_context.reset(context)


async def _follow_up(
    follow_up: FollowUp, app: ASGIApp, scope: Scope, receive: Receive, send: Send
) -> None:
    follow_up.share_with(scope.get(OUTERMOST_KEY))
    responder = Responder(scope, send, follow_up)
    try:
        return await app(scope, receive, responder.send)
    except BaseException as error:
        await follow_up.raised(error)
        raise
    finally:
        responder.give_back()


async def _with_refusals(
    visit: Visit, app: ASGIApp, scope: Scope, receive: Receive, send: Send
) -> None:
    """Run the app. If a mark in it refuses the request, send that in place of the app's answer."""
    has_answered = False
    is_replaced = False

    async def refuse_if_asked() -> None:
        nonlocal is_replaced
        if visit.refusal is not None and not (has_answered or is_replaced):
            is_replaced = True
            await send_answer(scope, receive, send, visit.refusal)

    async def send_unless_refused(message: Message) -> None:
        nonlocal has_answered
        if visit.refusal is not None:
            await refuse_if_asked()
        if not is_replaced:
            has_answered = True
            await send(message)

    try:
        await app(scope, receive, send_unless_refused)
    except Exception:
        await refuse_if_asked()
        if not is_replaced:
            raise


async def serve_outermost(
    app: ASGIApp, limit: int, scope: Scope, receive: Receive, send: Send
) -> None:
    """Run an app that has a guard somewhere inside, and judge the response as it leaves."""
    further_out = scope.get(OUTERMOST_KEY)
    if scope["type"] != "http" or (further_out and further_out.is_open):
        return await app(scope, receive, send)
    checkpoint = scope[OUTERMOST_KEY] = Checkpoint(scope["method"], limit)
    responder = Responder(scope, send, checkpoint)

    async def send_out(message: Message) -> None:
        checkpoint.is_open = False
        await (responder.send(message) if checkpoint.holds else send(message))

    try:
        return await app(scope, receive, send_out)
    except BaseException as error:
        await checkpoint.raised(error)
        raise


async def fail_start_up(error: ConfigError, scope: Scope, receive: Receive, send: Send) -> None:
    """A server takes a bare exception for an app with no lifespan, and starts anyway."""
    if scope["type"] == "lifespan":
        await receive()
        await send({"type": "lifespan.startup.failed", "message": str(error)})


async def _close_at_shutdown(ports: LoopPorts, send: Send, message: Message) -> None:
    """The app's own shutdown comes first, and the server hears of it last."""
    if message["type"].startswith("lifespan.shutdown.") or message["type"].endswith(".failed"):
        await ports.close()
    await send(message)
