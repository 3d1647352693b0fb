"""The whole exchange over ASGI: reading a request, carrying out the gate's answer, responding."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial
from time import perf_counter
from typing import Any

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sigguard._util.concurrency import LazyTimer
from sigguard.adapters.guard import OUTERMOST_KEY, STATE_KEY, Guard, serving
from sigguard.adapters.incoming import (
    OR_CONSUMED,
    BodyBuffer,
    declared_length,
    declares_a_body,
    is_sent_as_routed,
    mount_of,
    no_body,
    path_as_sent,
)
from sigguard.adapters.ports import LoopPorts
from sigguard.config.settings import Settings
from sigguard.errors import ConfigError, Refused
from sigguard.messages.http import Pair, Request, Response, join_headers
from sigguard.messages.limits import check_body_size
from sigguard.messages.percent import percent_decode
from sigguard.pipeline.checkpoints import Checkpoint, EventOutcome
from sigguard.pipeline.gate import Answer, Forward, RequestState
from sigguard.pipeline.marks import Mark
from sigguard.pipeline.ports import ClientLeft
from sigguard.pipeline.responses import HeldResponse, Replaced, problem_response
from sigguard.routes.matching import is_override_header

RawHeaders = Sequence[tuple[bytes, bytes]]

_HTTP_SCHEMES = {"ws": "http", "wss": "https"}
# Seconds from an event's arrival, and from the app's answer. Slack waits only 3 for a response.
_ANSWER_WITHIN = 2.0
_LEAST_DELAY = 0.5
_POLICY_VIOLATION = 1008  # a WebSocket close code: RFC 6455, section 7.4.1
# The bytes of these never pass through the middleware, so they could not be held back.
_FILE_EXTENSIONS = (
    "http.response.pathsend",
    "http.response.zerocopy",
    "http.response.zerocopysend",
)


async def serve(
    guard: Guard[LoopPorts],
    app: ASGIApp,
    scope: Scope,
    receive: Receive,
    send: Send,
    marks: Sequence[Mark] = (),
    name_route: Callable[[Scope], None] | None = None,
) -> None:
    """Serve one connection through a guard.

    `name_route` puts the route into the scope of a request that the router will not see.
    """
    if scope["type"] == "lifespan":
        return await app(scope, receive, partial(_close_at_shutdown, guard.ports, send))
    if scope["type"] not in ("http", "websocket"):
        return await app(scope, receive, send)

    arrived_at = perf_counter()
    state = guard.enter(scope)
    request = AsgiRequest(scope, receive, guard.settings)
    served = [scope]
    context = serving.set(served)
    try:
        decision = await guard.ask(state, scope, request, marks)
        if isinstance(decision, Answer):
            if name_route:
                name_route(scope)
            if decision.response.status < 300 and (outermost := scope.get(OUTERMOST_KEY)):
                outermost.check_status_with(None)  # It is our own success, as for a probe.
            response = request.closing_if_unread(decision.response)
            return await send_answer(scope, receive, send, response)
        if isinstance(decision, Forward):
            request.show_verified(decision)
            decision.checkpoint.share_with(scope.get(OUTERMOST_KEY))
        responder = _Responder(scope, request.receiver(), send, state, state.checkpoint, arrived_at)
        return await responder.run(app)
    except ClientLeft as left:
        if left.__cause__:
            raise left.__cause__ from None
        return None
    finally:
        serving.reset(context)
        if state.checkpoint:
            state.checkpoint.is_open = False
            # A server's timers and the app's tasks have copies of the context, which must not keep
            # the body in memory. They are left only what a late mark needs.
            ended = RequestState(state.gate, None, state.caller)
            served[0] = {"route": scope.get("route"), "path": scope["path"], STATE_KEY: ended}


async def serve_outermost(
    app: ASGIApp,
    limit: int,
    scope: Scope,
    receive: Receive,
    send: Send,
    check_status: Callable[[int], None] | None = None,
) -> None:
    """Run an app that has a guard somewhere inside, and judge the response as it leaves.

    `check_status` judges a response that middleware gives before the guard has seen the request.
    """
    if scope["type"] != "http":
        return await app(scope, receive, send)
    further_out = scope.get(OUTERMOST_KEY)
    is_nested = further_out is not None and further_out.is_open
    checkpoint: Any = further_out if is_nested else Checkpoint(scope["method"], limit)
    if check_status:
        checkpoint.check_status_with(check_status)
    if is_nested:
        return await app(scope, receive, send)
    scope[OUTERMOST_KEY] = checkpoint
    return await _Responder(scope, receive, send, None, checkpoint, perf_counter()).run(app)


async def fail_start_up(error: ConfigError, scope: Scope, receive: Receive, send: Send) -> None:
    """Tell the server that start-up has failed.

    It would take a bare exception for an app with no lifespan, and start anyway.
    """
    if scope["type"] == "lifespan":
        await receive()
        await send({"type": "lifespan.startup.failed", "message": str(error)})


async def _close_at_shutdown(ports: LoopPorts, send: Send, message: Message) -> None:
    """Pass a lifespan message on. Our threads end after the app's shutdown, before the server's."""
    if message["type"].startswith("lifespan.shutdown.") or message["type"].endswith(".failed"):
        await ports.close()
    await send(message)


# The request


def route_of(scope: Scope) -> str:
    """Return the path as the router sees it. Some servers put `root_path` in front of it."""
    path: str = scope["path"]
    root = scope.get("root_path")
    if root and path.startswith(root) and path[len(root) : len(root) + 1] in ("", "/"):
        return path[len(root) :]
    return path


def read_head(scope: Scope, method: str, route: str, settings: Settings) -> Request:
    """Return a scope's request as it was sent, without its body."""
    headers, repeated = _read_headers(list(scope["headers"]))
    raw_path = scope.get("raw_path")
    root = scope.get("root_path", "")
    if raw_path and is_sent_as_routed(raw_path.decode("latin-1"), root, route):
        path = settings.path_prefix + route
        mount = ""
    else:
        path = _path_as_sent(raw_path, root, route, settings.path_prefix)
        mount = mount_of(raw_path, root, route)
    query = scope.get("query_string", b"").decode("latin-1")
    scheme = scope.get("scheme", "http")
    scheme = _HTTP_SCHEMES.get(scheme, scheme)
    origin = settings.public_origin or f"{scheme}://{headers.get('host', '')}"
    body = b""
    max_body = settings.max_body
    return Request(method, path, query, headers, body, route, origin, max_body, repeated, mount)


