"""The request that a `curl` command would send."""

import re
from collections.abc import Iterator
from urllib.parse import quote_plus

from sigguard.errors import printable
from sigguard.explain.capture import BadCapture, Capture
from sigguard.explain.shell import split_words, unescape
from sigguard.messages.content_type import FORM
from sigguard.messages.http import Pair
from sigguard.messages.multipart import Part, write_multipart

_LONG_NAMES = {
    "X": "request", "H": "header", "d": "data", "F": "form", "G": "get", "I": "head",
    "A": "user-agent", "e": "referer", "b": "cookie", "u": "user", "o": "output", "m": "max-time",
    "x": "proxy", "w": "write-out", "D": "dump-header", "E": "cert", "c": "cookie-jar",
}  # fmt: skip
_AS_HEADERS = ("user-agent", "referer", "cookie")
_DATA = ("data", "data-ascii", "data-binary", "data-raw", "data-urlencode", "json")
_WITH_VALUE = {
    *_DATA, *_AS_HEADERS, "request", "header", "url", "form", "form-string", "user", "output",
    "max-time", "connect-timeout", "proxy", "write-out", "dump-header", "cert", "key", "cacert",
    "cookie-jar", "resolve", "retry", "noproxy", "max-redirs",
}  # fmt: skip
_BOUNDARY = "sigguard-explain-boundary"


def read_curl(command: bytes, *, has_body: bool) -> Capture:
    words = split_words(command)
    start = next((i for i, word in enumerate(words) if word in (b"curl", b"curl.exe")), 0)
    piped = None
    if start >= 3 and words[start - 3] == b"printf":
        piped = unescape(words[start - 2].replace(b"%%", b"%"))
    options = list(_options(words[start + 1 :]))
    given = dict(options)
    if "url" not in given:
        raise BadCapture("The curl command has no URL. Copy the whole command.")
    url = given["url"].decode(errors="surrogateescape")
    url = url if "://" in url else f"http://{url}"
    data = [_data(name, value, piped, has_body) for name, value in options if name in _DATA]
    parts = [
        _part(name, value) for name, value in options if name.startswith("form") and not has_body
    ]
    body, content_type = b"&".join(data), FORM if data else ""
    if "get" in given and data:
        url += ("&" if "?" in url else "?") + body.decode(errors="surrogateescape")
        body, content_type = b"", ""
    elif parts:
        body = write_multipart(parts, _BOUNDARY.encode())
        content_type = f"multipart/form-data; boundary={_BOUNDARY}"
    elif "json" in given:
        content_type = "application/json"
    method = "HEAD" if "head" in given else "POST" if content_type or has_body else "GET"
    method = given.get("request", b"").decode("latin-1") or method
    # Saving the command on Windows changes the line ends inside its quotes too.
    bodies = list(dict.fromkeys([body, body.replace(b"\r\n", b"\n")]))
    return Capture(method, url.partition("#")[0], _headers(options, content_type), bodies)


def _options(words: list[bytes]) -> Iterator[tuple[str, bytes]]:
    remaining = iter(words)
    has_url = False
    for word in remaining:
        if word in (b"|", b">", b";", b"&&"):
            return
        if word.startswith(b"--"):
            name = word[2:].decode("latin-1")
            has_url |= name == "url"
            yield name, next(remaining, b"") if name in _WITH_VALUE else b""
        elif word.startswith(b"-"):
            for index, letter in enumerate(word[1:].decode("latin-1"), 2):
                name = _LONG_NAMES.get(letter, letter)
                if name in _WITH_VALUE:
                    yield name, word[index:] or next(remaining, b"")
                    break
                yield name, b""
        elif re.match(b"https?://", word) or not has_url:
            has_url = True
            yield "url", word


def _headers(options: list[tuple[str, bytes]], content_type: str) -> list[Pair]:
    headers = [(name, value.decode("latin-1")) for name, value in options if name in _AS_HEADERS]
    for line in (value.decode("latin-1") for name, value in options if name == "header"):
        name, _, value = line.partition(":")
        if name.lower() == "content-type":
            if _BOUNDARY in content_type:
                continue
            content_type = ""
        if value.strip():  # with no value, curl drops the header
            headers.append((name.strip().lower(), value.strip()))
    return [*headers, ("content-type", content_type)] if content_type else headers


def _data(option: str, value: bytes, piped: bytes | None, has_body: bool) -> bytes:
    if option == "data-urlencode" and not re.match(b"[^=]*@", value):
        name, equals, text = value.partition(b"=") if b"=" in value else (b"", b"", value)
        return (name + equals if name else b"") + quote_plus(text).encode()
    if option != "data-urlencode" and (option == "data-raw" or not value.startswith(b"@")):
        return value
    if value == b"@-" and piped is not None:
        return piped
    if has_body:
        return b""
    raise _names_a_file(value)


def _part(option: str, value: bytes) -> Part:
    name, _, text = value.partition(b"=")
    if option == "form" and text.startswith((b"@", b"<")):
        raise _names_a_file(text)
    return Part(name, text.strip(b'"') if option == "form" else text)


def _names_a_file(value: bytes) -> BadCapture:
    # A partner wrote the command, so it does not get to choose which local files are read.
    shown = printable(value.decode(errors="replace"))
    return BadCapture(f"The command reads its body from {shown}. Give the body with --body FILE.")
