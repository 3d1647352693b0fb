"""The response that a refused request gets. It is never signed."""

import json
import logging
import re
from collections.abc import Callable
from http import HTTPStatus

from sigguard.errors import ConfigError, Refused, describe
from sigguard.messages.http import LOWER_CASE_HEADER_NAME, Response
from sigguard.pipeline.results import Trace

logger = logging.getLogger("sigguard")

_SHOWN_IN_DEBUG = 8192
_RETRY_AFTER = {409: "10", 503: "1"}
_COMPRESSIONS = re.compile(r"gzip|deflate|br|zstd|compress")
_MAY_COME_OF_COMPRESSION = ("missing_signature", "malformed", "unsigned_content", "bad_signature")
PHRASES = {status.value: status.phrase for status in HTTPStatus}


def refusal_response(trace: Trace, refusal: Refused, *, debug: bool) -> Response:
    status, shown = refusal.status, None
    if debug and trace.reading:
        text = trace.reading.text[:_SHOWN_IN_DEBUG] + trace.reading.body[:_SHOWN_IN_DEBUG]
        shown = text[:_SHOWN_IN_DEBUG].decode(errors="backslashreplace")
    if (envelope := _envelope(trace, refusal)) is None:
        media_type = "application/problem+json"
        body = _problem(status, refusal.reason, refusal.detail, shown)
    else:
        media_type, body = "application/json", _serialise(envelope, shown)
    headers = [
        ("content-type", media_type),
        ("content-length", str(len(body))),
        ("cache-control", "no-store"),
        ("SigGuard-Reason", refusal.reason),
    ]
    if status == 401:
        scheme = f' scheme="{trace.scheme.name}"' if trace.scheme else ""
        headers.append(("WWW-Authenticate", f"SigGuard{scheme}"))
    elif status in _RETRY_AFTER:
        headers.append(("Retry-After", _RETRY_AFTER[status]))
    return Response(status, headers, body)


def plain_response(status: int, body: bytes = b"") -> Response:
    headers = [("content-type", "text/plain"), ("cache-control", "no-store")]
    return Response(status, headers).with_body(body)


def replaced_by_hook(response: Response, reason: str, hook: Callable[[], object]) -> Response:
    """Return the user's response in place of ours. If the hook fails, the refusal stands."""
    try:
        theirs = hook()
        if theirs is None:
            return response
        _check_sendable(theirs)
    except Exception as error:
        logger.error("The on_refusal hook failed: %s", describe(error))
        return response
    assert isinstance(theirs, Response)
    kept = {
        "SigGuard-Reason": reason,
        "cache-control": theirs.header("cache-control") or "no-store",
    }
    return theirs.with_headers(kept).with_body(theirs.body)


def naming_compression(refusal: Refused, trace: Trace) -> Refused:
    """Add that the body is compressed, where that may be why it could not be read or verified."""
    request = trace.request
    is_about_content = trace.step in ("credentials", "content", "signature")
    if not (request.body and is_about_content and refusal.reason in _MAY_COME_OF_COMPRESSION):
        return refusal
    label = request.headers.get("content-encoding", "").lower()
    named = _COMPRESSIONS.search("gzip" if request.body.startswith(b"\x1f\x8b\x08") else label)
    if not named:
        return refusal
    sentence = (
        f"The body is compressed with {named[0]}, and this server checks it as it arrives. Send "
        "it uncompressed."
    )
    trace.note = f"{trace.note} {sentence}" if trace.note else ""
    return refusal.followed_by(sentence)


def _check_sendable(response: object) -> None:
    if not (
        isinstance(response, Response)
        and isinstance(response.body, bytes)
        and response.status in range(200, 600)
    ):
        raise ConfigError("it must return None, or a Response with a status and a body of bytes.")
    for name, value in response.headers:
        is_one_line = value.isprintable() and max(value, default="") <= "\xff"
        if not (is_one_line and LOWER_CASE_HEADER_NAME.fullmatch(name.lower())):
            raise ConfigError("a header of its response is not one line of Latin-1 text.")


def _problem(status: int, reason: str, detail: str, signed_text: str | None) -> bytes:
    document = {"title": PHRASES[status], "status": status, "reason": reason, "detail": detail}
    return _serialise(document, signed_text)


def _serialise(document: object, signed_text: str | None) -> bytes:
    if signed_text is not None and isinstance(document, dict):
        document = {**document, "signed_text": signed_text}
    # Request text stays text even if something shows the body as a page.
    return json.dumps(document).replace("<", "\\u003c").encode()


def _envelope(trace: Trace, refusal: Refused) -> object:
    if trace.scheme is None:
        return None
    try:
        return trace.scheme.refusal_body(refusal, trace.request, trace.key)
    except Exception as error:
        logger.error("The refusal body of %s failed: %s", trace.scheme.name, describe(error))
        return None
