"""One reader for each way in which a request is copied.

`read_capture` tells which tool a file is from, and what that tool may have lost. A reader
that can be given another tool's file finds no request in it.
"""

import codecs
import re
from dataclasses import replace

from sigguard.explain.readers.capture import GIVE_BODY, UNCLEAR_END, BadCapture, Capture
from sigguard.explain.readers.curl import read_curl
from sigguard.explain.readers.http import is_http, read_http
from sigguard.explain.readers.logs import read_dump, read_har, read_verbose
from sigguard.explain.readers.powershell import read_powershell
from sigguard.messages.forms import is_utf8

_FENCED = re.compile(rb"\s*```[^\n]*\n(.*\n)```\s*", re.DOTALL)
_LEADING_COMMENTS = re.compile(rb"\A(?:\s*+(?:#(?! curl )|//)[^\n]*\n)+")
_REQUEST_LINE = re.compile(rb"^[A-Z]+ (?:/|https?://)\S* HTTP/[0-9.]+\r?$", re.MULTILINE)
_EMPTY_FILE_PART = re.compile(rb'filename="[^"\n]{1,255}"(?:\r?\n[^\r\n]+){0,4}(?:\r?\n){2,3}--')
# In UTF-8, with one character for each byte.
_TYPOGRAPHY = re.compile("\\xc2\\xa0|\\xe2\\x80[\\x8b\\x98\\x99\\x9c\\x9d]")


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


def unwrapped(data: bytes) -> bytes:
    """Remove a ticket's code fence from around a copy, and comment lines from above it."""
    if fenced := _FENCED.fullmatch(data):
        data = fenced[1]
    return _LEADING_COMMENTS.sub(b"", data)


def read_capture(data: bytes, entry: int | None = None, body: bytes | None = None) -> list[Capture]:
    """Return each request that the file could mean, likeliest first.

    `entry` picks one of several requests, counting from 1. `body` is the body that it lacks.
    """
    data = as_utf8(data)
    if b"\n" not in data and not is_http(data):
        data = data.replace(b"\r", b"\n")
    data = unwrapped(data)
    captures = _read(_unindented(data).lstrip(), entry, body)
    captures = list({(c.method, c.url, *c.headers, c.body): c for c in captures}.values())
    if not re.fullmatch("[A-Za-z-]+", captures[0].method):
        raise BadCapture("The request's method is not a word such as POST. Copy it again.")
    if not is_utf8(data) and body is None:
        note = "The file is not UTF-8. If an editor chose its charset, the body has changed."
        captures = [each.noting(note) for each in captures]
    return [
        replace(
            each, doubt=each.doubt or _loss(each), body_doubt=each.body_doubt or _body_loss(each)
        )
        for each in captures
    ]


def _unindented(data: bytes) -> bytes:
    """Remove the margin of raw HTTP that was pasted into a ticket as an indented block."""
    lines = data.splitlines(keepends=True)
    first = next((line for line in lines if not line.isspace()), b"")
    margin = first.removesuffix(first.lstrip())
    is_block = all(line.startswith(margin) or line.isspace() for line in lines)
    if margin and is_block and is_http(data.lstrip()):
        return b"".join(line.removeprefix(margin) for line in lines)
    return data


def _read(data: bytes, entry: int | None, body: bytes | None) -> list[Capture]:
    if is_http(data):
        return read_http(data, entry, body)
    if data.startswith(b"{"):
        return read_har(data, entry, body)
    for read in (read_dump, read_verbose, read_curl, read_powershell, _read_within_banner):
        if captures := read(data, entry, body):
            return captures
    raise BadCapture(
        "This is not a captured request. Give raw HTTP that starts like POST /pay HTTP/1.1, a curl "
        "or PowerShell command, the output of curl -v, or a HAR file."
    )


def _read_within_banner(data: bytes, entry: int | None, body: bytes | None) -> list[Capture]:
    """A tool that prints lines above a request may print others below it."""
    start = _REQUEST_LINE.search(data)
    captures = read_http(data[start.start() :], entry, body) if start else []
    if not captures or body is not None or captures[0].header("content-length"):
        return captures
    return [replace(each, body_doubt=each.body_doubt or UNCLEAR_END) for each in captures]


def _loss(capture: Capture) -> str:
    texts = (capture.url.encode(errors="replace").decode("latin-1"), *map("".join, capture.headers))
    if any(map(_TYPOGRAPHY.search, texts)):
        return "It has non-breaking spaces or curly quotes, as mail and chat programs add them."
    for name in ("cookie", "user-agent"):
        if f'"{name}"' in capture.header("signature-input") and not capture.header(name):
            return f"The header {name} is signed, and copying often leaves it out. Add it."
    return ""


def _body_loss(capture: Capture) -> str:
    body = capture.body
    if not body and capture.header("content-type") and not capture.header("content-length"):
        if capture.method.upper() in ("POST", "PUT", "PATCH"):
            return f"The request has a Content-Type, but the file holds no body. {GIVE_BODY}"
    if "\ufffd".encode() in body:
        return f"The body holds U+FFFD, which tools show for bytes that are no text. {GIVE_BODY}"
    if _EMPTY_FILE_PART.search(body):
        return f"An uploaded file is empty, as browsers leave it in a copy. {GIVE_BODY}"
    if "gzip" in capture.header("content-encoding") and not body.startswith(b"\x1f\x8b"):
        return f"The body was sent in gzip, and this copy of it is not. {GIVE_BODY}"
    return ""
