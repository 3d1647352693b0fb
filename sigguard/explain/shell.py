"""Splitting a pasted command into words, as a shell would. Nothing is run or expanded.

`shlex` knows neither the `$'...'` of browsers' "Copy as cURL" nor Windows' carets.
"""

import re

from sigguard.explain.capture import BadCapture

_PIECE = re.compile(
    rb"""(?P<gap>\s+|[\\`^][ \t]*\r?\n)
      | '(?P<single>[^']*)'
      | \$'(?P<ansi>(?:[^'\\]|\\.)*+)'
      | "(?P<double>(?:[^"\\]|\\.)*+)"
      | \\(?P<escaped>.)
      | (?P<bare>[^\s'"\\])""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(rb"\\(?:x([0-9A-Fa-f]{1,2})|u([0-9A-Fa-f]{4})|([0-7]{1,3})|(.))", re.DOTALL)
_NAMED = dict(zip(b"abefnrtv\\'\"", b"\a\b\x1b\f\n\r\t\v\\'\"", strict=True))


def split_words(command: bytes) -> list[bytes]:
    if re.search(rb'\s\^"', command):  # cmd.exe
        command = re.sub(rb"\^\r?\n(\r?\n)?|\^(.)", _without_caret, command)
    words: list[list[bytes]] = [[]]
    position = 0
    while position < len(command):
        match = _PIECE.match(command, position)
        if not match or not match.lastgroup:
            raise BadCapture("A quote in the curl command is not closed. Copy the whole command.")
        kind, text, position = match.lastgroup, match[match.lastgroup], match.end()
        if kind == "gap":
            words.append([])
        elif kind == "double":
            words[-1].append(re.sub(rb'\\(?:\r?\n|(["\\$`]))', rb"\1", text))
        else:
            words[-1].append(unescape(text) if kind == "ansi" else text)
    return [b"".join(pieces) for pieces in words if pieces]


def unescape(text: bytes) -> bytes:
    """Undo the backslash escapes of `$'...'` and `printf`."""
    return _ESCAPE.sub(_unescaped, text)


def _unescaped(match: re.Match[bytes]) -> bytes:
    if match[2]:
        return chr(int(match[2], 16)).encode(errors="replace")
    if match[1] or match[3]:
        return bytes([(int(match[1], 16) if match[1] else int(match[3], 8)) % 256])
    return bytes([_NAMED[match[4][0]]]) if match[4][0] in _NAMED else match[0]


def _without_caret(match: re.Match[bytes]) -> bytes:
    return match[2] or (b"\n" if match[1] else b" ")