def _read_headers(lines: RawHeaders) -> tuple[dict[str, str], dict[str, list[str]] | None]:
    """Return the headers by name, and the separate values of any that repeat.

    This is `join_headers` for bytes. It builds no list where nothing repeats, which is quicker.
    """
    headers = {name.decode("latin-1").lower(): value.decode("latin-1") for name, value in lines}
    if len(headers) == len(lines):
        return headers, None
    return join_headers([(name.lower(), value) for name, value in _decoded(lines)])


def _path_as_sent(raw_path: bytes | None, root: str, route: str, prefix: str) -> str:
    """Return the path that the client signed. ASGI gives the root and the route decoded."""
    inner = route.encode("utf-8", "surrogatepass")
    outer = root.encode("utf-8", "surrogatepass") if root else b""
    if "\ufffd" in route and raw_path:
        inner = _undecodable_path(raw_path, outer, route) or inner
    return path_as_sent(raw_path, outer, inner, prefix)


def _undecodable_path(raw_path: bytes, root: bytes, route: str) -> bytes | None:
    """Return the bytes of a path that is not UTF-8. Servers give it with replacement characters."""
    decoded = percent_decode(raw_path.partition(b"?")[0])
    for inner in (decoded, decoded.removeprefix(root)):
        if inner.decode(errors="replace") == route:
            return inner
    return None


