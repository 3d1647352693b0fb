"""The response that a refused request gets. It is never signed."""

import json
import logging
from functools import lru_cache
from http import HTTPStatus

from sigguard.attempt import Attempt
from sigguard.errors import Refused, describe
from sigguard.messages.http import Response

logger = logging.getLogger("sigguard")

_SHOWN_IN_DEBUG = 8192
PHRASES = {status.value: status.phrase for status in HTTPStatus}


def refusal_response(attempt: Attempt, refusal: Refused, *, debug: bool) -> Response:
    status, shown = refusal.status, None
    if debug and attempt.reading:
        text = attempt.reading.text[:_SHOWN_IN_DEBUG] + attempt.reading.body[:_SHOWN_IN_DEBUG]
        shown = text[:_SHOWN_IN_DEBUG].decode(errors="backslashreplace")
    if (envelope := _envelope(attempt, refusal)) is None:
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
        scheme = f' scheme="{attempt.scheme.name}"' if attempt.scheme else ""
        headers.append(("WWW-Authenticate", f"SigGuard{scheme}"))
    elif status == 503:
        headers.append(("Retry-After", "1"))
    return Response(status, headers, b"" if attempt.request.method == "HEAD" else body)


@lru_cache(maxsize=64)  # a flood of bad requests gets the same few answers
def _problem(status: int, reason: str, detail: str, signed_text: str | None) -> bytes:
    document = {"title": PHRASES[status], "status": status, "reason": reason, "detail": detail}
    return _serialise(document, signed_text)


def _serialise(document: object, signed_text: str | None) -> bytes:
    if signed_text is not None and isinstance(document, dict):
        document = {**document, "signed_text": signed_text}
    # Request text stays text even if something shows the body as a page.
    return json.dumps(document).replace("<", "\\u003c").encode()


def _envelope(attempt: Attempt, refusal: Refused) -> object:
    if attempt.scheme is None:
        return None
    try:
        return attempt.scheme.refusal_body(refusal, attempt.request, attempt.key)
    except Exception as error:
        logger.error("The refusal body of %s failed: %s", attempt.scheme.name, describe(error))
        return None
