"""HAR files, as browsers and debugging proxies export them."""

import base64
import json
from dataclasses import replace
from typing import Any
from urllib.parse import urlencode

from sigguard.explain.capture import BadCapture, Capture, pick


def read_har(data: bytes, entry: int | None, body: bytes | None) -> list[Capture]:
    """Read one request of a HAR file."""
    try:
        entries = json.loads(data)["log"]["entries"]
        request, notes = pick([each["request"] for each in entries], entry)
        capture = _capture(request).noting(*notes)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise BadCapture(
            "This JSON is not a HAR file in UTF-8. If it is a body, put the request line and "
            "headers above it."
        ) from None
    return [capture if body is None else replace(capture, body=body, body_doubt="")]


def _capture(request: dict[str, Any]) -> Capture:
    headers = [
        (each["name"].lower(), each["value"].encode().decode("latin-1"))
        for each in request.get("headers", ())
        if not each["name"].startswith(":")
    ]
    posted = request.get("postData") or {}
    if "base64" in (posted.get("encoding"), posted.get("_encoding")):
        body = base64.b64decode(posted["text"])
    else:
        fields = [(each["name"], each.get("value", "")) for each in posted.get("params", ())]
        body = (posted.get("text") or urlencode(fields)).encode()
    capture = Capture(request["method"].strip(), request["url"].strip(), headers, body)
    is_rebuilt = body and not posted.get("text")
    if is_rebuilt or capture.header("content-length") not in ("", str(len(body))):
        doubt = "The HAR file does not hold the body's exact bytes. Give them with --body FILE."
        capture = replace(capture, body_doubt=doubt)
    return capture.with_defaults({"content-type": (posted.get("mimeType") or "").strip()})
