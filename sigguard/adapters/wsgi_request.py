"""From a WSGI environ to a `Request`, and back for the app."""

from functools import lru_cache
from io import BufferedReader, BytesIO, RawIOBase
from typing import Any
from wsgiref.types import InputStream, WSGIEnvironment

from sigguard.adapters.target import (
    declared_length,
    declares_a_body,
    mount_of,
    no_body,
    path_as_sent,
)
from sigguard.config.settings import Settings
from sigguard.errors import Refused
from sigguard.messages.http import Pair, Request
from sigguard.messages.limits import check_body_size
from sigguard.pipeline.gate import Forward
from sigguard.routes import OVERRIDE_HEADERS

_OVERRIDE_KEYS = [f"HTTP_{name.upper().replace('-', '_')}" for name in OVERRIDE_HEADERS]
_CHUNK = 256 * 1024
_CONTENT_HEADERS = {"CONTENT_TYPE": "content-type", "CONTENT_LENGTH": "content-length"}


def text_of(path: str) -> str:
    """WSGI gives a path's bytes as Latin-1, and routers read them as UTF-8."""
    return path if path.isascii() else path.encode("latin-1", "replace").decode(errors="replace")


def overrides_of(environ: WSGIEnvironment) -> list[str]:
    """Return the values of the method-override headers."""
    return [environ[key] for key in _OVERRIDE_KEYS if key in environ]


def raw_target_of(environ: WSGIEnvironment) -> bytes:
    """Return the path and query as they were sent. WSGI does not require a server to give them."""
    target: str = environ.get("RAW_URI") or environ.get("REQUEST_URI") or ""
    return target.encode("latin-1", "replace")


def read_request(environ: WSGIEnvironment, route: str, settings: Settings) -> Request:
    get = environ.get
    headers = {name: environ[key] for key, name in _header_keys(tuple(environ))}
    for key, name in _CONTENT_HEADERS.items():
        if value := get(key):
            headers[name] = value
    raw = raw_target_of(environ)
    path = path_as_sent(
        raw,
        get("SCRIPT_NAME", "").encode("latin-1", "replace"),
        get("PATH_INFO", "").encode("latin-1", "replace"),
        settings.path_prefix,
    )
    origin = settings.public_origin or f"{get('wsgi.url_scheme')}://{get('HTTP_HOST', '')}"
    query = get("QUERY_STRING", "")
    return Request(
        environ["REQUEST_METHOD"], path, query, headers, b"", route, origin, settings.max_body,
        mount=mount_of(raw, text_of(get("SCRIPT_NAME", "")), route),
    )  # fmt: skip


# A partner sends the same header names each time. Remembering them saves over 5 µs a request.
@lru_cache(maxsize=64)
def _header_keys(keys: tuple[str, ...]) -> list[Pair]:
    """Pair each of an environ's keys that holds a header with that header's name."""
    return [
        (key, key[5:].replace("_", "-").lower())
        for key in keys
        if key.startswith("HTTP_") and key[5:] not in _CONTENT_HEADERS
    ]


def show_verified(environ: WSGIEnvironment, forward: Forward) -> dict[str, str]:
    """Change the environ so that every framework reads the verified values from it.

    Return what is only hidden from the app. Compression further out needs it back.
    """
    forwarded = forward.request
    environ["wsgi.input"] = BytesIO(forwarded.body)
    environ["CONTENT_LENGTH"] = str(len(forwarded.body))
    for key in ("HTTP_TRANSFER_ENCODING", "HTTP_CONTENT_LENGTH", "HTTP_CONTENT_TYPE"):
        environ.pop(key, None)
    if forward.is_rewritten:
        environ["QUERY_STRING"] = forwarded.query
        environ["CONTENT_TYPE"] = forwarded.headers.get("content-type", "")
    if forward.follow_up.signs and "HTTP_ACCEPT_ENCODING" in environ:
        return {"HTTP_ACCEPT_ENCODING": environ.pop("HTTP_ACCEPT_ENCODING")}
    return {}


class WsgiBody:
    def __init__(self, environ: WSGIEnvironment, request: Request) -> None:
        self._environ, self._request = environ, request
        self._taken = BytesIO()

    async def read(self) -> bytes:
        request, taken = self._request, self._taken
        length = declared_length(request)
        # Only then is it safe to read to the end, whatever Content-Length says.
        is_terminated = self._environ.get("wsgi.input_terminated")
        if not is_terminated and "transfer-encoding" in request.headers and not length:
            raise Refused(
                "malformed", "This server cannot read a chunked body. Send Content-Length."
            )
        wanted = request.max_body + 1 if is_terminated else length or 0
        stream = self._environ["wsgi.input"]
        try:
            while (left := wanted - taken.tell()) and (chunk := stream.read(min(left, _CHUNK))):
                taken.write(chunk)
        except Exception:  # each server has its own errors for a broken or abandoned body
            raise (_cut_short() if taken.tell() else no_body()) from None
        check_body_size(taken.tell(), request.max_body)
        if length and taken.tell() < length and "transfer-encoding" not in request.headers:
            raise _cut_short() if taken.tell() else no_body()
        return taken.getvalue()

    async def is_empty(self) -> bool:
        if declares_a_body(self._request):
            return False
        # Under HTTP/2 no header need announce a body. Elsewhere the app reads none without one.
        if self._environ.get("wsgi.input_terminated"):
            try:
                self._taken.write(self._environ["wsgi.input"].read(1))
            except Exception:
                return False
        return not self._taken.tell()

    def restored(self) -> InputStream:
        """Return an input that is as if nothing had been read from it."""
        stream: InputStream = self._environ["wsgi.input"]
        if not (size := self._taken.tell()):
            return stream
        is_terminated = self._environ.get("wsgi.input_terminated")
        # Unless the input is terminated, only a declared length lets `read` take anything.
        left = None if is_terminated else int(self._request.headers["content-length"]) - size
        self._taken.seek(0)
        return BufferedReader(_Rejoined(self._taken, stream, left))


class _Rejoined(RawIOBase):
    """What was read, then what was not, up to `left` bytes of it."""

    def __init__(self, taken: BytesIO, rest: InputStream, left: int | None) -> None:
        self._taken, self._rest, self._left = taken, rest, left

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if count := self._taken.readinto(buffer):
            return count
        size = len(buffer) if self._left is None else min(len(buffer), self._left)
        chunk = self._rest.read(size) if size else b""
        buffer[: len(chunk)] = chunk
        if self._left is not None:
            self._left -= len(chunk)
        return len(chunk)


def _cut_short() -> Refused:
    return Refused("malformed", "The body ended early. Send all of it, with its true length.")
