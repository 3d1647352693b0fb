"""The request that `Invoke-WebRequest` or `Invoke-RestMethod` would send. Nothing is run.

This reads what browsers and Postman write, and the like by hand: texts, tables of texts, and
variables that were set to one of those. It refuses whatever would have to be computed.
"""

import re
from contextlib import suppress
from typing import TypeAlias

from sigguard.errors import printable
from sigguard.explain.mistakes import line_end_forms
from sigguard.explain.readers.capture import BadCapture, Capture, pick
from sigguard.messages.content import FORM

Value: TypeAlias = "str | dict[str, Value]"

_CALL = r"(?:Invoke-WebRequest|Invoke-RestMethod|iwr|irm)"
_TOKEN = re.compile(
    r"""(?P<gap> [ \t]+ | `[ \t]*\r?\n | \#[^\n]* )
      | (?P<text> @'\r?\n.*?\n'@ | @"\r?\n.*?\n"@ | '(?:[^']|'')*+' | "(?:[^"`]|`.|"")*+" )
      | (?P<mark> \r?\n | @\{ | [;|=,(){}] )
      | (?P<word> https?://[^\s;|]+ | [^\s;|=,(){}'"]+ )""",
    re.VERBOSE | re.DOTALL,
)
_IN_TEXT = re.compile(r'`(.)|\$\(\[char\]([0-9]{1,5})\)|\$(\w+)|\$\{(\w+)\}|\$\(|""', re.DOTALL)
_ESCAPES = dict(zip("0abefnrtv", "\0\a\b\x1b\f\n\r\t\v", strict=True))
_ENDS = ("\n", "\r\n", ";")
_SWITCHES = re.compile(r"usebasic|skip|disable|noproxy|allow|passthru|verbose|preserve")
_HARMLESS = re.compile(r"websession|sessionvar|timeout|outfile|maximum|proxy|error|cert|ssl|httpv")


def is_powershell(data: bytes) -> bool:
    """Whether this calls one of PowerShell's two commands for HTTP."""
    return bool(re.search(rf"(?i)(?<![\w-]){_CALL}\s".encode(), data))


def read_powershell(data: bytes, entry: int | None, body: bytes | None) -> list[Capture]:
    """Return each request that the script could mean."""
    try:
        script = _Script(re.sub(r"\APS [^\n>]*> *", "", data.decode()))
        calls = script.calls()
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


class _Script:
    """Reads statements in order, and remembers the variables whose values are known."""

    def __init__(self, source: str) -> None:
        self._variables: dict[str, Value] = {}
        self._tokens: list[str] = []
        position = 0
        while position < len(source):
            if not (match := _TOKEN.match(source, position)):
                raise BadCapture("A quote in the PowerShell script is not closed. Copy all of it.")
            position = match.end()
            self._tokens += [match[0]] * (match.lastgroup != "gap")
        self._tokens.reverse()

    def calls(self) -> list[dict[str, Value]]:
        """Return the parameters of each request, by their names in lower case."""
        calls = []
        while self._tokens:
            word = self._take().lower()
            if re.fullmatch(_CALL.lower(), word):
                calls.append(self._parameters())
            elif word.startswith("$"):
                self._change_variable(word[1:])
        return calls

    def _peek(self) -> str:
        return self._tokens[-1] if self._tokens else ";"

    def _take(self, wanted: str | None = None) -> str:
        if not self._tokens or wanted not in (None, self._peek()):
            raise _unread(self._peek())
        return self._tokens.pop()

    def _change_variable(self, word: str) -> None:
        """A variable is forgotten as soon as anything that is not understood may change it."""
        name, member = re.findall(r"(\w*)(.*)", word)[0]
        if not member and self._peek() not in ("=", "+"):
            return
        known, before = self._variables.pop(name, None), self._tokens.copy()
        with suppress(BadCapture):
            if member == ".add" and isinstance(known, dict):
                _, key, _, value = self._take("("), self._value(), self._take(","), self._value()
                self._take(")")
                self._variables[name] = known | {str(key): value}
                return
            if not member and self._take("="):
                value = self._value()
                if self._peek() in _ENDS:
                    self._variables[name] = value
                    return
        self._tokens = before

    def _parameters(self) -> dict[str, Value]:
        parameters: dict[str, Value] = {}
        while (word := self._peek().lower()) not in (*_ENDS, "|", ")"):
            if word.startswith("-"):
                self._take()
                if _HARMLESS.match(word[1:]):
                    self._take()
                elif not _SWITCHES.match(word[1:]):
                    parameters[word[1:]] = self._value(is_argument=True)
            elif re.fullmatch(r"@\w+", word) and isinstance(table := self._known(word[1:]), dict):
                self._take()
                parameters |= {name.lower(): value for name, value in table.items()}
            elif "uri" in parameters:
                raise _unread(word)
            else:
                parameters["uri"] = self._value(is_argument=True)
        return parameters

    def _value(self, *, is_argument: bool = False) -> Value:
        word = self._take()
        if word == "@{" or word.lower() == "[ordered]@":
            return self._table(word)
        if re.match("@?['\"]", word):
            return self._text(word)
        if word.startswith("$"):
            return self._known(word[1:])
        if word == "(" or re.fullmatch(r"(?i)\[[\w.]*Encoding\]::UTF8\.GetBytes", word):
            value = self._value() if word == "(" or self._take("(") else ""
            self._take(")")
            return value
        if word.lower() == "new-object" and "dictionary" in self._take().lower():
            return {}
        if is_argument or word.isdigit():
            return word
        raise _unread(word)

    def _table(self, opening: str) -> Value:
        if opening != "@{":
            self._take("{")
        table: dict[str, Value] = {}
        while self._peek() != "}":
            if self._peek() in _ENDS:
                self._take()
                continue
            name = self._value(is_argument=True)
            self._take("=")
            table[str(name)] = self._value()
        self._take("}")
        return table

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
    place = printable(what.strip() or "the end of a line")
    return BadCapture(
        f"The PowerShell script cannot be read at {place}, since it is never run. Write the "
        "values out as texts, or give the raw request."
    )
