"""What tools log of the traffic that they see.

Browsers and debugging proxies export HAR files, curl prints a request with -v, --trace or
--trace-ascii, and Wireshark has a hex dump.
"""

import base64
import json
import re
from dataclasses import replace
from typing import Any
from urllib.parse import urlencode

from sigguard.explain.readers.capture import HIDDEN_BYTES, BadCapture, Capture, pick
from sigguard.explain.readers.curl import is_curl, read_curl
from sigguard.explain.readers.http import read_head, read_http

# A progress meter, a time or a transfer's number can stand before the mark on the same line.
_VERBOSE_HEAD = re.compile(
    rb"(?<!\S)> [A-Z]+ (?:/|http)\S* HTTP/[0-9.]+[ \t\r]*\n(?:.*?> \S.*\n?)*"
)
_VERBOSE_MARK = re.compile(rb"^.*?> ", re.MULTILINE)
_TRACE_BLOCK = re.compile(
    rb"=> Send (?:header|data), ([0-9]{1,9}) bytes .*\n((?:[0-9a-f]{4,8}: .*\n?)*)"
)
_TRACE_LINE = re.compile(rb"^([0-9a-f]{4,8}): (.*?)\r?$", re.MULTILINE)
_TRACE_HEX = re.compile(rb"(?:[0-9a-f]{2} ){1,16}")
_DOT_IN_NO_NUMBER = re.compile(rb"(?<![0-9])\.|\.(?![0-9])")
# Wireshark indents the lines that the server sent.
_WIRESHARK_LINE = re.compile(rb"^([0-9A-Fa-f]{8})  ((?:[0-9a-f]{2} {1,2}){1,16})", re.MULTILINE)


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


def read_verbose(data: bytes, entry: int | None, body: bytes | None) -> list[Capture]:
    """Read `curl -v`. It never prints the body, but the command may stand above its output."""
    heads = _VERBOSE_HEAD.findall(data)
    if not heads:
        return []
    head, notes = pick(heads, entry)
    capture = read_head(_VERBOSE_MARK.sub(b"", head)).noting(*notes)
    declared = capture.header("content-length")
    if body is not None or not (declared.lstrip("0") or capture.header("transfer-encoding")):
        return [replace(capture, body=body or b"")]
    doubt = "curl -v does not print the body. Give it with --body FILE, or run curl --trace FILE."
    fitting = [
        replace(capture, body=each.body, body_doubt=each.body_doubt or each.doubt)
        for each in _command_above(data)
        if declared in ("", str(len(each.body)))
    ]
    return fitting or [replace(capture, body_doubt=doubt)]


def read_dump(data: bytes, entry: int | None, body: bytes | None) -> list[Capture]:
    """Read the bytes that a dump shows the client sending. There are none if it is no dump."""
    if is_curl(data):
        return []
    if lines := _WIRESHARK_LINE.findall(data):
        return read_http(_joined(lines), entry, body)
    stream = b"".join(_traced(int(size), lines) for size, lines in _TRACE_BLOCK.findall(data))
    captures = read_http(stream, entry, body) if stream else []
    # --trace-ascii shows a dot for each unprintable byte.
    if captures and body is None and not _TRACE_HEX.match(_TRACE_LINE.findall(data)[0][1]):
        if _DOT_IN_NO_NUMBER.search(captures[0].body):
            return [replace(each, body_doubt=HIDDEN_BYTES) for each in captures]
    return captures


def _joined(lines: list[tuple[bytes, bytes]]) -> bytes:
    """Join the lines of a hex dump. Their offsets show whether one is missing."""
    stream = bytearray()
    start = 0  # of the present connection, since each counts from 0
    for offset, digits in lines:
        if int(offset, 16) == 0:
            start = len(stream)
        if int(offset, 16) != len(stream) - start:
            raise BadCapture("This hex dump has been edited or cut. Copy all of its lines.")
        stream += bytes.fromhex(digits.decode())
    return bytes(stream)


def _command_above(data: bytes) -> list[Capture]:
    command = re.split(rb"\n(?:[*>] |Note: | +% Total)", data, maxsplit=1)[0]
    try:
        return read_curl(command, None, None)
    except BadCapture:
        return []


def _traced(size: int, block: bytes) -> bytes:
    lines = [(int(offset, 16), text) for offset, text in _TRACE_LINE.findall(block)]
    ends = [*(offset for offset, _ in lines[1:]), size]
    pieces = []
    for (offset, text), end in zip(lines, ends, strict=False):
        # --trace-ascii leaves out a CRLF, which shows only as a gap before the next offset.
        gap = end - offset - len(text)
        if gap in (0, 2):
            pieces.append(text + b"\r\n"[:gap])
        elif digits := _TRACE_HEX.match(text):
            pieces.append(bytes.fromhex(digits[0].decode()))
        else:
            raise BadCapture("This trace has been edited or cut. Run curl --trace FILE again.")
    return b"".join(pieces)
