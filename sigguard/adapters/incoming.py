"""Reading a request, as far as that is alike under ASGI and WSGI: its path and its body.

Anyone can send a body, so those that are not yet verified share a budget in each worker. A body
counts from when it outgrows `_ALWAYS_TAKEN` until the gate has decided, also while it is whole and
waits for a thread. Past the budget, the unfinished one that has counted longest is given up. A
sender that stalls therefore loses its place to one that does not.
"""

import math
import threading
from collections.abc import Callable
from functools import cache, partial
from io import BytesIO
from urllib.parse import quote_from_bytes

from sigguard._util.concurrency import PerProcess
from sigguard.config.settings import Settings
from sigguard.errors import Refused, SigGuardError
from sigguard.messages.http import Request
from sigguard.messages.limits import check_body_size
from sigguard.messages.percent import percent_decode
from sigguard.routes.syntax import is_plain

OR_CONSUMED = "If it was sent, a middleware in front of sigguard has already consumed it."

_UNESCAPED = "/:@!$&'()*+,;="
_ALWAYS_TAKEN = 256 * 1024
_BODIES_IN_BUDGET = 25  # of the largest size that is allowed


# The path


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


# The body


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


class OverBudget(SigGuardError):
    """A body was given up to save memory.

    This is no `Refused`. The checks answer 503, as for any fault of the server's, and do not take
    the request for one with no credentials, which some views would be given.
    """


class BodyBuffer:
    """What has arrived of one request's body."""

    size = 0  # of all that has arrived, even if it has been dropped since
    is_exempt = False  # from the budget
    is_given_up = False
    # Ends the reader's wait for more. It is set only while more is awaited, and any thread may
    # call it.
    interrupt: Callable[[], object] | None = None
    _budget: "_Budget | None" = None  # while it counts

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._data = BytesIO()

    def add(self, chunk: bytes, *, is_last: bool) -> None:
        """Keep a piece. To make room for it, this body or another may be given up."""
        self.size += self._data.write(chunk)
        if self.size > _ALWAYS_TAKEN and not self.is_exempt:
            self._budget = _budgets(self._settings.max_body).get()
            if is_last:
                self.stop_waiting()
            self._budget.count(self)

    def stop_waiting(self) -> None:
        """Say that no more is awaited. Unless it is given up by now, the body is safe."""
        if self._budget is None:
            self.interrupt = None
            return
        with self._budget.lock:
            self.interrupt = None

    def value(self) -> bytes:
        """Return the bytes that are kept."""
        return self._data.getvalue()

    def require_kept(self) -> None:
        """Raise `OverBudget` if the body has been given up."""
        if self.is_given_up:
            limit = self._settings.max_body
            advised = math.ceil(3 * limit / 2**20)  # Twice the default is too little for GitHub.
            raise OverBudget(
                f"this worker held over {_BODIES_IN_BUDGET * limit} bytes of bodies that were not "
                f"yet verified, which is {_BODIES_IN_BUDGET} times SIGGUARD_MAX_BODY, so this one "
                "was given up. If the senders are yours, add workers or set "
                f"SIGGUARD_MAX_BODY={advised}MiB. If not, limit uploads at your proxy."
            )

    def give_up(self) -> None:
        """Drop the bytes, and wake their reader. In report mode the app still needs them."""
        self.is_given_up = True
        if self._settings.mode == "enforce":
            self._data = BytesIO()
        if self.interrupt:
            self.interrupt()

    def release(self) -> None:
        """Stop counting, since the gate has decided."""
        if self._budget:
            self._budget.release(self)


class _Budget:
    """The large bodies that one worker holds unverified. Its threads and event loops share it."""

    def __init__(self, most: int) -> None:
        self.lock = threading.Lock()
        self._left = most
        self._sizes: dict[BodyBuffer, int] = {}  # the oldest first

    def count(self, body: BodyBuffer) -> None:
        """Count a body that has grown, and give up as many as it takes to stay in the budget."""
        with self.lock:
            if body.is_given_up:
                return
            self._left -= body.size - self._sizes.get(body, 0)
            self._sizes[body] = body.size
            while self._left < 0:
                unfinished = (each for each in self._sizes if each.interrupt)
                oldest = next(unfinished, body)
                self._left += self._sizes.pop(oldest)
                oldest.give_up()

    def release(self, body: BodyBuffer) -> None:
        """Stop counting a body."""
        with self.lock:
            self._left += self._sizes.pop(body, 0)


@cache
def _budgets(max_body: int) -> PerProcess[_Budget]:
    """Return the budget that all guards with this limit share."""
    return PerProcess(partial(_Budget, _BODIES_IN_BUDGET * max_body))
