"""The response that a refused request gets. It is never signed."""

import json
import logging
from http import HTTPStatus

from sigguard.attempt import Attempt
from sigguard.errors import Refused, describe
from sigguard.messages.http import Response

logger = logging.getLogger("sigguard")

_SHOWN_IN_DEBUG = 8192
PHRASES = {status.value: status.phrase for status in HTTPStatus}


def refusal_response(attempt: Attempt, refusal: Refused, *, debug: bool) -> Response:
    status = refusal.status
    headers = [("content-type", "application/json"), ("SigGuard-Reason", refusal.reason)]
    document = _envelope(attempt, refusal)
    if document is None:
        headers[0] = ("content-type", "application/problem+json")
        document = {
            "title": PHRASES[status],
            "status": status,
            "reason": refusal.reason,
            "detail": refusal.detail,
        }
    if debug and attempt.reading and isinstance(document, dict):
        text = attempt.reading.text[:_SHOWN_IN_DEBUG] + attempt.reading.body[:_SHOWN_IN_DEBUG]
        document["signed_text"] = text[:_SHOWN_IN_DEBUG].decode(errors="backslashreplace")
    if status == 401:
        scheme = f' scheme="{attempt.scheme.name}"' if attempt.scheme else ""
        headers.append(("WWW-Authenticate", f"SigGuard{scheme}"))
    elif status == 503:
        headers.append(("Retry-After", "1"))
    body = json.dumps(document).encode()
    if b"<" in body:
        body = body.replace(b"<", b"\\u003c")  # stays text even if something shows it as a page
    headers += [("content-length", str(len(body))), ("cache-control", "no-store")]
    return Response(status, headers, b"" if attempt.request.method == "HEAD" else body)


def _envelope(attempt: Attempt, refusal: Refused) -> object:
    if attempt.scheme is None:
        return None
    try:
        return attempt.scheme.refusal_body(refusal, attempt.request, attempt.key)
    except Exception as error:
        logger.error("The refusal body of %s failed: %s", attempt.scheme.name, describe(error))
        return None
