"""The whole exchange over WSGI: reading a request, carrying out the gate's answer, responding.

The rules of the interface are those of PEP 3333.
"""

import socket
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from io import BufferedReader, BytesIO, RawIOBase
from itertools import chain
from typing import Any
from wsgiref.types import InputStream, StartResponse, WSGIApplication, WSGIEnvironment

from sigguard._util.concurrency import run_blocking
from sigguard.adapters.guard import OUTERMOST_KEY, Guard, entry_of
from sigguard.adapters.incoming import (
    BodyBuffer,
    declared_length,
    declares_a_body,
    is_sent_as_routed,
    mount_of,
    no_body,
    path_as_sent,
)
from sigguard.adapters.ports import BlockingPorts
from sigguard.config.settings import Settings
from sigguard.errors import Refused
from sigguard.messages.http import Pair, Request, Response
from sigguard.messages.limits import check_body_size
from sigguard.pipeline.checkpoints import Checkpoint
from sigguard.pipeline.gate import Answer, Forward, RequestState
from sigguard.pipeline.responses import PHRASES, HeldResponse, Replaced
from sigguard.routes.matching import OVERRIDE_HEADERS

Write = Callable[[bytes], object]

_OVERRIDE_KEYS = [f"HTTP_{name.upper().replace('-', '_')}" for name in OVERRIDE_HEADERS]
_CONTENT_HEADERS = {"CONTENT_TYPE": "content-type", "CONTENT_LENGTH": "content-length"}
_CHUNK = 64 * 1024  # The budget does not see what a server holds for a read that has not ended.


def serve(
    guard: Guard[BlockingPorts],
    app: WSGIApplication,
    environ: WSGIEnvironment,
    start_response: StartResponse,
) -> Iterable[bytes]:
    """Serve one request through a guard that sees no marks."""
    state = guard.enter(environ)
    request = WsgiRequest(environ, guard.settings)
    decision = run_blocking(guard.ask(state, environ, request, ()))

    if isinstance(decision, Answer):
        return _send(decision.response, start_response)
    watched_app = _RefusalWatch(state, app).run
    if not isinstance(decision, Forward):
        request.put_back()
        return watched_app(environ, start_response)

    hidden = show_verified(environ, decision)
    checkpoint = decision.checkpoint
    checkpoint.share_with(environ.get(OUTERMOST_KEY))
    if not checkpoint.holds:
        return watched_app(environ, partial(_start_at_once, checkpoint, start_response))
    if hidden:
        start_response = partial(_show_again, environ, hidden, start_response)
    return Responder(start_response, checkpoint).run(watched_app, environ)


def serve_outermost(
    app: WSGIApplication, limit: int, environ: WSGIEnvironment, start_response: StartResponse
) -> Iterable[bytes]:
    """Run an app that has a guard somewhere inside, and judge the response as it leaves."""
    further_out = environ.get(OUTERMOST_KEY)
    if further_out and further_out.is_open:
        return app(environ, start_response)
    checkpoint = Checkpoint(environ["REQUEST_METHOD"], limit)
    environ[OUTERMOST_KEY] = checkpoint
    try:
        return Responder(start_response, checkpoint).run(app, environ)
    except BaseException:
        # A worker's time-out passes no hook of Flask's, and must not leave a transaction open.
        if entry := entry_of(environ):
            run_blocking(entry.roll_back())
        raise


# The request


def read_head(environ: WSGIEnvironment, route: str, settings: Settings) -> Request:
    """Return an environ's request as it was sent, without its body."""
    headers = {name: environ[key] for key, name in _header_keys(tuple(environ))}
    for key, name in _CONTENT_HEADERS.items():
        if environ.get(key):
            headers[name] = environ[key]
    target = _raw_target_of(environ)
    root = environ.get("SCRIPT_NAME", "")
    inner = environ.get("PATH_INFO", "")
    if inner == route and is_sent_as_routed(target, root, route):
        path = settings.path_prefix + route
        mount = ""
    else:
        raw = _as_bytes(target)
        path = path_as_sent(raw, _as_bytes(root), _as_bytes(inner), settings.path_prefix)
        mount = mount_of(raw, _as_text(root), route)
    method = environ["REQUEST_METHOD"]
    query = environ.get("QUERY_STRING", "")
    scheme = environ.get("wsgi.url_scheme")
    origin = settings.public_origin or f"{scheme}://{environ.get('HTTP_HOST', '')}"
    body = b""
    max_body = settings.max_body
    repeated = None  # A WSGI server has joined them.
    return Request(method, path, query, headers, body, route, origin, max_body, repeated, mount)


