"""Bounds on what a request may make the server build."""

from sigguard.errors import Refused

DEFAULT_MAX_BODY = 10 * 1024 * 1024
MAX_PARAMETERS = 10_000
MAX_JSON_DEPTH = 64
# A parsed value takes some fifty times the bytes that spell it, so nested ones need a bound too.
MAX_JSON_VALUES = 100_000
TEXT_TO_BODY_RATIO = 4
# From here on, a body is worked on in a thread. Below, the costliest takes a few milliseconds.
LARGE_BODY = 64 * 1024


def check_count(count: int) -> None:
    if count > MAX_PARAMETERS:
        raise Refused("too_large", f"Send at most {MAX_PARAMETERS} parameters in one request.")


def check_text_size(size: int, limit: int) -> None:
    if size > limit:
        raise Refused("too_large", "The signed text would be too long. Send less in one request.")


def check_body_size(size: int, limit: int) -> None:
    if size > limit:
        raise Refused("too_large", f"The body is too large. Send at most {limit} bytes.")
