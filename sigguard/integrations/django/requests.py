"""From Django's request to ours, and back. All that touches its private names is here."""

from contextlib import suppress
from io import BytesIO
from typing import Any

from django.core.exceptions import SuspiciousOperation
from django.core.handlers.wsgi import WSGIRequest
from django.utils.encoding import repercent_broken_unicode
from werkzeug.test import create_environ

from sigguard.adapters import asgi_request, wsgi_request
from sigguard.adapters.target import declares_a_body
from sigguard.adapters.visit import Holder
from sigguard.adapters.wsgi_request import WsgiBody
from sigguard.config.settings import Settings
from sigguard.errors import ConfigError
from sigguard.messages.http import Request
from sigguard.messages.percent import percent_decode
from sigguard.pipeline.gate import Forward

_PARSED = ("_body", "_post", "_files", "GET", "headers")


def is_asgi(request: Any) -> bool:
    """OAuth middleware may use the name `scope` for something else."""
    return isinstance(getattr(request, "scope", None), dict)


def holder_of(request: Any) -> Holder:
    holder: Holder = request.scope if is_asgi(request) else request.META
    return holder


def is_api_request(request: Any) -> bool:
    """Whether this is REST framework's request, which wraps Django's."""
    return "_request" in vars(request)


def is_trial(request: Any) -> bool:
    """Whether REST framework only asks what would be allowed, for a browsable page or a schema.

    It does that with a copy of its request, and gives only a copy a method of its own.
    """
    return is_api_request(request) and "method" in vars(request)


def root_of(request: Any) -> str:
    root: str = request.META.get("SCRIPT_NAME", "")
    return root.rstrip("/")


def read_head(request: Any, settings: Settings) -> Request:
    """Django has decoded the path in `META`, and may have replaced the script name."""
    root, inner = root_of(request), request.META["PATH_INFO"]
    if is_asgi(request):
        query = request.scope.get("query_string", b"")
        # Django's AsyncClient gives the query as text.
        query = query.encode() if isinstance(query, str) else query
        scope = {**request.scope, "root_path": root, "query_string": query}
        head = asgi_request.read_request(scope, scope["method"], inner, settings)
    else:
        as_given = {
            "SCRIPT_NAME": root.encode().decode("latin-1"),
            "PATH_INFO": _undecoded(request.META, root, inner).decode("latin-1"),
        }
        head = wsgi_request.read_request(request.META | as_given, inner, settings)
    head.route = request.path_info
    return head


def _undecoded(environ: dict[str, Any], root: str, inner: str) -> bytes:
    """Django escapes again the bytes of a path that are not UTF-8, and makes an empty path "/"."""
    if "%" in inner or inner == "/":
        raw = environ.get("RAW_URI") or environ.get("REQUEST_URI") or ""
        decoded = percent_decode(raw.partition("?")[0].encode("latin-1", "replace"))
        for each in (decoded, decoded.removeprefix(root.encode())) if raw else ():
            if (repercent_broken_unicode(each).decode() or "/") == inner:
                return each
    return inner.encode()


class DjangoBody(WsgiBody):
    """Reads from the stream, since `request.body` has a size limit of its own."""

    def __init__(self, request: Any, head: Request) -> None:
        is_kept = hasattr(request, "_body")
        self._is_consumed = request._read_started and not is_kept and declares_a_body(head)
        stream = BytesIO(request._body) if is_kept else request._stream
        source = {"wsgi.input": stream, "wsgi.input_terminated": True}
        # Under WSGI, Django takes a body with no declared length for an empty one.
        if not (is_asgi(request) or head.headers.get("content-length")):
            source = request.META
        super().__init__(source, head)

    async def read(self) -> bytes:
        if self._is_consumed:
            raise ConfigError(
                "a middleware above SigGuardMiddleware has already consumed the body. Move "
                "SigGuardMiddleware up."
            )
        return await super().read()

    def give_back(self, request: Any) -> None:
        """Leave the request as if nothing had been read from it."""
        if self._environ["wsgi.input"] is request._stream:
            request._stream = self.restored()


def show_verified(request: Any, forward: Forward) -> dict[str, str]:
    """Make the request give the verified values. Return what `META` must get back afterwards."""
    hidden = wsgi_request.show_verified(request.META, forward)
    _read_afresh(request, forward.request.body, has_new_label=forward.is_rewritten)
    return hidden


def _read_afresh(request: Any, body: bytes, *, has_new_label: bool) -> None:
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
    if hidden:
        request.META.update(hidden)
        vars(request).pop("headers", None)


def exempt_from_csrf(request: Any) -> None:
    """Django's middleware, its `csrf_protect` and REST framework all honour this."""
    request.csrf_processing_done = True