# A partner sends the same header names each time.
@lru_cache(maxsize=64)
def _header_keys(keys: tuple[str, ...]) -> list[Pair]:
    """Pair each of an environ's keys that holds a header with that header's name."""
    return [
        (key, key[5:].replace("_", "-").lower())
        for key in keys
        if key.startswith("HTTP_") and key[5:] not in _CONTENT_HEADERS
    ]


def _raw_target_of(environ: WSGIEnvironment) -> str:
    """Return the path and query as they were sent. WSGI does not require a server to give them."""
    return environ.get("RAW_URI") or environ.get("REQUEST_URI") or ""


def _as_bytes(text: str) -> bytes:
    """Return the bytes that a WSGI string stands for, one for each character."""
    return text.encode("latin-1", "replace")


def _as_text(path: str) -> str:
    """Return a WSGI path as routers read it, which is as UTF-8."""
    return path if path.isascii() else _as_bytes(path).decode(errors="replace")


class WsgiRequest:
    """An `Incoming` request. Whatever the checks take of its body can be put back."""

    _head: Request

    def __init__(self, environ: WSGIEnvironment, settings: Settings) -> None:
        self._environ = environ
        self._settings = settings
        self._source = environ  # holds the body's stream
        self.buffer = BodyBuffer(settings)
        self.method: str = environ["REQUEST_METHOD"]
        self.route = _as_text(environ.get("PATH_INFO", ""))
        self.root = _as_text(environ.get("SCRIPT_NAME", ""))

    def overrides(self) -> list[str]:
        return [self._environ[key] for key in _OVERRIDE_KEYS if key in self._environ]

    def raw_path(self) -> bytes:
        return _as_bytes(_raw_target_of(self._environ))

    def client(self) -> str:
        """Return the peer's address, if the server gives it."""
        return self._environ.get("REMOTE_ADDR") or ""

    def is_https(self) -> bool:
        return self._environ.get("wsgi.url_scheme") == "https"

    def head(self) -> Request:
        """Return the request without its body."""
        self._head = read_head(self._environ, self.route, self._settings)
        return self._head

    async def read(self) -> bytes:
        """Return the whole body. Refuse one that is too large, or that ends early."""
        head = self._head
        length = declared_length(head)
        is_chunked = "transfer-encoding" in head.headers
        # Only then is it safe to read to the end, whatever Content-Length says.
        is_terminated = self._source.get("wsgi.input_terminated")
        if is_chunked and not is_terminated and not length:
            raise Refused(
                "malformed", "This server cannot read a chunked body. Send Content-Length."
            )
        wanted = head.max_body + 1 if is_terminated else length or 0
        length = None if is_chunked else length
        is_unbroken = self._take(wanted, length)
        self.buffer.require_kept()
        check_body_size(self.buffer.size, head.max_body)
        if not is_unbroken or (length and self.buffer.size < length):
            raise self._cut_short()
        return self.buffer.value()

    async def is_empty(self) -> bool:
        """Whether there is no body. Under HTTP/2 no header need announce one, so this looks."""
        if declares_a_body(self._head):
            return False
        # Unless the input is terminated, the app reads no body that was not declared.
        if not self._source.get("wsgi.input_terminated"):
            return True
        return self._take(1, None) and not self.buffer.size

    def _take(self, wanted: int, length: int | None) -> bool:
        """Read until there are this many bytes, or the body ends. Return False if it breaks off."""
        buffer = self.buffer
        buffer.interrupt = self._stop_receiving
        try:
            stream = self._source["wsgi.input"]
            while buffer.size < wanted and not buffer.is_given_up:
                chunk = stream.read(min(wanted - buffer.size, _CHUNK))
                if not chunk:
                    break
                buffer.add(chunk, is_last=buffer.size + len(chunk) == length)
        except MemoryError:
            raise  # The fault is ours, so the sender must hear 503 and try again.
        except Exception:  # Each server has its own errors for a broken or abandoned body.
            return False
        finally:
            buffer.stop_waiting()
        return True

    def _stop_receiving(self) -> None:
        """End a read that waits for the client, so that the refusal goes out at once.

        WSGI has no way to do that. So this shuts the receiving half of the connection, which
        gunicorn, Werkzeug and gevent let us reach. Elsewhere the refusal waits for the read to end.
        """
        environ = self._environ
        is_shared = not environ.get("SERVER_PROTOCOL", "").startswith("HTTP/1")
        if is_shared or self._settings.mode != "enforce":
            return
        connection = environ.get("gunicorn.socket") or environ.get("werkzeug.socket")
        connection = connection or getattr(environ.get("wsgi.input"), "rfile", None)
        if connection is None:
            return
        # A TLS socket's own `shutdown` would send the refusal unencrypted, so a copy is shut.
        with (
            suppress(OSError, ValueError),
            socket.fromfd(connection.fileno(), socket.AF_INET, socket.SOCK_STREAM) as copy,
        ):
            copy.shutdown(socket.SHUT_RD)

    def _cut_short(self) -> Refused:
        """Return the refusal for a body that ended before its declared length."""
        if not self.buffer.size:
            return no_body()
        return Refused("malformed", "The body ended early. Send all of it, with its true length.")

    def put_back(self) -> bool:
        """Make the input as if nothing had been read from it. Return whether anything had."""
        if not self.buffer.size:
            return False
        left = None
        if not self._source.get("wsgi.input_terminated"):
            left = int(self._head.headers["content-length"]) - self.buffer.size
        rejoined = _Rejoined(BytesIO(self.buffer.value()), self._source["wsgi.input"], left)
        self._source["wsgi.input"] = BufferedReader(rejoined)
        return True


