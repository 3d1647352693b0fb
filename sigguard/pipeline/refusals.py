"""The response that a refused request gets. It is never signed."""

import json
import logging
from http import HTTPStatus

from sigguard.errors import Refused, describe
from sigguard.messages.http import Response
from sigguard.pipeline.results import Trace

logger = logging.getLogger("sigguard")

_SHOWN_IN_DEBUG = 8192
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
    elif status == 503:
        headers.append(("Retry-After", "1"))
    return Response(status, headers, b"" if trace.request.method == "HEAD" else body)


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
