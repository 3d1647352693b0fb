"""Running a WSGI app, and holding its response back for signing."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from sigguard.coroutines import run_blocking
from sigguard.messages.http import Pair
from sigguard.pipeline.outcomes import Checkpoint
from sigguard.pipeline.responses import HeldResponse


class Responder:
    """Holds one response until it ends or must stream. From then on, all goes straight out.

    The server gets this object as the response, so that its `close()` reaches the app's
    iterable after the body has been sent.
    """

    _status = ""
    _held: HeldResponse | None = None
    _has_started = False  # whether the server's `start_response` has been called
    _server_write: Callable[[bytes], object]
    _result: Iterable[bytes] = ()
    _chunks: Iterator[bytes]

    def __init__(self, start_response: StartResponse, checkpoint: Checkpoint) -> None:
        self._server_start, self._checkpoint = start_response, checkpoint

    def run(self, app: WSGIApplication, environ: WSGIEnvironment) -> Iterable[bytes]:
        try:
            self._result = app(environ, self._start_response)
            if self._held and self._held.streams_because:
                self._commit()  # nothing is held: `_write` would have committed it
            # A server sends its own `wsgi.file_wrapper` faster, if it gets that very object.
            if self._has_started and self._checkpoint.is_final:
                return self._result
            # Middleware has answered on the socket itself, as for a WebSocket.
            if isinstance(self._result, list) and not self._checkpoint.holds:
                return self._result
            self._chunks = self._hold_back(iter(self._result))
        except BaseException as error:
            run_blocking(self._checkpoint.raised(error))
            self.close()
            raise
        return self

    def __iter__(self) -> Iterator[bytes]:
        return self._chunks

    def close(self) -> None:
        try:
            if close := getattr(self._result, "close", None):
                close()
        except BaseException as error:
            run_blocking(self._checkpoint.raised(error))
            raise

    def _start_response(
        self, status: str, headers: list[Pair], exc_info: Any = None
    ) -> Callable[[bytes], object]:
        self._checkpoint.is_open = False
        if self._has_started or not self._checkpoint.holds:
            self._status, self._has_started = status, True
            return self._server_start(status, headers, exc_info)
        if self._status and not exc_info:
            raise RuntimeError("start_response was called twice without exc_info")
        self._status = status
        self._held = self._checkpoint.hold(int(status[:3]), headers)
        return self._write

    def _write(self, chunk: bytes) -> None:
        if held := self._holding():
            held.add(chunk)
            if self._holding():
                return
            chunk = b""
        if not self._has_started:
            chunk = self._commit() + chunk
        self._server_write(chunk)

    def _hold_back(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        first: list[bytes] = []
        has_yielded = False
        # A generator calls start_response only when its first chunk is asked for.
        while not self._status or self._holding():
            if (chunk := next(chunks, None)) is None:
                break
            if held := self._holding():
                held.add(chunk)
                has_yielded = True
                if not held.awaits_end:
                    chunks = iter(())
            else:
                first.append(chunk)
        if self._checkpoint.holds and not self._status:
            raise RuntimeError("the app did not call start_response")
        # Some servers send the headers with the first chunk, so even an empty one matters.
        if self._held and ((collected := self._commit()) or has_yielded):
            first.insert(0, collected)
        return self._to_the_end(chain(first, chunks))

    def _holding(self) -> HeldResponse | None:
        return self._held if self._held and not self._held.streams_because else None

    def _commit(self) -> bytes:
        """Start the real response, and return the body that was held."""
        held, self._held = self._held, None
        assert held
        response = run_blocking(self._checkpoint.send_off(held))
        self._server_write = self._server_start(self._status, response.headers)
        self._has_started = True
        return response.body

    def _to_the_end(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        try:
            yield from chunks
        except BaseException as error:
            run_blocking(self._checkpoint.raised(error))
            raise
        run_blocking(self._checkpoint.ended())