class AsgiRequest:
    """An `Incoming` request. Whatever the checks take of its body, the app gets afterwards."""

    _head: Request
    _deadline: asyncio.Timeout | None = None  # while the body is awaited

    def __init__(self, scope: Scope, receive: Receive, settings: Settings) -> None:
        self._scope = scope
        self._receive = receive
        self._settings = settings
        self._body: bytes | None = None  # what has been received, until the app is given it
        self._has_more = True
        self.buffer = BodyBuffer(settings)
        self._is_http: bool = scope["type"] == "http"
        # A WebSocket's handshake is a GET with no body.
        self.method: str = scope.get("method", "GET")
        self.route = route_of(scope)
        self.root: str = scope.get("root_path", "")

    def overrides(self) -> list[str]:
        return [
            value.decode("latin-1")
            for name, value in self._scope["headers"]
            if name[:1] in b"xX" and is_override_header(name.decode("latin-1").lower())
        ]

    def raw_path(self) -> bytes | None:
        return self._scope.get("raw_path")

    def client(self) -> str:
        """Return the peer's address, if the server gives it."""
        client = self._scope.get("client")
        return str(client[0]) if client else ""

    def is_https(self) -> bool:
        return self._scope.get("scheme") in ("https", "wss")

    def head(self) -> Request:
        """Return the request without its body."""
        self._head = read_head(self._scope, self.method, self.route, self._settings)
        return self._head

    async def read(self) -> bytes:
        """Return the whole body. Refuse one that is too large, too slow or missing."""
        if not self._is_http:
            return b""
        length = declared_length(self._head)
        is_in_time = await self._collect(self._head.max_body + 1)
        self.buffer.require_kept()
        body = self._body or b""
        if not is_in_time:
            seconds = self._settings.body_timeout
            slow = f"The body took over {seconds:g} seconds to arrive. Send it faster."
            raise Refused("malformed", slow if body else f"{slow} {OR_CONSUMED}")
        check_body_size(len(body), self._head.max_body)
        if length and not body:
            raise no_body()
        return body

    async def is_empty(self) -> bool:
        """Whether there is no body. Under HTTP/2 no header need announce one, so this looks."""
        if not self._is_http:
            return True
        if declares_a_body(self._head):
            return False
        return await self._collect(1) and not self.buffer.size

    async def _collect(self, wanted: int) -> bool:
        """Receive until there are this many bytes, or the body ends. Return False on a time-out."""
        buffer = self.buffer
        buffer.interrupt = partial(asyncio.get_running_loop().call_soon_threadsafe, self._time_out)
        timer = LazyTimer(self._settings.body_timeout, self._time_out)
        try:
            async with asyncio.timeout(None) as self._deadline:
                while self._has_more and buffer.size < wanted and not buffer.is_given_up:
                    message = await self._receive_piece()
                    self._has_more = message.get("more_body", False)
                    buffer.add(message.get("body", b""), is_last=not self._has_more)
        except TimeoutError:
            return False
        finally:
            timer.cancel()
            self._deadline = None
            buffer.stop_waiting()
            self._body = buffer.value()
        return True

    async def _receive_piece(self) -> Message:
        """Return the next message of the body, or raise `ClientLeft`."""
        try:
            message = await self._receive()
        except Exception as error:
            # Middleware outside, such as a size limit, expects to get its exception back.
            raise ClientLeft from error
        if message["type"] != "http.request":
            raise ClientLeft
        return message

    def _time_out(self) -> None:
        """End the wait for the body now, if it still goes on."""
        if self._deadline and not self._deadline.expired():
            self._deadline.reschedule(0)

    async def _next_message(self) -> Message:
        """Return what has been received, as one message, and from then on what the server gives."""
        body = self._body
        if body is None:
            return await self._receive()
        self._body = None
        return {"type": "http.request", "body": body, "more_body": self._has_more}

    def receiver(self) -> Receive:
        """Return the `receive` for the app."""
        return self._receive if self._body is None else self._next_message

    def closing_if_unread(self, response: Response) -> Response:
        """Return our own answer, with `Connection: close` if some of the body is still to come.

        Some servers would drop the connection unannounced, or read the next request as the body.
        """
        is_http_1 = self._is_http and self._scope.get("http_version", "1.1").startswith("1")
        if is_http_1 and declares_a_body(self._head) and self._has_more:
            return response.with_headers({"Connection": "close"})
        return response

    def show_verified(self, forward: Forward) -> None:
        """Change the scope so that every framework reads the verified values from it.

        The app gets the scope itself, since middleware outside reads the route from it afterwards.
        """
        scope = self._scope
        request = forward.request
        changes: dict[bytes, str | None] = {}
        length = str(len(request.body))
        is_chunked = "transfer-encoding" in request.headers
        if is_chunked or request.headers.get("content-length", "0") != length:
            changes = {b"content-length": length, b"transfer-encoding": None}
        if forward.is_rewritten:
            scope["query_string"] = request.query.encode("latin-1")
            changes[b"content-type"] = request.headers.get("content-type")
        if changes:
            scope["headers"] = _with_headers(scope["headers"], changes)
        if self._is_http and forward.is_rewritten:
            self._body = request.body


def _with_headers(lines: RawHeaders, changes: dict[bytes, str | None]) -> RawHeaders:
    """Replace these headers, or remove the ones given as None."""
    kept = [line for line in lines if line[0].lower() not in changes]
    added = [(name, text.encode("latin-1")) for name, text in changes.items() if text is not None]
    return kept + added


# The response


