"""From Django's request to ours, and back. All that touches its private names is here."""

from contextlib import suppress
from io import BytesIO
from typing import Any

from django.core.exceptions import SuspiciousOperation
from django.core.handlers.wsgi import WSGIRequest
from django.utils.encoding import repercent_broken_unicode
from werkzeug.test import create_environ

from sigguard.adapters import asgi, wsgi
from sigguard.adapters.guard import ScopeOrEnviron
from sigguard.adapters.incoming import BodyBuffer, declares_a_body
from sigguard.config.settings import Settings
from sigguard.errors import ConfigError
from sigguard.messages.http import Request
from sigguard.messages.percent import percent_decode
from sigguard.pipeline.gate import Forward

_PARSED = ("_body", "_post", "_files", "GET", "headers")


def is_asgi(request: Any) -> bool:
    """Whether the request came over ASGI. OAuth middleware may use `scope` for something else."""
    return isinstance(getattr(request, "scope", None), dict)


def environ_of(request: Any) -> ScopeOrEnviron:
    """Return the scope or the environ, in which a guard leaves the caller."""
    environ: ScopeOrEnviron = request.scope if is_asgi(request) else request.META
    return environ


def is_api_request(request: Any) -> bool:
    """Whether this is REST framework's request, which wraps Django's."""
    return "_request" in vars(request)


def is_trial(request: Any) -> bool:
    """Whether REST framework only asks what would be allowed, for a browsable page or a schema.

    It does that with a copy of its request, and gives only a copy a method of its own.
    """
    return is_api_request(request) and "method" in vars(request)


class DjangoRequest(wsgi.WsgiRequest):
    """An `Incoming` request, under either interface. Django gives both a `META` and a stream."""

    def __init__(self, request: Any, settings: Settings) -> None:
        self._request = request
        self._environ = request.META
        self._settings = settings
        self.buffer = BodyBuffer(settings)
        self.method = request.method
        self.route = request.path_info
        self.root = request.META.get("SCRIPT_NAME", "").rstrip("/")

    def is_https(self) -> bool:
        """Django's own answer, which honours `SECURE_PROXY_SSL_HEADER`."""
        return bool(self._request.is_secure())

    def head(self) -> Request:
        """Return the head as it was sent. Django has decoded the path in `META`."""
        request = self._request
        inner = request.META["PATH_INFO"]
        if is_asgi(request):
            query = request.scope.get("query_string", b"")
            # Django's AsyncClient gives the query as text.
            query = query.encode() if isinstance(query, str) else query
            scope = {**request.scope, "root_path": self.root, "query_string": query}
            head = asgi.read_head(scope, scope["method"], inner, self._settings)
        else:
            as_given = {
                "SCRIPT_NAME": self.root.encode().decode("latin-1"),
                "PATH_INFO": _undecoded(request.META, self.root, inner).decode("latin-1"),
            }
            head = wsgi.read_head(request.META | as_given, inner, self._settings)
        head.route = self.route  # Middleware further out may have changed it.
        self._head = head

        # The stream is read, and not `request.body`, which has a size limit of its own.
        stream = BytesIO(request._body) if hasattr(request, "_body") else request._stream
        self._source = {"wsgi.input": stream, "wsgi.input_terminated": True}
        # Under WSGI, Django takes a body with no declared length for an empty one.
        if not (is_asgi(request) or head.headers.get("content-length")):
            self._source = request.META.copy()
        return head

    async def read(self) -> bytes:
        request = self._request
        if request._read_started and not hasattr(request, "_body") and declares_a_body(self._head):
            raise ConfigError(
                "a middleware above SigGuardMiddleware has already consumed the body. Move "
                "SigGuardMiddleware up."
            )
        return await super().read()

    def put_back(self) -> bool:
        """Leave the request as if nothing had been read from it."""
        was_its_stream = self.buffer.size and self._source["wsgi.input"] is self._request._stream
        if not (was_its_stream and super().put_back()):
            return False
        self._request._stream = self._source["wsgi.input"]
        return True


def _undecoded(environ: dict[str, Any], root: str, inner: str) -> bytes:
    """Return the path's own bytes.

    Django escapes again those that are not UTF-8, and makes an empty path "/".
    """
    if "%" in inner or inner == "/":
        raw = environ.get("RAW_URI") or environ.get("REQUEST_URI") or ""
        decoded = percent_decode(raw.partition("?")[0].encode("latin-1", "replace"))
        for each in (decoded, decoded.removeprefix(root.encode())) if raw else ():
            if (repercent_broken_unicode(each).decode() or "/") == inner:
                return each
    return inner.encode()


def show_verified(request: Any, forward: Forward) -> dict[str, str]:
    """Make the request give the verified values. Return what `META` must get back afterwards."""
    hidden = wsgi.show_verified(request.META, forward)
    _read_afresh(request, forward.request.body, has_new_label=forward.is_rewritten)
    return hidden


def _read_afresh(request: Any, body: bytes, *, has_new_label: bool) -> None:
    """Make the request forget what it has parsed, and give this body."""
    request._stream, request._read_started = BytesIO(body), False
    if has_new_label:
        request._encoding = None
        request._set_content_type_params(request.META)
    for name in _PARSED:
        vars(request).pop(name, None)


def prove() -> None:
    """Raise `ConfigError` unless Django's requests still have the private names that we use."""

    def environ(text: str) -> dict[str, Any]:
        label = "application/x-www-form-urlencoded"
        return create_environ(query_string=text, method="POST", data=text, content_type=label)

    def read(request: Any) -> object:
        return request.body, request.POST, request.GET, dict(request.headers)

    # The site's own limits may be lower than even these requests.
    with suppress(SuspiciousOperation):
        request = WSGIRequest(environ("1"))
        names = ("_stream", "_read_started", "_set_content_type_params")
        if all(hasattr(request, name) for name in names):
            read(request)
            request.META.update(environ("2"))
            _read_afresh(request, b"2", has_new_label=True)
            if read(request) == read(WSGIRequest(environ("2"))):
                return
        raise ConfigError(
            "This Django does not read a request as sigguard expects. Upgrade sigguard, or use "
            "sigguard.wsgi.SigGuardMiddleware."
        )


def show_again(request: Any, hidden: dict[str, str]) -> None:
    """Put back the headers that were hidden from the view."""
    if hidden:
        request.META.update(hidden)
        vars(request).pop("headers", None)


def exempt_from_csrf(request: Any) -> None:
    """Skip the CSRF check. Django's middleware, `csrf_protect` and REST framework honour this."""
    request.csrf_processing_done = True
