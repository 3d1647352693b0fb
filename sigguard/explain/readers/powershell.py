"""The request that `Invoke-WebRequest` or `Invoke-RestMethod` would send. Nothing is run.

This reads what browsers and Postman write, and the like by hand: texts, tables of texts, and
variables that were set to one of those. It refuses whatever would have to be computed.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, takewhile
from typing import NamedTuple, TypeAlias

from sigguard.errors import printable
from sigguard.explain.mistakes import line_end_forms
from sigguard.explain.readers.capture import BadCapture, Capture, pick
from sigguard.messages.content import FORM

Value: TypeAlias = "str | dict[str, Value]"
Statement: TypeAlias = "list[str | _Group]"

_CALL = r"(?:Invoke-WebRequest|Invoke-RestMethod|iwr|irm)"
_TOKEN = re.compile(
    r"""(?P<gap> [ \t]+ | `[ \t]*\r?\n | \#[^\n]* )
      | (?P<harmless> \[ordered\] | \[[\w.]*Encoding\]::UTF8\.GetBytes )
      | (?P<text> @'\r?\n.*?\n'@ | @"\r?\n.*?\n"@ | '(?:[^']|'')*+' | "(?:[^"`]|`.|"")*+" )
      | (?P<end> \r?\n | ; )
      | (?P<open> @\{ | [({] )
      | (?P<close> [)}] )
      | (?P<word> [|=,] | https?://[^\s;|]+ | [^\s;|=,(){}'"]+ )
      | (?P<unclosed> . )""",
    re.VERBOSE | re.DOTALL | re.IGNORECASE,
)
_IN_TEXT = re.compile(r'`(.)|\$\(\[char\]([0-9]{1,5})\)|\$(\w+)|\$\{(\w+)\}|\$\(|""', re.DOTALL)
_ESCAPES = dict(zip("0abefnrtv", "\0\a\b\x1b\f\n\r\t\v", strict=True))
_SWITCHES = re.compile(r"usebasic|skip|disable|noproxy|allow|passthru|verbose|preserve")
_HARMLESS = re.compile(r"websession|sessionvar|timeout|outfile|maximum|proxy|error|cert|ssl|httpv")


class _Group(NamedTuple):
    """What stands between two brackets."""

    opening: str
    statements: list[Statement]


def read_powershell(data: bytes, entry: int | None, body: bytes | None) -> list[Capture]:
    """Return each request that the script could mean, or none if it calls neither command."""
    if not re.search(rf"(?i)(?<![\w-]){_CALL}\s".encode(), data):
        return []
    try:
        calls = list(_Script().calls(_parse(re.sub(r"\APS [^\n>]*> *", "", data.decode()))))
    except (UnicodeDecodeError, RecursionError):
        raise BadCapture("This PowerShell script cannot be read. Save it as UTF-8.") from None
    call, notes = pick(calls, entry)
    url, table, text = call.pop("uri", None), call.pop("headers", {}), call.pop("body", "")
    method = str(call.pop("custommethod", call.pop("method", "GET"))).upper()
    added = {"content-type": call.pop("contenttype", ""), "user-agent": call.pop("useragent", "")}
    if body is not None:
        call.pop("infile", None)
    if call or not (isinstance(url, str) and isinstance(table, dict) and isinstance(text, str)):
        raise _unread(f"-{next(iter(call))}" if call else "-Uri, -Headers or -Body")
    headers = [
        (name.lower(), _encode(str(value)).decode("latin-1")) for name, value in table.items()
    ]
    # PowerShell labels a POST as a form, but what a browser copied may have had no label.
    labels = [str(added["content-type"])]
    if method == "POST" and not labels[0]:
        labels.insert(0, FORM)
    capture = Capture(method, url, headers, notes=notes)
    agent = str(added["user-agent"])
    return [
        capture.with_defaults({"content-type": label, "user-agent": agent}).sent_with(each)
        for label in labels
        for each in (line_end_forms(_encode(text)) if body is None else [body])
    ]


def _parse(source: str) -> _Group:
    """Split a script into statements, and those into words and groups."""
    groups = [_Group("", [[]])]  # those that are open, the innermost last
    for token in _TOKEN.finditer(source):
        kind, statements = token.lastgroup, groups[-1].statements
        if kind in ("word", "text"):
            statements[-1].append(token[0])
        elif kind == "end" and groups[-1].opening != "(":
            statements.append([])
        elif kind == "close" and len(groups) > 1:
            groups.pop()
        elif kind == "open":
            groups.append(_Group(token[0], [[]]))
            statements[-1].append(groups[-1])
        elif kind == "unclosed":
            raise BadCapture("A quote in the PowerShell script is not closed. Copy all of it.")
    if len(groups) > 1:
        raise BadCapture("A bracket in the PowerShell script is not closed. Copy all of it.")
    return groups[0]


class _Script:
    """Reads statements in order, and remembers the variables whose values are known."""

    def __init__(self) -> None:
        self._variables: dict[str, Value] = {}

    def calls(self, group: _Group) -> Iterator[dict[str, Value]]:
        """Yield the parameters of each request, by their names in lower case."""
        for statement in group.statements:
            for after, token in enumerate(statement, 1):
                if isinstance(token, _Group):
                    yield from self.calls(token)
                elif re.fullmatch(_CALL, token, re.IGNORECASE):
                    yield self._parameters(takewhile(lambda each: each != "|", statement[after:]))
                elif token.startswith("$"):
                    self._change_variable(token[1:].lower(), statement[after:])

    def _change_variable(self, word: str, rest: Statement) -> None:
        """A variable is forgotten as soon as anything that is not understood may change it."""
        name, member = re.findall(r"(\w*)(.*)", word)[0]
        if not member and rest[:1] not in (["="], ["+"]):
            return
        known = self._variables.pop(name, None)
        with suppress(BadCapture):
            match member, known, rest:
                case "", _, ["=", *value]:
                    self._variables[name] = self._value(value)
                case ".add", dict(table), [_Group("(", [[key, ",", *value]]), *_]:
                    self._variables[name] = table | {str(self._value([key])): self._value(value)}

    def _parameters(self, tokens: Iterator["str | _Group"]) -> dict[str, Value]:
        parameters: dict[str, Value] = {}
        for token in tokens:
            word = token.lower() if isinstance(token, str) else token.opening
            if word.startswith("-"):
                if _HARMLESS.match(word[1:]):
                    next(tokens, "")
                elif not _SWITCHES.match(word[1:]):
                    parameters[word[1:]] = self._value([*islice(tokens, 1)], is_argument=True)
            elif re.fullmatch(r"@\w+", word) and isinstance(table := self._known(word[1:]), dict):
                parameters |= {name.lower(): value for name, value in table.items()}
            elif "uri" in parameters:
                raise _unread(word)
            else:
                parameters["uri"] = self._value([token], is_argument=True)
        return parameters

    def _value(self, tokens: Statement, *, is_argument: bool = False) -> Value:
        match tokens:
            case [_Group("@{", rows)] if all(row[1:2] == ["="] for row in rows if row):
                entries = ((row[:1], row[2:]) for row in rows if row)
                return {str(self._value(k, is_argument=True)): self._value(v) for k, v in entries}
            case [_Group("(", [inner])]:
                return self._value(inner)
            case [str(word)] if re.match("@?['\"]", word):
                return self._text(word)
            case [str(word)] if word.startswith("$"):
                return self._known(word[1:])
            case [str(word)] if is_argument or word.isdigit():
                return word
            case [str(word), str(kind)] if re.match(
                "(?i)new-object .*dictionary", f"{word} {kind}"
            ):
                return {}
        first = tokens[0] if tokens else "the end of a line"
        raise _unread(first if isinstance(first, str) else first.opening)

    def _known(self, name: str) -> Value:
        if name.lower() not in self._variables:
            raise _unread(f"${name}")
        return self._variables[name.lower()]

    def _text(self, word: str) -> str:
        is_here = word.startswith("@")
        text = re.sub(r"\A..\r?\n|\r?\n..\Z", "", word) if is_here else word[1:-1]
        if word[is_here] == "'":
            return text if is_here else text.replace("''", "'")

        def expanded(match: re.Match[str]) -> str:
            escaped, code, name = match[1], match[2], match[3] or match[4]
            if match[0] == "$(":
                raise _unread("$(...)")
            if name:
                return str(self._known(name))
            if match[0] == '""':
                return match[0] if is_here else '"'
            return chr(int(code)) if code else _ESCAPES.get(escaped, escaped)

        return _IN_TEXT.sub(expanded, text)


def _encode(text: str) -> bytes:
    """PowerShell's characters are UTF-16 units, so an emoji is written as two."""
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace").encode()


def _unread(what: str) -> BadCapture:
    return BadCapture(
        f"The PowerShell script cannot be read at {printable(what)}, since it is never run. "
        "Write the values out as texts, or give the raw request."
    )
