"""Bounds on what a request may make the server build.

Together they keep a request with no valid signature under a second of CPU. Most grow in step with
a `max_body` above the default.
"""

from typing import Protocol

from sigguard.errors import Refused

DEFAULT_MAX_BODY = 10 * 1024 * 1024
MAX_JSON_DEPTH = 64
PARAMETERS = 10_000
# A parsed value takes some fifty times the bytes that spell it, so nested ones need a bound too.
JSON_VALUES = 400_000
# The parser lets other threads run only at a number or at the end of an object.
JSON_MEMBERS_IN_A_ROW = 100_000
# Two bytes spell an array, and the garbage collector walks them all while no other thread runs.
JSON_ARRAYS = 100_000
# Values of nested JSON that are each signed under a name of their own.
FLATTENED_VALUES = 225_000
# The headers of all parts of a multipart body: their bytes, and their lines and options.
PART_HEADER_BYTES, PART_HEADER_ITEMS = 3 * 1024 * 1024, 80_000
# One tag, or one declaration, of an XML body. Its fields count as parameters.
XML_MARKUP_BYTES = 64 * 1024
TEXT_TO_BODY_RATIO = 4
# Work on a request larger than this goes to a thread. The costliest below takes milliseconds.
HEAVY_REQUEST = 8 * 1024
# CPU seconds for trying keys and readings. Parsing comes before, and one last try may overrun.
_SEARCH_SECONDS = 0.4


class Sized(Protocol):
    """What the limits need to know of a request."""

    path: str
    query: str
    headers: dict[str, str]
    body: bytes
    max_body: int


def size_of(request: Sized) -> int:
    """Return how many bytes of a request the checks may have to work through."""
    in_headers = sum(map(len, request.headers.values()))
    return len(request.path) + len(request.query) + in_headers + len(request.body)


def search_seconds(request: Sized) -> float:
    """Return the CPU seconds that trying keys and readings may take for this request."""
    return _SEARCH_SECONDS * max(1, request.max_body / DEFAULT_MAX_BODY)


def grown(bound: int, max_body: int) -> int:
    """Return a bound, raised in step with a `max_body` above the default."""
    return max(bound, bound * max_body // DEFAULT_MAX_BODY)


def check_count(
    count: int, max_body: int, bound: int = PARAMETERS, what: str = "parameters"
) -> None:
    """Refuse a request that has more of something than its bound allows."""
    if count > bound and count > (most := grown(bound, max_body)):
        raise Refused("too_large", f"Send at most {most} {what} in one request.")


def check_text_size(size: int, limit: int) -> None:
    """Refuse a request whose signed text would have more bytes than the limit."""
    if size > limit:
        raise Refused("too_large", "The signed text would be too long. Send less in one request.")


def check_body_size(size: int, limit: int) -> None:
    """Refuse a body that has more bytes than the limit."""
    if size > limit:
        raise Refused("too_large", f"The body is too large. Send at most {limit} bytes.")