class _Rejoined(RawIOBase):
    """A stream of what was read, and then of what was not, up to `left` bytes of that."""

    def __init__(self, taken: BytesIO, rest: InputStream, left: int | None) -> None:
        self._taken = taken
        self._rest = rest
        self._left = left

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self._taken.readinto(buffer)
        if count:
            return count
        size = len(buffer) if self._left is None else min(len(buffer), self._left)
        chunk = self._rest.read(size) if size else b""
        buffer[: len(chunk)] = chunk
        if self._left is not None:
            self._left -= len(chunk)
        return len(chunk)


def show_verified(environ: WSGIEnvironment, forward: Forward) -> dict[str, str]:
    """Change the environ so that every framework reads the verified values from it.

    The app gets the environ itself, since middleware outside reads the route from it afterwards.
    Return what is only hidden from the app. Compression further out needs it back.
    """
    request = forward.request
    environ["wsgi.input"] = BytesIO(request.body)
    environ["CONTENT_LENGTH"] = str(len(request.body))
    for key in ("HTTP_TRANSFER_ENCODING", "HTTP_CONTENT_LENGTH", "HTTP_CONTENT_TYPE"):
        environ.pop(key, None)
    if forward.is_rewritten:
        environ["QUERY_STRING"] = request.query
        environ["CONTENT_TYPE"] = request.headers.get("content-type", "")
    if forward.checkpoint.signs and "HTTP_ACCEPT_ENCODING" in environ:
        return {"HTTP_ACCEPT_ENCODING": environ.pop("HTTP_ACCEPT_ENCODING")}
    return {}


# The response


def _send(response: Response, start_response: StartResponse) -> list[bytes]:
    """Start a response of our own, and return its body."""
    start_response(f"{response.status} {PHRASES.get(response.status, 'Refused')}", response.headers)
    return [response.body]


def _start_at_once(
    checkpoint: Checkpoint,
    start_response: StartResponse,
    status: str,
    headers: list[Pair],
    *exc_info: Any,
    **named: Any,
) -> Write:
    """Start a response that need not wait at its checkpoint."""
    return start_response(status, checkpoint.headers(int(status[:3]), headers), *exc_info, **named)


def _show_again(
    environ: WSGIEnvironment, hidden: dict[str, str], start_response: StartResponse, *arguments: Any
) -> Write:
    """Put what was hidden from the app into the environ again, and start the response."""
    environ.update(hidden)
    return start_response(*arguments)


def _close(result: Iterable[bytes]) -> None:
    """Close an app's iterable, as PEP 3333 demands."""
    close = getattr(result, "close", None)
    if close is not None:
        close()