async def send_answer(scope: Scope, receive: Receive, send: Send, response: Response) -> None:
    """Send a response of our own. A WebSocket that cannot take one is closed."""
    kind = "http.response"
    if scope["type"] == "websocket":
        await receive()
        kind = "websocket.http.response"
        if kind not in (scope.get("extensions") or ()):
            return await send({"type": "websocket.close", "code": _POLICY_VIOLATION})
    return await _send_response(send, response, kind)


async def _send_response(send: Send, response: Response, kind: str = "http.response") -> None:
    headers = _encoded(response.headers)
    await send({"type": f"{kind}.start", "status": response.status, "headers": headers})
    return await send({"type": f"{kind}.body", "body": response.body})


class _Responder:
    """Runs the app, and takes its response to the client by way of a checkpoint.

    A response that must wait is held until its last body message, which comes before any background
    task. Success with an event waits longer, in a `_Delay`. If a mark has refused the request, that
    refusal goes out in the response's place.
    """

    _has_started = False
    _is_replaced = False  # by an answer of our own
    _held: HeldResponse | None = None
    _start: Message | None = None  # while it is held back
    _waiting: tuple[Message, ...] = ()  # what must follow the start, such as a push
    _hidden: RawHeaders = ()
    _is_complete = False  # whether the app has given the last of its body
    _delay: "_Delay | None" = None

    def __init__(
        self,
        scope: Scope,
        receive: Receive,
        send: Send,
        state: RequestState | None,
        checkpoint: Checkpoint | None,
        arrived_at: float = 0,
    ) -> None:
        """`arrived_at` is the request's `perf_counter`."""
        self._arrived_at = arrived_at
        self._scope = scope
        self._receive = receive
        self._send = send
        self._state = state
        self._checkpoint = checkpoint

    async def run(self, app: ASGIApp) -> None:
        """Run the app to its end, background tasks included."""
        if self._scope["type"] != "http":
            return await app(self._scope, self._receive, self._send)
        checkpoint = self._checkpoint
        if checkpoint and checkpoint.needs_body:
            self._hide_from_app(signs=checkpoint.signs)
        try:
            await app(self._scope, self._receive, self.send)
        except Replaced:
            return None
        except BaseException as error:
            # After a mark's refusal, an exception is that refusal or comes of it.
            if isinstance(error, Exception) and self._is_refused():
                return await self._refuse()
            if self._delay:
                self._delay.stop_clock()
            if checkpoint:
                await checkpoint.raised(error)
            if self._delay and isinstance(error, Exception):
                await self._delay.release()
            raise
        else:
            if self._delay:
                self._delay.stop_clock()
            if checkpoint and checkpoint.holds:
                await checkpoint.ended(is_complete=self._is_complete)
            if self._delay:
                await self._delay.release()
        finally:
            if self._hidden:
                self._show_again()

    async def send(self, message: Message) -> None:
        """The `send` that the app is given."""
        if self._is_replaced:
            return None
        if self._state and self._state.refusal and self._is_refused():
            return await self._refuse()
        is_start = message["type"] == "http.response.start"
        if is_start:
            message = self._begin(message)
        held = self._held
        if held is None:
            return await self._send(message)
        try:
            if message["type"] == "http.response.body":
                await self._send_body(message, held)
            elif not is_start:
                await self._send_extension(message)
            elif held.streams_because:
                await self._send_off(message, held)
        except Replaced as replaced:
            self._is_replaced = True
            await _send_response(self._send, replaced.response)
            if self._state:
                raise  # The event was not committed, so its background tasks must not run.
        return None

    def _is_refused(self) -> bool:
        """Whether a mark has refused the request in time to replace the app's response."""
        has_refusal = self._state is not None and self._state.refusal is not None
        return has_refusal and (self._is_replaced or not self._has_started)

    async def _refuse(self) -> None:
        """Send the mark's refusal, once. Whatever the app sends from now on is dropped."""
        if self._is_replaced:
            return
        assert self._state and self._state.refusal
        self._has_started = True
        await send_answer(self._scope, self._receive, self.send, self._state.refusal)
        self._is_replaced = True

    def _hide_from_app(self, *, signs: bool) -> None:
        """Hide whatever would let the app answer with bytes that we cannot read."""
        scope = self._scope
        if signs:
            lines = scope["headers"]
            self._hidden = [line for line in lines if line[0].lower() == b"accept-encoding"]
            if self._hidden:
                scope["headers"] = [line for line in lines if line not in self._hidden]
        extensions = scope.get("extensions")
        if extensions:
            scope["extensions"] = {k: v for k, v in extensions.items() if k not in _FILE_EXTENSIONS}

    def _show_again(self) -> None:
        """Put `Accept-Encoding` into the scope again, for compression further out."""
        self._scope["headers"] = [*self._scope["headers"], *self._hidden]
        self._hidden = ()

    def _begin(self, start: Message) -> Message:
        """Take the status and headers, and return them as they go on, unless they are held."""
        self._has_started = True
        checkpoint = self._checkpoint
        if checkpoint is None:
            return start
        if self._hidden:
            self._show_again()
        checkpoint.is_open = False
        if checkpoint.holds:
            self._start = start
            self._held = checkpoint.hold(start["status"], _decoded(start.get("headers", ())))
        if checkpoint.holds or not checkpoint.headers_read:
            return start
        # Only the headers that the checkpoint reads are decoded.
        lines = []
        read = []
        for name, value in start.get("headers", ()):
            if name.lower() in checkpoint.headers_read:
                read.append((name.decode("latin-1"), value.decode("latin-1")))
            else:
                lines.append((name, value))
        lines += _encoded(checkpoint.headers(start["status"], read))
        return {**start, "headers": lines}

    async def _send_body(self, message: Message, held: HeldResponse) -> None:
        """Hold a piece of the body, or send it on if the response has been sent off."""
        assert self._checkpoint
        more = message.get("more_body", False)
        if self._start is not None:
            held.add(message.get("body", b""))
            if more and held.wants_more:
                return
            message = {**message, "body": await self._send_off(self._start, held)}
        elif not (held.has_body or held.streams_because):
            message = {**message, "body": b""}
        self._is_complete = not more
        await self._send(message)

    async def _send_extension(self, message: Message) -> None:
        """Send a message that is neither start nor body, but not before the start."""
        if self._start is None:
            return await self._send(message)
        if message["type"] in _FILE_EXTENSIONS:
            raise RuntimeError(f"{message['type']} was not offered, since sigguard needs the body.")
        self._waiting += (message,)
        return None

    async def _send_off(self, start: Message, held: HeldResponse) -> bytes:
        """Send the status and headers, and return the body that was held."""
        assert self._checkpoint
        self._start = None
        response = await self._checkpoint.send_off(held, until_return=True)
        event = self._checkpoint.last_to_judge
        if event and held.streams_because:
            event.sent_success()
        elif event:
            self._delay = _Delay(self._send, event, self._arrived_at)
            self._send = self._delay.send
        if start.get("trailers"):
            # Under HTTP/1.1, only a response with no declared length can have trailers.
            response = response.with_headers({"content-length": None})
        await self._send({**start, "headers": _encoded(response.headers)})
        for message in self._waiting:
            await self._send(message)
        return response.body


