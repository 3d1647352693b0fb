"""Where a value is in a request: `header:Name`, `param:name` or `json:a.b`."""

import re
from typing import NamedTuple, TypeAlias

from sigguard._util import validators
from sigguard.errors import ConfigError
from sigguard.messages.http import LOWER_CASE_HEADER_NAME, Request

# Nested JSON names. None stands for `[]`, an item of an array.
JsonPath: TypeAlias = tuple[str | None, ...]

# An index or a second source would otherwise be taken for part of a name that is never found.
_JSON_STEP = re.compile(r"([^\s,\[\]]*)((?:\[\])*)")
_PARAMETER_NAME = re.compile(r"[^\s,&=]+")
_WORD = re.compile(r"[A-Za-z0-9]+(?:_[A-Za-z0-9]+)*")
_FORMS = 'write "header:Name", "param:name", "json:data.id" or "json:items[].id".'


class Source(NamedTuple):
    """One place. A header's name is in lower case."""

    kind: str  # "header", "param" or "json"
    name: str
    path: JsonPath = ()

    def __str__(self) -> str:
        return f"{self.kind}:{self.name}"

    @property
    def is_header(self) -> bool:
        return self.kind == "header"

    def may_be_in(self, request: Request) -> bool:
        """A quick look, with no parsing, for the letters of the name in the query or the body."""
        if self.is_header:
            return self.name in request.headers
        words = _WORD.findall(self.name)
        return not words or words[-1] in request.query or words[-1].encode() in request.body


def header_name(text: str) -> str:
    """Return a header's name in lower case, or raise `ConfigError`."""
    if not (text.isascii() and LOWER_CASE_HEADER_NAME.fullmatch(text.lower())):
        raise ConfigError("give only the header's name, such as Acme-Signature.")
    return text.lower()


def header_source(value: object) -> Source:
    """Return the source for a header's bare name."""
    return Source("header", header_name(validators.text(value)))


def parse_source(value: object) -> Source:
    """Return the source that is written so, or raise `ConfigError`."""
    kind, _, name = validators.text(value).partition(":")
    if kind == "header" and name:
        return header_source(name)
    if kind == "param" and _PARAMETER_NAME.fullmatch(name):
        return Source(kind, name)
    if kind == "json":
        return Source(kind, name, _json_path(name))
    raise ConfigError(_FORMS)


def _json_path(text: str) -> JsonPath:
    path: list[str | None] = []
    for step in text.split("."):
        match = _JSON_STEP.fullmatch(step)
        # Only the document itself, if it is an array, has no name.
        if not (match and step) or (path and not match[1]):
            raise ConfigError(_FORMS)
        if match[1]:
            path.append(match[1])
        path += [None] * match[2].count("[")
    if path[0] == "$":
        raise ConfigError(_FORMS)
    return tuple(path)
