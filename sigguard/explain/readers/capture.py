"""A request as somebody saved it, and the bodies that it may have had when it was sent."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from sigguard.errors import SigGuardError
from sigguard.explain.mistakes import json_layouts, line_end_forms
from sigguard.messages.content import STARTS_LIKE_JSON
from sigguard.messages.http import Pair

T = TypeVar("T")

_LOOKS_SIGNED = re.compile(
    r"yop-auth|x-pay-sign|signature|hmac|customerIdentification|\bsign\b", re.IGNORECASE
)

_CHUNK_SIZE = re.compile(rb"([0-9A-Fa-f]{1,8})(?:;[^\r\n]*)?(?:\r?\n|\Z)")
# A viewer shows one dot for each byte that it hides. Two dots before a slash are a path.
_DOTS_FOR_BYTES = re.compile(rb"\.\.(?!/)|>\.[ <]|\.\s*\Z")
_JSON_DOTS = re.compile(rb'"(?:[^"\\]|\\.)*+"?|[0-9]\.[0-9]|(\n?)(\.+)')
_EMPTY_LINE = re.compile(rb"(?:\A|\r?\n)\r?\n(?=[ \t]*\S)")
_RULER = re.compile(rb"^([=*#_~-])\1{9,}\r?$", re.MULTILINE)
# Inside JSON, a line that starts with a word does not follow a closing bracket.
_AFTER_JSON = re.compile(rb"(?<=[]}])[ \t]*\r?\n(?=[^\s,\]{}\[])")
_MOST_PARAGRAPHS = 8
GIVE_BODY = "Give the exact body with --body FILE."
UNCLEAR_END = f"With no Content-Length, it is not clear where the body ends. {GIVE_BODY}"
HIDDEN_BYTES = f"The body has dots where a viewer may have hidden other bytes. {GIVE_BODY}"


class BadCapture(SigGuardError):
    """The file is not a request that can be read. The message says what to do."""


@dataclass(frozen=True, repr=False)
class Capture:
    """One request that a file may stand for.

    Copying loses things, so a reader gives each request that the file could mean, likeliest
    first. A doubt is a sentence that says how the copy may still differ from what was sent. It is
    harmless while the signature verifies. Otherwise it is reported in place of a cause.
    """

    method: str
    url: str
    headers: list[Pair]
    body: bytes = b""
    notes: tuple[str, ...] = ()
    doubt: str = ""
    body_doubt: str = ""

    def header(self, name: str) -> str:
        """Return the last value of a header, or an empty text."""
        return dict(self.headers).get(name, "")

    def with_defaults(self, headers: dict[str, str]) -> "Capture":
        """Add each of these headers that has a value and is not there yet."""
        present = dict(self.headers)
        added = [(name, value) for name, value in headers.items() if value and name not in present]
        return replace(self, headers=[*self.headers, *added])

    def sent_with(self, body: bytes) -> "Capture":
        """Return the request with this body, and the Content-Length that a client would add."""
        length = str(len(body)) if body or self.header("content-type") else ""
        return replace(self, body=body).with_defaults({"content-length": length})

    def noting(self, *notes: str) -> "Capture":
        """Add these notes for the operator."""
        return replace(self, notes=(*self.notes, *notes))


def pick(requests: Sequence[T], entry: int | None) -> tuple[T, tuple[str, ...]]:
    """Return the request numbered `entry`, or else the first signed one, and a note of which."""
    if entry is None:
        signed = (n for n, each in enumerate(requests, 1) if _LOOKS_SIGNED.search(str(each)))
        entry = next(signed, 1)
    if not 1 <= entry <= len(requests):
        raise BadCapture(f"This file holds {len(requests)} requests. Pick one with --entry.")
    note = f"This is request {entry} of {len(requests)}; see --entry."
    return requests[entry - 1], (note,) * (len(requests) > 1)


def as_sent(capture: Capture, saved: bytes) -> list[Capture]:
    """Return the request with each body that it may have had."""
    texts = [saved]
    if saved.isascii():
        texts.append(_with_white_space(saved))
        if texts[1] != saved or _DOTS_FOR_BYTES.search(saved):
            capture = replace(capture, body_doubt=HIDDEN_BYTES)
    if not (capture.header("content-length") or capture.header("transfer-encoding")):
        if ends := _possible_ends(capture, saved):
            capture = replace(capture, body_doubt=UNCLEAR_END)
            texts += [saved[:end] for end in {*ends[:_MOST_PARAGRAPHS], ends[-1]}]
    return [each for text in dict.fromkeys(texts) for each in _before_saving(capture, text)]


def _possible_ends(capture: Capture, saved: bytes) -> list[int]:
    """Return each place where a remark or a tool's closing lines may begin."""
    patterns = [_EMPTY_LINE, _RULER]
    if STARTS_LIKE_JSON.match(saved):
        patterns.append(_AFTER_JSON)
    ends = {match.start() for pattern in patterns for match in pattern.finditer(saved)}
    if saved.strip() and capture.method in ("GET", "HEAD", "DELETE"):
        ends.add(0)
    return sorted(ends)


def _with_white_space(saved: bytes) -> bytes:
    """In JSON, dots that are in no string or number stand for a line feed and then tabs."""

    def restored(match: re.Match[bytes]) -> bytes:
        return b"\n".ljust(len(match[0]), b"\t") if match[2] else match[0]

    return _JSON_DOTS.sub(restored, saved) if STARTS_LIKE_JSON.match(saved) else saved


def _before_saving(capture: Capture, saved: bytes) -> list[Capture]:
    """`Content-Length` tells what an editor or a viewer did to the body, unless it is stale."""
    forms = line_end_forms(saved)
    if "chunked" in capture.header("transfer-encoding").lower():
        for form in forms:
            if (joined := _unchunked(form)) is not None:
                return [replace(capture, body=joined)]
        if _CHUNK_SIZE.match(saved) or not saved.strip():
            capture = replace(capture, body_doubt=f"The body's chunks are not whole. {GIVE_BODY}")
    declared = capture.header("content-length")
    if declared == str(len(saved)):
        return [replace(capture, body=saved)]
    bodies = []
    for form in forms:
        bare = form.rstrip(b"\r\n")
        bodies += [bare, form, bare + b"\n", bare + b"\r\n"]
    bodies.append(saved.strip())
    if declared:
        capture, bodies = _fitted(capture, saved, bodies, declared)
    return [replace(capture, body=body) for body in dict.fromkeys(bodies)]


def _fitted(
    capture: Capture, saved: bytes, bodies: list[bytes], declared: str
) -> tuple[Capture, list[bytes]]:
    if fitting := [body for body in bodies if str(len(body)) == declared]:
        if not saved.startswith(fitting[0]):
            capture = capture.noting("The body's line endings were restored to fit Content-Length.")
        return capture, fitting
    doubt = (
        f"Content-Length does not fit the {len(saved)} bytes of body in the file, so they are not "
        f"what was sent. {GIVE_BODY}"
    )
    # A viewer may have laid the JSON out for reading, or shown another charset as UTF-8.
    text = bodies[0].decode(errors="replace")
    others = [*json_layouts(saved), *(text.encode(name, "replace") for name in ("gbk", "latin-1"))]
    if declared.isascii() and declared.isdigit() and len(declared) < 12:
        others.append(saved[: int(declared)])
    fitting = [body for body in others if str(len(body)) == declared]
    note = "Content-Length does not fit the saved body, so its likely originals were tried."
    return replace(capture.noting(note), body_doubt=doubt), bodies + fitting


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
