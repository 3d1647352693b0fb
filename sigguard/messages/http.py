"""A request and a response, free of any server interface."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from sigguard.errors import Refused
from sigguard.messages.limits import DEFAULT_MAX_BODY, TEXT_TO_BODY_RATIO

Pair = tuple[str, str]
HeaderSource = Mapping[str, str] | Iterable[Pair]

LOWER_CASE_HEADER_NAME = re.compile(r"[a-z0-9!#$%&'*+.^_`|~-]+")
_VISIBLE_ASCII = bytes(range(0x21, 0x7F))


@dataclass(slots=True, repr=False)
class Request:
    """A request as it was sent. Path, query and headers hold one character for each byte.

    Header names are in lower case, and a repeated header's values are joined by commas. The
    body is empty until the pipeline has needed it. `route` is the decoded path that the app's
    router sees, and `mount` is where that app is mounted. `origin` is the scheme and authority, as
    in `https://api.example.com`.
    """

    method: str
    path: str
    query: str
    headers: dict[str, str]
    body: bytes = b""
    route: str = ""
    origin: str = ""
    max_body: int = DEFAULT_MAX_BODY
    repeated_headers: Mapping[str, list[str]] | None = None
    mount: str = ""
    parsed: Any = field(default=None, init=False, compare=False)

    @classmethod
    def from_url(
        cls, method: str, url: str, headers: HeaderSource = (), body: bytes = b""
    ) -> "Request":
        """Build a request from an absolute URL or a bare `/path?query`."""
        lines = headers.items() if isinstance(headers, Mapping) else headers
        joined, repeated = join_headers([(name.lower(), _as_bytes(value)) for name, value in lines])
        if url.startswith("/"):
            origin = f"https://{joined.get('host', '')}"
            path, _, query = url.partition("?")
        else:
            parts = urlsplit(url)
            origin = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"
            path, query = parts.path or "/", parts.query
        path, query = (
            quote(text, _VISIBLE_ASCII, errors="surrogateescape") for text in (path, query)
        )
        return cls(
            method.upper(), path, query, joined, body, unquote(path), origin,
            repeated_headers=repeated,
        )  # fmt: skip

    @property
    def target(self) -> str:
        """The path and the query, as in the request line."""
        return f"{self.path}?{self.query}" if self.query else self.path

    @property
    def max_text(self) -> int:
        """The most bytes that a signed text may have."""
        return self.max_body * TEXT_TO_BODY_RATIO

    def header(self, name: str) -> str:
        """Return a header that must be there once, or refuse the request as malformed.

        The value may hold commas. A WSGI server joins a repeated header with one, so only under
        ASGI is a repeat seen here.
        """
        value = self.headers.get(name)
        if not value:
            raise Refused("malformed", f"The header {name} is missing. Send it.")
        if self.repeated_headers and name in self.repeated_headers:
            raise Refused("malformed", f"Send the header {name} once.")
        return value

    def with_body(self, body: bytes) -> "Request":
        """Return a new request with this body. Nothing that was parsed carries over."""
        return Request(
            self.method, self.path, self.query, self.headers, body, self.route, self.origin,
            self.max_body, self.repeated_headers, self.mount,
        )  # fmt: skip

    def with_headers(self, headers: Mapping[str, str]) -> "Request":
        """Return a new request with these headers too. Give their names in lower case."""
        return replace(self, headers={**self.headers, **headers})


@dataclass(slots=True)
class Response:
    """A whole response. Header names keep their case and may repeat."""

    status: int
    headers: list[Pair]
    body: bytes = field(default=b"", repr=False)

    def header(self, name: str) -> str | None:
        """Return a header by its lower-case name, with repeats joined by commas."""
        values = [value for each, value in self.headers if each.lower() == name]
        return ", ".join(values) if values else None

    def with_headers(self, headers: Mapping[str, str | None]) -> "Response":
        """Replace these headers, or remove the ones given as None."""
        replaced = {name.lower() for name in headers}
        lines = [line for line in self.headers if line[0].lower() not in replaced]
        lines += [(name, value) for name, value in headers.items() if value is not None]
        return Response(self.status, lines, self.body)

    def with_body(self, body: bytes) -> "Response":
        """Return the response with this body, and its true `Content-Length`."""
        framing = {"content-length": str(len(body)), "transfer-encoding": None}
        return Response(self.status, self.with_headers(framing).headers, body)


def _as_bytes(text: str) -> str:
    """Return text with one character for each byte that it had on the wire.

    Text beyond Latin-1 has been decoded by whoever passed it on, and was UTF-8 on the wire.
    """
    if max(text, default="") <= "\xff":
        return text
    return text.encode(errors="replace").decode("latin-1")


def join_headers(lines: list[Pair]) -> tuple[dict[str, str], dict[str, list[str]] | None]:
    """Return the headers by name, and the separate values of any that repeat."""
    joined = dict(lines)
    if len(joined) == len(lines):
        return joined, None
    values: dict[str, list[str]] = {}
    for name, value in lines:
        values.setdefault(name, []).append(value)
    repeated = {name: each for name, each in values.items() if len(each) > 1}
    return joined | {name: ", ".join(each) for name, each in repeated.items()}, repeated
