"""From an ASGI scope to a `Request`, and back for the app."""

from io import BytesIO

from starlette.types import Message, Receive, Scope

from sigguard.adapters.target import (
    OR_CONSUMED,
    declared_length,
    declares_a_body,
    mount_of,
    no_body,
    path_as_sent,
)
from sigguard.config.settings import Settings
from sigguard.coroutines import within
from sigguard.errors import Refused
from sigguard.messages.http import Request, join_headers
from sigguard.messages.limits import check_body_size
from sigguard.messages.percent import percent_decode
from sigguard.pipeline.gate import Forward
from sigguard.pipeline.ports import ClientLeft
from sigguard.routes import is_override_header

_HTTP_SCHEMES = {"ws": "http", "wss": "https"}


def route_of(scope: Scope) -> str:
    """Return the path as the router sees it. Some servers put `root_path` in front of it."""
    path: str = scope["path"]
    root = scope.get("root_path")
    if root and path.startswith(root) and path[len(root) : len(root) + 1] in ("", "/"):
        return path[len(root) :]
    return path


def overrides_of(scope: Scope) -> list[str]:
    """Return the values of the method-override headers."""
    return [
        value.decode("latin-1")
        for name, value in scope["headers"]
        if name[:1] in b"xX" and is_override_header(name.decode("latin-1").lower())
    ]


def client_of(scope: Scope) -> str:
    return str(client[0]) if (client := scope.get("client")) else ""


def read_request(scope: Scope, method: str, route: str, settings: Settings) -> Request:
    lines = [
        (name.decode("latin-1").lower(), text.decode("latin-1")) for name, text in scope["headers"]
    ]
    headers, repeated = join_headers(lines)
    raw_path, root = scope.get("raw_path"), _bytes(scope.get("root_path", ""))
    inner = _bytes(route)
    if "\ufffd" in route and raw_path:
        inner = _undecodable_path(raw_path, root, route) or inner
    scheme = scope.get("scheme", "http")
    return Request(
        method,
        path_as_sent(raw_path, root, inner, settings.path_prefix),
        scope.get("query_string", b"").decode("latin-1"),
        headers,
        b"",
        route,
        settings.public_origin
        or f"{_HTTP_SCHEMES.get(scheme, scheme)}://{headers.get('host', '')}",
        settings.max_body,
        repeated,
        mount_of(raw_path, scope.get("root_path", ""), route),
    )


def show_verified(scope: Scope, forward: Forward) -> None:
    """Change the scope so that every framework reads the verified values from it."""
    forwarded = forward.request
    changes: dict[bytes, str | None] = {}
    length = str(len(forwarded.body))
    if (
        "transfer-encoding" in forwarded.headers
        or forwarded.headers.get("content-length", "0") != length
    ):
        changes = {b"content-length": length, b"transfer-encoding": None}
    if forward.is_rewritten:
        scope["query_string"] = forwarded.query.encode("latin-1")
        changes[b"content-type"] = forwarded.headers.get("content-type")
    if changes:
        scope["headers"] = [line for line in scope["headers"] if line[0].lower() not in changes]
        scope["headers"] += [(k, v.encode("latin-1")) for k, v in changes.items() if v is not None]


class AsgiBody:
    """Reads the body for the pipeline, then gives the app whatever it took."""

    def __init__(self, receive: Receive, request: Request, timeout: float) -> None:
        self._receive, self._request, self._timeout = receive, request, timeout
        self._unread: Message | None = None

    async def read(self) -> bytes:
        length = declared_length(self._request)
        try:
            body = await within(self._timeout, self._collect(whole=True))
        except TimeoutError:
            slow = f"The body took over {self._timeout:g} seconds to arrive. Send it faster."
            has_begun = self._unread and self._unread["body"]
            raise Refused("malformed", slow if has_begun else f"{slow} {OR_CONSUMED}") from None
        if length and not body:
            raise no_body()
        return body

    async def is_empty(self) -> bool:
        """Under HTTP/2 no header need announce a body, so only looking can tell."""
        try:
            if declares_a_body(self._request):
                return False
            first_bytes = await within(self._timeout, self._collect(whole=False))
        except (TimeoutError, Refused):
            return False
        return not first_bytes

    def is_left_unread(self) -> bool:
        """Whether some of the body is still on its way, or waiting in the server."""
        has_ended = self._unread and not self._unread["more_body"]
        return declares_a_body(self._request) and not has_ended

    def replace(self, body: bytes) -> None:
        self._unread = {"type": "http.request", "body": body, "more_body": False}

    async def receive(self) -> Message:
        message, self._unread = self._unread, None
        return message or await self._receive()

    async def _collect(self, *, whole: bool) -> bytes:
        """Read to the end, or only until there is something."""
        buffer, more = BytesIO(), True
        try:
            while more and (whole or not buffer.tell()):
                try:
                    message = await self.receive()
                except Exception as error:
                    # Middleware outside, such as a size limit, expects to get its exception back.
                    raise ClientLeft from error
                if message["type"] != "http.request":
                    raise ClientLeft
                more = message.get("more_body", False)
                buffer.write(message.get("body", b""))
                check_body_size(buffer.tell(), self._request.max_body)
        finally:
            body = buffer.getvalue()
            self._unread = {"type": "http.request", "body": body, "more_body": more}
        return body


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def _undecodable_path(raw_path: bytes, root: bytes, route: str) -> bytes | None:
    """Servers decode a path that is not UTF-8 with replacement characters. Undo that."""
    decoded = percent_decode(raw_path.partition(b"?")[0])
    for inner in (decoded, decoded.removeprefix(root)):
        if inner.decode(errors="replace") == route:
            return inner
    return None