class _Delay:
    """Keeps an event's answer from the client until the app has returned, or time is up.

    A `yield` dependency or a background task may still fail to commit. Then the sender must hear
    503, so that it tries again.
    """

    _is_released = False
    _is_replaced = False
    _sending: asyncio.Task[None] | None = None

    def __init__(self, send: Send, event: EventOutcome, arrived_at: float) -> None:
        self._send = send
        self._event = event
        self._messages: list[Message] = []
        seconds = max(arrived_at + _ANSWER_WITHIN - perf_counter(), _LEAST_DELAY)
        self._timer = LazyTimer(seconds, self._time_is_up)

    async def send(self, message: Message) -> None:
        if not self._is_released:
            self._messages.append(message)
        elif not self._is_replaced:
            await self._send(message)

    def stop_clock(self) -> None:
        """Leave it to `release` from now on, so that the outcome is recorded first."""
        self._timer.cancel()

    async def release(self) -> None:
        """Send the answer, or wait until it has been sent."""
        await (self._sending or self._send_all())

    def _time_is_up(self) -> None:
        self._sending = asyncio.create_task(self._send_all())

    async def _send_all(self) -> None:
        if self._event.must_withdraw_success():
            self._is_released = self._is_replaced = True
            return await _send_response(self._send, problem_response(Refused.unavailable()))
        self._event.sent_success()
        while self._messages:
            await self._send(self._messages.pop(0))
        self._is_released = True
        return None


def _decoded(lines: RawHeaders) -> list[Pair]:
    """Return ASGI's header lines as text, with one character for each byte."""
    return [(name.decode("latin-1"), value.decode("latin-1")) for name, value in lines]


def _encoded(headers: list[Pair]) -> list[tuple[bytes, bytes]]:
    """Return header lines as ASGI wants them: as bytes, with the names in lower case."""
    return [(name.lower().encode("latin-1"), value.encode("latin-1")) for name, value in headers]
