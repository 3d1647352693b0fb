"""The two templates of a declaration: the signature header's format, and the signed text.

A template is only ever cut at its placeholders. It is never evaluated or given to `str.format`.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from sigguard.errors import ConfigError, Refused, printable
from sigguard.messages.http import LOWER_CASE_HEADER_NAME, Request
from sigguard.schemes.wire import checked_origin

_PLACEHOLDER = re.compile(r"\{([^{}]*)\}")
_IN_HEADER = {"timestamp": r"(?P<timestamp>[0-9]{1,15})", "signature": r"(?P<signature>.+)"}
_MAX_ITEMS = 64
_OF_REQUEST: dict[str, Callable[[Request], str]] = {
    "method": lambda request: request.method.upper(),
    "path": lambda request: request.path,
    "query": lambda request: request.query,
    "url": lambda request: checked_origin(request.origin) + request.target,
}


def header_name(text: str) -> str:
    """Return a header's name in lower case, or raise `ConfigError`."""
    if not (text.isascii() and LOWER_CASE_HEADER_NAME.fullmatch(text.lower())):
        raise ConfigError("give only the header's name, such as Acme-Signature.")
    return text.lower()


class HeaderFormat:
    """The form of a signature header. With `,` or `;` it is a list of items in any order."""

    def __init__(self, template: str) -> None:
        self.template = template
        literals, names = _cut(template)
        if sorted(names) not in (["signature"], ["signature", "timestamp"]):
            raise ConfigError(
                "it must hold {signature} once, and may hold {timestamp} once. It takes no other "
                "placeholder."
            )
        if not (template.isascii() and template.isprintable()) or not all(literals[1:-1]):
            raise ConfigError("use printable ASCII, and put something between the placeholders.")
        self.has_time = "timestamp" in names
        self._prefix = literals[0]
        separators = "".join(mark for mark in ",;" if mark in template)
        self._separator = re.compile(f"[{separators}]") if separators else None
        # An item with no name of its own fits anything, so the narrower time is tried first.
        items = sorted(self._items(template), key=lambda item: "{timestamp}" not in item)
        self._patterns = [_pattern(item) for item in items if "{" in item]

    def resembles(self, value: str) -> bool:
        """Whether a header starts as this format does, or has all of its items in another order."""
        items = self._items(value)
        return value.startswith(self._prefix) or all(
            any(map(pattern.fullmatch, items)) for pattern in self._patterns
        )

    def read(self, value: str) -> tuple[list[str], list[str]]:
        """Return every time and every signature in a header, as they are written."""
        found: dict[str, list[str]] = {"timestamp": [], "signature": []}
        items = self._items(value)
        if len(items) > _MAX_ITEMS:
            raise Refused("malformed", f"Send at most {_MAX_ITEMS} items in the signature header.")
        for item in items:
            if match := next(filter(None, (each.fullmatch(item) for each in self._patterns)), None):
                for name, text in match.groupdict().items():
                    found[name].append(text)
        return found["timestamp"], found["signature"]

    def write(self, values: Mapping[str, str]) -> str:
        """Return the header for this `timestamp` and `signature`."""
        return _PLACEHOLDER.sub(lambda match: values[match[1]], self.template)

    def _items(self, text: str) -> list[str]:
        items = self._separator.split(text, _MAX_ITEMS) if self._separator else [text]
        return [item.strip(" \t") for item in items]


@dataclass(frozen=True)
class TextTemplate:
    """The signed text: `names` are the placeholders, and each stands between two `literals`."""

    literals: tuple[bytes, ...]
    names: tuple[str, ...]

    @classmethod
    def parse(cls, template: str, time_header: str | None) -> "TextTemplate":
        """A placeholder for `time_header` is another way to write `{timestamp}`."""
        literals, written = _cut(template)
        names = [_text_placeholder(name) for name in written]
        names = ["timestamp" if time_header and n == f"header:{time_header}" else n for n in names]
        if names.count("body") != 1:
            raise ConfigError("it must hold {body} once, or anybody could change the body.")
        return cls(tuple(text.encode() for text in literals), tuple(names))

    @property
    def covers_query(self) -> bool:
        return "query" in self.names or "url" in self.names

    def render(self, request: Request, timestamp: str) -> tuple[bytes, bytes]:
        """Return the text in two parts. A body at its end is the second, and is not copied."""
        pieces = [self.literals[0]]
        for name, literal in zip(self.names, self.literals[1:], strict=True):
            pieces += [_value(name, request, timestamp), literal]
        if self.names[-1] == "body" and not self.literals[-1]:
            return b"".join(pieces[:-2]), request.body
        return b"".join(pieces), b""


def _cut(template: str) -> tuple[list[str], list[str]]:
    pieces = _PLACEHOLDER.split(template)
    literals, names = pieces[::2], pieces[1::2]
    if any("{" in text or "}" in text for text in literals):
        raise ConfigError("a brace is left over. Use braces only around a placeholder.")
    return literals, names


def _pattern(item: str) -> re.Pattern[str]:
    literals, names = _cut(item)
    groups = [*(_IN_HEADER[name] for name in names), ""]
    return re.compile("".join(re.escape(a) + b for a, b in zip(literals, groups, strict=True)))


def _text_placeholder(name: str) -> str:
    if name.startswith("header:"):
        return "header:" + header_name(name.removeprefix("header:"))
    if name not in ("body", "timestamp", *_OF_REQUEST):
        raise ConfigError(
            f"{{{printable(name, 40)}}} is not a placeholder. Use {{body}}, {{timestamp}}, "
            "{method}, {path}, {query}, {url} or {header:Name}."
        )
    return name


def _value(name: str, request: Request, timestamp: str) -> bytes:
    if name == "body":
        return request.body
    if name == "timestamp":
        return timestamp.encode()
    if name in _OF_REQUEST:
        return _OF_REQUEST[name](request).encode("latin-1")
    return request.header(name.removeprefix("header:")).encode("latin-1")
