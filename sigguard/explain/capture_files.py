"""Reading a captured request: raw HTTP, a HAR file or a `curl` command."""

import base64
import codecs
import json
import re
from dataclasses import replace
from typing import Any
from urllib.parse import urlencode

from sigguard.explain.capture import BadCapture, Capture
from sigguard.explain.curl import read_curl
from sigguard.messages.forms import is_utf8
from sigguard.messages.http import Pair

_REQUEST_LINE = re.compile(r"([A-Za-z-]+)[ \t]+((?:/|https?://)\S*)(?:[ \t]+HTTP/[0-9.]+)?[ \t]*")
_CURL = re.compile(rb"\s*(?:[$>%] +)?(?:printf .*?\| *)?curl(?:\.exe)?\s", re.DOTALL)
_FENCED = re.compile(rb"\s*```[^\n]*\n(.*\n)```\s*", re.DOTALL)
_LEADING_COMMENTS = re.compile(rb"\A(?:\s*+(?:#|//)[^\n]*\n)+")
_CHUNK_SIZE = re.compile(rb"([0-9A-Fa-f]{1,8})(?:;[^\r\n]*)?(?:\r?\n|\Z)")
_SIGNED = re.compile(r"yop-auth|x-pay-sign|signature|\bsign\b", re.IGNORECASE)


def as_utf8(data: bytes) -> bytes:
    """Undo the byte-order mark or UTF-16 that a file was saved with. Other bytes stay."""
    encoding = None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2] and len(data) > 3:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding).encode() if encoding else data.removeprefix(codecs.BOM_UTF8)
    except UnicodeError:
        raise BadCapture("This file is damaged UTF-16. Save the request again.") from None


def read_capture(data: bytes, entry: int | None = None, body: bytes | None = None) -> Capture:
    """`entry` picks a HAR file's request, from 1. `body` replaces the captured body."""
    data = as_utf8(data)
    if fenced := _FENCED.fullmatch(data):
        data = fenced[1]
    data = _LEADING_COMMENTS.sub(b"", data)
    if _CURL.match(data):
        capture = read_curl(data, has_body=body is not None)
    elif data.lstrip().startswith(b"{"):
        capture = _read_har(data, entry)
    else:
        capture = _read_http(data.lstrip())
    if not re.fullmatch("[A-Za-z-]+", capture.method):
        raise BadCapture("The request's method is not a word such as POST. Copy it again.")
    if body is not None:
        return replace(capture, bodies=[body], notes=())
    if not is_utf8(data):
        note = "The file is not UTF-8. If an editor chose its charset, the body has changed."
        return replace(capture, notes=(*capture.notes, note))
    return capture


def _read_http(data: bytes) -> Capture:
    head, *rest = re.split(rb"\r*\n[ \t]*\r*\n|\r\r(?!\n)", data, maxsplit=1)
    first, *lines = re.split(r"\r*\n|\r", head.decode("latin-1").rstrip())
    match = _REQUEST_LINE.fullmatch(first)
    if not match:
        raise BadCapture(
            "This is not a captured request. Give raw HTTP that starts like POST /pay HTTP/1.1, "
            "a curl command, or a HAR file."
        )
    headers: list[Pair] = []
    for number, line in enumerate(lines, 2):
        name, colon, value = line.partition(":")
        if line[:1] in " \t" and headers:
            headers[-1] = (headers[-1][0], f"{headers[-1][1]} {line.strip()}")
        elif colon and re.fullmatch(r"[\w!#$%&'*+.^`|~-]+", name):
            headers.append((name.lower(), value.strip(" \t")))
        else:
            raise BadCapture(f"Line {number} is not a header. Put an empty line before the body.")
    bodies, notes = _bodies(rest[0] if rest else b"", dict(headers))
    url = match[2].encode("latin-1").decode(errors="surrogateescape")
    return Capture(match[1], url, headers, bodies, notes)


def _bodies(saved: bytes, headers: dict[str, str]) -> tuple[list[bytes], tuple[str, ...]]:
    """`Content-Length` tells what an editor did to the body, unless it is stale itself."""
    unix = saved.replace(b"\r\n", b"\n")
    forms = (saved, unix, unix.replace(b"\n", b"\r\n"))
    if "chunked" in headers.get("transfer-encoding", "").lower():
        for form in forms:
            if (joined := _unchunked(form)) is not None:
                return [joined], ()
    bodies = []
    for form in forms:
        bare = form.rstrip(b"\r\n")
        bodies += [bare, form, bare + b"\n", bare + b"\r\n"]
    bodies = list(dict.fromkeys([*bodies, saved.strip()]))
    declared = headers.get("content-length")
    if declared == str(len(saved)):
        return [saved], ()
    if fitting := [body for body in bodies if str(len(body)) == declared]:
        return fitting, ("The body's line endings were restored to fit Content-Length.",)
    if declared is not None:
        return bodies, ("Content-Length does not fit the saved body, and was ignored.",)
    return bodies, ()


def _unchunked(data: bytes) -> bytes | None:
    """Return None where the tool that saved it has already joined the chunks."""
    chunks: list[bytes] = []
    position = 0
    while match := _CHUNK_SIZE.match(data, position):
        if not (size := int(match[1], 16)):
            return b"".join(chunks)
        end = match.end() + size
        chunks.append(data[match.end() : end])
        position = end + (2 if data.startswith(b"\r\n", end) else 1)
    return None


def _read_har(data: bytes, entry: int | None) -> Capture:
    try:
        requests = [each["request"] for each in json.loads(data)["log"]["entries"]]
        if entry is None:
            signed = (n for n, each in enumerate(requests, 1) if _SIGNED.search(json.dumps(each)))
            entry = next(signed, 1)
        if not 1 <= entry <= len(requests):
            raise BadCapture(
                f"This HAR file holds {len(requests)} requests. Pick one with --entry."
            )
        capture = _har_request(requests[entry - 1])
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise BadCapture(
            "This JSON is not a HAR file in UTF-8. If it is a body, put the request line and "
            "headers above it."
        ) from None
    if len(requests) == 1:
        return capture
    return replace(capture, notes=(f"This is request {entry} of {len(requests)}; see --entry.",))


def _har_request(request: dict[str, Any]) -> Capture:
    headers = [
        (each["name"].lower(), each["value"].encode().decode("latin-1"))
        for each in request.get("headers", ())
        if not each["name"].startswith(":")
    ]
    posted = request.get("postData") or {}
    if posted.get("mimeType") and "content-type" not in dict(headers):
        headers.append(("content-type", posted["mimeType"].strip()))
    if "base64" in (posted.get("encoding"), posted.get("_encoding")):
        body = base64.b64decode(posted["text"])
    else:
        fields = [(each["name"], each.get("value", "")) for each in posted.get("params", ())]
        body = (posted.get("text") or urlencode(fields)).encode()
    return Capture(request["method"].strip(), request["url"].strip(), headers, [body])
