"""The path that the client signed, and the length that it declared."""

from urllib.parse import quote_from_bytes

from sigguard.config.settings import Settings
from sigguard.errors import Refused
from sigguard.messages.http import Request
from sigguard.messages.limits import check_body_size
from sigguard.messages.percent import percent_decode
from sigguard.routes.syntax import is_plain

OR_CONSUMED = "If it was sent, a middleware in front of sigguard has already consumed it."

_UNESCAPED = "/:@!$&'()*+,;="


def is_sent_as_routed(target: str, root: str, route: str) -> bool:
    """Whether the path was sent just as the router sees it: with no mount, and nothing encoded."""
    if root or not route.isascii() or "%" in route:
        return False
    return target.partition("?")[0] == route


def path_as_sent(raw: bytes | None, root: bytes, inner: bytes, prefix: str) -> str:
    """Recover the path from what a server reports.

    `root` and `inner` are the decoded mount point and the decoded rest. The `raw` path is used
    only if it decodes to them, since it must be the path that the app will act on.
    """
    raw = (raw or b"").partition(b"?")[0]
    decoded = percent_decode(raw)
    raw_root = b""
    if decoded == inner:
        raw_inner = raw
    elif decoded == root + inner:
        cut = _encoded_length(raw, len(root))
        raw_root = raw[:cut]
        raw_inner = raw[cut:]
    else:
        raw_inner = quote_from_bytes(inner, _UNESCAPED).encode()
    if not prefix and root:
        prefix = raw_root.decode("latin-1") if raw_root else quote_from_bytes(root, _UNESCAPED)
    return prefix + raw_inner.decode("latin-1")


def _encoded_length(raw: bytes, count: int) -> int:
    """Return how many bytes of a percent-encoded path make up its first `count` decoded ones."""
    position = 0
    for _ in range(count):
        following = raw[position : position + 3]
        is_escape = len(following) == 3 and len(percent_decode(following)) == 1
        position += 3 if is_escape else 1
    return position


def mount_of(raw: bytes | None, root: str, route: str) -> str:
    """Return all that the path had in front of the route, which tells two endpoints apart.

    Middleware that takes a tenant's prefix off the path may not add it to `root`.
    """
    if not raw or len(raw) <= len(route):
        return root
    whole = percent_decode(raw.partition(b"?")[0]).decode(errors="replace")
    if len(whole) > len(root + route) and whole.endswith(route) and is_plain(whole):
        return whole.removesuffix(route)
    return root


def as_received(request: Request, settings: Settings) -> Request:
    """Apply the settings to a request captured on either side of a prefix-stripping proxy."""
    prefix = settings.path_prefix
    if prefix and f"{request.path}/".startswith(f"{prefix}/"):
        request.route = Request.from_url("GET", request.path[len(prefix) :] or "/").route
    else:
        request.path = prefix + request.path
    request.origin = settings.public_origin or request.origin
    request.max_body = settings.max_body
    return request


def declared_length(request: Request) -> int | None:
    """Return `Content-Length`, refusing the request at once if that is over the limit."""
    text = request.headers.get("content-length")
    if not text:
        return None
    if not (text.isascii() and text.isdigit() and len(text) < 20):
        raise Refused("malformed", "Content-Length is not a number. Send the body's length, once.")
    length = int(text)
    check_body_size(length, request.max_body)
    return length


def declares_a_body(request: Request) -> bool:
    """Whether the headers say that a body follows."""
    length = request.headers.get("content-length", "")
    return length not in ("", "0") or "transfer-encoding" in request.headers


def no_body() -> Refused:
    """Return the refusal for a body that was declared, and did not come."""
    return Refused("malformed", f"The body is missing. Send all of it. {OR_CONSUMED}")
