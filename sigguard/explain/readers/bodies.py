"""From a body as it was saved to the bytes that were sent."""

import re
from dataclasses import replace

from sigguard.explain.capture import Capture
from sigguard.explain.json_layouts import json_layouts

_CHUNK_SIZE = re.compile(rb"([0-9A-Fa-f]{1,8})(?:;[^\r\n]*)?(?:\r?\n|\Z)")
# Three dots alone are more often an ellipsis, and two before a slash a path.
_DOTS_FOR_BYTES = re.compile(rb"\.{4}|(?<!\.)\.\.(?![./])|(?<=\")\.{3}(?=\")")
_GIVE_BODY = "Give the exact body with --body FILE."


def as_sent(capture: Capture, saved: bytes) -> list[Capture]:
    """Return the request with each body that it may have had.

    `Content-Length` tells what an editor or a viewer did to the body, unless it is stale itself.
    """
    if saved.isascii() and _DOTS_FOR_BYTES.search(saved):
        doubt = f"The body has dots where a viewer may have hidden other bytes. {_GIVE_BODY}"
        capture = replace(capture, body_doubt=doubt)
    unix = saved.replace(b"\r\n", b"\n")
    forms = (saved, unix, unix.replace(b"\n", b"\r\n"))
    if "chunked" in capture.header("transfer-encoding").lower():
        for form in forms:
            if (joined := _unchunked(form)) is not None:
                return [replace(capture, body=joined)]
        if _CHUNK_SIZE.match(saved) or not saved.strip():
            capture = replace(capture, body_doubt=f"The body's chunks are not whole. {_GIVE_BODY}")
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
        f"what was sent. {_GIVE_BODY}"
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