class _RefusalWatch:
    """Runs an app. If a mark in it refuses the request, that goes out in the response's place."""

    _server_start: StartResponse

    def __init__(self, state: RequestState, app: WSGIApplication) -> None:
        self._state = state
        self._app = app
        self._has_started = False
        self._result: Iterable[bytes] = ()

    def run(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        """Run the app, and return the body for the server. This is a WSGI app itself."""
        self._server_start = start_response
        try:
            self._result = self._app(environ, self._start_response)
        except BaseException as error:
            if not self._becomes_the_refusal(error):
                raise
        if self._has_started:
            return self._result
        # A generator runs only as it is read. A list with no start is a connection taken over.
        is_lazy = not isinstance(self._result, list)
        return self if is_lazy or self._is_refused() else self._result

    def __iter__(self) -> Iterator[bytes]:
        try:
            chunks = iter(self._result)
            while not self._is_refused():
                chunk = next(chunks, None)
                if chunk is None:
                    return
                if not self._is_refused():
                    yield chunk
        except BaseException as error:
            if not self._becomes_the_refusal(error):
                raise
        assert self._state.refusal
        yield from _send(self._state.refusal, self._server_start)

    def close(self) -> None:
        _close(self._result)

    def _becomes_the_refusal(self, error: BaseException) -> bool:
        """Take an exception from the app. Return whether a mark's refusal goes out in its place.

        If none does, the request has ended, so its voucher is no longer good.
        """
        if isinstance(error, Exception) and self._is_refused():
            return True
        if self._state.checkpoint:
            self._state.checkpoint.is_open = False
        return False

    def _is_refused(self) -> bool:
        """Whether a mark has refused the request in time to replace the app's response."""
        return self._state.refusal is not None and not self._has_started

    def _start_response(self, *arguments: Any, **named: Any) -> Write:
        """The `start_response` that the app is given. After a refusal it starts nothing."""
        if self._is_refused():
            return lambda chunk: None
        self._has_started = True
        return self._server_start(*arguments, **named)


class Responder:
    """Runs an app, and takes its response to the server by way of a checkpoint.

    A response is held until it ends or must stream. From then on, all goes straight out. The server
    gets this object as the response, so that its `close()` reaches the app's iterable after the
    body has been sent.
    """

    _status = ""
    _held: HeldResponse | None = None
    _has_started = False  # whether the server's `start_response` has been called
    _server_write: Write
    _result: Iterable[bytes] = ()
    _chunks: Iterator[bytes]

    def __init__(self, start_response: StartResponse, checkpoint: Checkpoint) -> None:
        self._server_start = start_response
        self._checkpoint = checkpoint

    def run(self, app: WSGIApplication, environ: WSGIEnvironment) -> Iterable[bytes]:
        """Run the app until its response can start, and return the body for the server."""
        try:
            self._result = app(environ, self._start_response)
            if self._held and self._held.streams_because:
                self._send_off()  # Nothing is held, since `_write` would have sent it off.
            # A server sends its own `wsgi.file_wrapper` faster, if it gets that very object.
            if self._has_started and self._checkpoint.is_final:
                return self._result
            # Middleware has answered on the socket itself, as for a WebSocket.
            if isinstance(self._result, list) and not self._checkpoint.holds:
                return self._result
            self._chunks = self._hold_back(iter(self._result))
        except Replaced as replaced:
            self._chunks = iter(_send(replaced.response, self._server_start))
        except BaseException as error:
            run_blocking(self._checkpoint.raised(error))
            self.close()
            raise
        return self

    def __iter__(self) -> Iterator[bytes]:
        return self._chunks

    def close(self) -> None:
        """Close the app's iterable. Work that it does then can still fail the request."""
        try:
            _close(self._result)
        except BaseException as error:
            run_blocking(self._checkpoint.raised(error))
            raise

    def _start_response(self, status: str, headers: list[Pair], exc_info: Any = None) -> Write:
        """The `start_response` that the app is given."""
        self._checkpoint.is_open = False
        if self._has_started or not self._checkpoint.holds:
            self._status = status
            self._has_started = True
            return self._server_start(status, headers, exc_info)
        if self._status and not exc_info:
            raise RuntimeError("start_response was called twice without exc_info")
        self._status = status
        self._held = self._checkpoint.hold(int(status[:3]), headers)
        return self._write

    def _write(self, chunk: bytes) -> None:
        """The `write` that the app is given."""
        held = self._holding()
        if held:
            held.add(chunk)
            if self._holding():
                return
            chunk = b""
        if not self._has_started:
            chunk = self._send_off() + chunk
        self._server_write(chunk)

    def _hold_back(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """Collect chunks for as long as they must wait, and return all that is to be sent."""
        first: list[bytes] = []
        has_yielded = False
        # A generator calls start_response only when its first chunk is asked for.
        while not self._status or self._holding():
            chunk = next(chunks, None)
            if chunk is None:
                break
            held = self._holding()
            if held is None:
                first.append(chunk)
                continue
            held.add(chunk)
            has_yielded = True
            if not held.awaits_end:
                chunks = iter(())
        if self._checkpoint.holds and not self._status:
            raise RuntimeError("the app did not call start_response")
        if self._held:
            collected = self._send_off()
            # Some servers send the headers with the first chunk, so even an empty one matters.
            if collected or has_yielded:
                first.insert(0, collected)
        return self._to_the_end(chain(first, chunks))

    def _holding(self) -> HeldResponse | None:
        """Return the response if it is still being held, or else None."""
        return self._held if self._held and not self._held.streams_because else None

    def _send_off(self) -> bytes:
        """Start the real response, and return the body that was held."""
        held = self._held
        assert held
        self._held = None
        response = run_blocking(self._checkpoint.send_off(held))
        self._server_write = self._server_start(self._status, response.headers)
        self._has_started = True
        return response.body

    def _to_the_end(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """Yield the rest of the body, and tell the checkpoint how that ends."""
        try:
            yield from chunks
        except BaseException as error:
            run_blocking(self._checkpoint.raised(error))
            raise
        if self._checkpoint.awaits_verdict:
            run_blocking(self._checkpoint.ended())
