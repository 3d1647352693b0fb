"""Splitting a pasted command into words, as a shell would. Nothing is run or expanded.

A command does not say which shell it is for, and browsers quote some characters in ways that no
shell undoes. So each way of splitting it that fits is returned, and the signature picks one.
`shlex` knows neither the `$'...'` of "Copy as cURL" nor Windows' carets.
"""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

from sigguard.explain.capture import BadCapture

Words = list[bytes]
Unquoters = Mapping[str, Callable[[bytes], bytes]]  # by the name of a pattern's group

_BASH = re.compile(
    rb"""(?P<gap>\s+|[\\`^][ \t]*\r?\n)
      | '(?P<plain>[^']*)'
      | \$'(?P<ansi>(?:[^'\\]|\\.)*+)'
      | "(?P<double>(?:[^"\\]|\\.)*+)"
      | \\(?P<escaped>.)
      | (?P<bare>[^\s'"\\])""",
    re.VERBOSE | re.DOTALL,
)
_POWERSHELL = re.compile(
    rb"""(?P<gap>\s+|`[ \t]*\r?\n)
      | '(?P<doubled>(?:[^']|'')*+)'
      | "(?P<ticked>(?:[^"`]|`.|"")*+)"
      | (?P<bare>[^\s'"])""",
    re.VERBOSE | re.DOTALL,
)
# What is left for the program itself to split, once cmd.exe has taken its carets.
_WINDOWS = re.compile(
    rb"""(?P<gap>\s+) | "(?P<quoted>(?:[^"\\]|\\.|"")*+)" | \\(?P<escaped>") | (?P<bare>[^\s"])""",
    re.VERBOSE | re.DOTALL,
)
_CARET = rb"\^\r?\n(?P<newline>\r?\n)?|\^(?P<character>.)"
_ESCAPE = re.compile(
    rb"\\(?:x([0-9A-Fa-f]{1,2})|u((?:[dD][89abAB][0-9A-Fa-f]{2}\\u)?[0-9A-Fa-f]{4})|([0-7]{1,3})|(.))",
    re.DOTALL,
)
_NAMED = dict(zip(b"abefnrtv\\'\"", b"\a\b\x1b\f\n\r\t\v\\'\"", strict=True))
_VARIABLE = re.compile(rb"\\.|(\$[A-Za-z_{(]|`\w)", re.DOTALL)
_CMD_VARIABLE = re.compile(rb"%(?![0-9A-Fa-f]{2})[A-Za-z_]\w+%")


def split_words(command: bytes) -> list[Words]:
    """Return each list of words that the command could mean, likeliest first."""
    windows = [
        partial(_for_cmd, all_carets=carets, by_browser=by_browser)
        for by_browser in (True, False)
        for carets in (True, False)
    ]
    ways: list[Callable[[bytes], Words]] = [_for_bash, _by_firefox, _for_powershell]
    if _is_for_cmd(command):
        ways = [*windows]
    elif not re.search(rb"\s\$?'", command):
        ways += windows
    found = []
    for way in ways:
        with suppress(BadCapture):
            if (words := way(command)) not in found:
                found.append(words)
    if not found:
        raise BadCapture("A quote in the curl command is not closed. Copy the whole command.")
    return found


def has_variable(command: bytes) -> bool:
    """Whether a shell would have put something else in place of a part of this command."""
    if _CMD_VARIABLE.search(command) and not re.search(rb"\s\$?'", command):
        return True
    if _is_for_cmd(command):
        return False
    open_text = b"".join(
        match[0] if match.lastgroup in ("double", "bare") else b" "
        for match in _BASH.finditer(command)
    )
    return any(_VARIABLE.findall(open_text))


def unescape(text: bytes, *, as_characters: bool = False) -> bytes:
    """Undo the escapes of `$'...'` and `printf`. `\\xe9` is a byte, or else a character."""

    def unescaped(match: re.Match[bytes]) -> bytes:
        if match[2]:
            units = bytes.fromhex(match[2].decode().replace("\\u", ""))
            return units.decode("utf-16-be", "replace").encode()
        if match[1] or match[3]:
            code = (int(match[1], 16) if match[1] else int(match[3], 8)) % 256
            return chr(code).encode() if as_characters else bytes([code])
        return bytes([_NAMED[match[4][0]]]) if match[4][0] in _NAMED else match[0]

    return _ESCAPE.sub(unescaped, text)


def _is_for_cmd(command: bytes) -> bool:
    return bool(re.search(rb'\s\^"|[ "]\^\r?\n', command)) and not re.search(rb"-[Hd] '", command)


def _for_bash(command: bytes) -> Words:
    return _split(command, _BASH, {"ansi": unescape, "double": _unquote_for_bash})


def _by_firefox(command: bytes) -> Words:
    """Firefox writes é as `\\xe9`. Some versions put a caret before & and |, even for bash."""
    readers: Unquoters = {
        "ansi": partial(unescape, as_characters=True),
        "double": _unquote_for_bash,
    }
    return [re.sub(rb"\^([&|])", rb"\1", word) for word in _split(command, _BASH, readers)]


def _for_powershell(command: bytes) -> Words:
    if not re.search(rb"curl\.exe|`\r?\n", command):
        raise BadCapture("This is not for PowerShell.")
    readers: Unquoters = {
        "doubled": lambda text: text.replace(b"''", b"'"),
        "ticked": lambda text: re.sub(rb'`(["`$])|"(")', rb"\1\2", text),
    }
    # Before version 7.3, a quote reached the program only with a backslash before it.
    return [word.replace(b'\\"', b'"') for word in _split(command, _POWERSHELL, readers)]


def _for_cmd(command: bytes, *, all_carets: bool, by_browser: bool) -> Words:
    """cmd.exe keeps a caret inside plain quotes, but Chrome has written them there too."""

    def uncareted(match: re.Match[bytes]) -> bytes:
        if match[0].startswith(b'"'):
            return match[0]
        return match["character"] or (b"\n" if match["newline"] else b" ")

    if by_browser:  # Firefox closes the quotes around a line break
        command = re.sub(rb'"\^(\r?\n|\r)\1"', rb"\1", command)
    command = re.sub(_CARET if all_carets else rb'"[^"]*"|' + _CARET, uncareted, command)
    # Browsers double every backslash. Windows halves only those before a quote.
    escapes = rb'\\(["\\$`])|"(")' if by_browser else rb'\\("|\\(?=\\*(?:"|\Z)))|"(")'
    return _split(command, _WINDOWS, {"quoted": lambda text: re.sub(escapes, rb"\1\2", text)})


def _unquote_for_bash(text: bytes) -> bytes:
    return re.sub(rb'\\(?:\r?\n|(["\\$`]))', rb"\1", text)


def _split(command: bytes, pieces: re.Pattern[bytes], readers: Unquoters) -> Words:
    words: list[list[bytes]] = [[]]
    position = 0
    while position < len(command):
        match = pieces.match(command, position)
        if not match or not match.lastgroup:
            raise BadCapture("A quote is not closed.")
        kind, position = match.lastgroup, match.end()
        if kind == "gap":
            words.append([])
        else:
            words[-1].append(readers.get(kind, bytes)(match[kind]))
    return [b"".join(word) for word in words if word]
