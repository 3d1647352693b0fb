"""The templates of the text that a sender signs, and the sources of the values in them.

A template is only ever cut at its placeholders. It is never evaluated or given to `str.format`.
"""

import hashlib
import re
import sys
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import repeat
from typing import Any, NamedTuple, TypeAlias

from sigguard._util import validators
from sigguard.errors import ConfigError, Refused, printable
from sigguard.messages.http import LOWER_CASE_HEADER_NAME, Request
from sigguard.messages.limits import check_text_size
from sigguard.messages.percent import Encoding
from sigguard.schemes.wire import checked_origin

# What a request says of itself beside its signature.
STAMPS = ("timestamp", "nonce", "key_id")
PLACEHOLDER = re.compile(r"\{([^{}]*)\}")

# Each takes a value, and the most bytes that it may grow to.
_FILTERS: dict[str, Callable[[bytes, int], bytes]] = {
    "lower": lambda value, _: value.lower(),
    "sha256": lambda value, _: hashlib.sha256(value).hexdigest().encode(),
    "urlencode": Encoding("-._", space="+").encode,  # as PHP's
}


def cut(template: str) -> tuple[list[str], list[str]]:
    """Return the literal texts, and the placeholders that stand between them."""
    pieces = PLACEHOLDER.split(template)
    literals = pieces[::2]
    if any("{" in text or "}" in text for text in literals):
        raise ConfigError("a brace is left over. Use braces only around a placeholder.")
    return literals, pieces[1::2]


def split_filters(written: str) -> tuple[str, tuple[str, ...]]:
    """Return the name and the filters of a placeholder such as `body|sha256`."""
    name, *filters = written.split("|")
    for each in filters:
        if each not in _FILTERS:
            raise ConfigError(
                f"{printable(each, 40)} is not a filter. Use {', '.join(_FILTERS)}, as in "
                "{body|sha256}."
            )
    return name, tuple(filters)


def filtered(value: bytes, filters: Sequence[str], limit: int) -> bytes:
    """Apply filters from left to right. `limit` is the most bytes that the value may grow to."""
    for name in filters:
        value = _FILTERS[name](value, limit)
    return value


# A *source* is `header:Name`, `param:name` or `json:a.b`.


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


def header_source(value: object) -> Source:
    """Return the source for a header's bare name, or raise `ConfigError`."""
    name = validators.text(value)
    if not (name.isascii() and LOWER_CASE_HEADER_NAME.fullmatch(name.lower())):
        raise ConfigError("give only the header's name, such as Acme-Signature.")
    return Source("header", name.lower())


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


# `signed_text`


OF_REQUEST: dict[str, Callable[[Request], str]] = {
    "method": lambda request: request.method.upper(),
    "path": lambda request: request.path,
    "query": lambda request: request.query,
    "target": lambda request: request.target,
    "url": lambda request: checked_origin(request.origin) + request.target,
}
_PLAIN_NAMES = ("body", "params", "secret", *STAMPS, *OF_REQUEST)
# These must be told from their neighbours by the literal text between them.
_DELIMITED = ("nonce", "key_id", "target", "params", "param", "json")


class Placeholder(NamedTuple):
    """One placeholder, and the literal text that ends it."""

    written: str  # with its braces and filters
    name: str  # such as "body" or "param:amount"
    source: Source | None
    filters: tuple[str, ...]
    literal: bytes

    @property
    def needs_delimiter(self) -> bool:
        return self.name.partition(":")[0] in _DELIMITED


class TextTemplate:
    """The signed text: `start`, and then each placeholder with its literal."""

    def __init__(self, template: str, stamps: Mapping[str, Source]) -> None:
        """A placeholder for a stamp's source is another way to write that stamp."""
        literals, written = cut(template)
        aliases = {source: name for name, source in stamps.items()}
        self.start = literals[0].encode()
        self.placeholders = tuple(map(_placeholder, written, literals[1:], repeat(aliases)))
        self.names = tuple(each.name for each in self.placeholders)
        self.covers_query = not {"query", "target", "url"}.isdisjoint(self.names)
        self._ends_in_body = template.endswith("{body}")
        # The literals, with a gap for each value.
        self._frame = [part for each in literals for part in (each.encode(), b"")][:-1]

    def check_one_reading(
        self, values: Sequence[bytes], fixed: Collection[str], join: bytes
    ) -> None:
        """Refuse a value that could give some of itself to a neighbour, or has taken some.

        `fixed` are the placeholders whose values do not come from the request, and `join` stands
        between the pairs of `{params}`.
        """
        before = b""
        # After a value that may hold anything, the text can only be cut from the right.
        is_cut_from_right = False
        for position, (each, value) in enumerate(zip(self.placeholders, values, strict=True)):
            is_hashed = "sha256" in each.filters
            if not is_hashed and self._may_hold_anything(position, join):
                is_cut_from_right = True
            elif each.needs_delimiter and not (is_hashed or each.name in fixed):
                ends_early = each.literal and each.literal in value + each.literal[:-1]
                # Where `{params}` starts is plain from its first pair.
                has_start = is_cut_from_right and before and each.name != "params"
                if ends_early or (has_start and before in before[1:] + value):
                    raise Refused(
                        "malformed",
                        f"The value for {each.written} holds the text next to it, so the signed "
                        "text could be read in two ways. Leave that out of the value.",
                    )
            before = each.literal

    def _may_hold_anything(self, position: int, join: bytes) -> bool:
        """Whether a placeholder's value may hold the text that ends it.

        So may `{params}` in `{params}&{secret}`, if all that follows can be told from the right.
        """
        each = self.placeholders[position]
        if each.name != "params":
            return each.name in ("body", "query")
        rest = self.names[position + 1 :]
        return each.literal == join and {*STAMPS, "secret"}.issuperset(rest)

    def join(self, values: Sequence[bytes]) -> tuple[bytes, bytes]:
        """Return the text in two parts. A body at its end is the second, and is not copied."""
        pieces = self._frame.copy()
        pieces[1::2] = values
        if self._ends_in_body:
            return b"".join(pieces[:-2]), values[-1]
        return b"".join(pieces), b""

    def join_with_secret(self, values: Sequence[bytes], secret: bytes) -> tuple[bytes, bytes]:
        """Return the text that is really signed. It must never be shown or stored."""
        return self.join(
            [
                filtered(secret, each.filters, sys.maxsize) if each.name == "secret" else value
                for each, value in zip(self.placeholders, values, strict=True)
            ]
        )


def _placeholder(written: str, literal: str, aliases: Mapping[Source, str]) -> Placeholder:
    name, filters = split_filters(written)
    source = None
    if name.startswith(("header:", "param:", "json:")):
        source = parse_source(name)
        name = str(source)
    elif name not in _PLAIN_NAMES:
        known = ", ".join(f"{{{each}}}" for each in _PLAIN_NAMES)
        raise ConfigError(
            f"{{{printable(name, 40)}}} is not a placeholder. Use {known}, {{header:Name}}, "
            "{param:name} or {json:a.b}."
        )
    if source and source in aliases:
        name = aliases[source]
        source = None
    return Placeholder(f"{{{written}}}", name, source, filters, literal.encode())


# How `{params}` is written from the sorted parameters


class ParamsTable:
    """`pair`, `join`, `skip`, `sign_empty` and `xml`, with their defaults filled in."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.pair: str = given.get("pair", "{name}={value}")
        self.join: str = given.get("join", "&")
        self.skip = frozenset(given.get("skip", ()))
        self.sign_empty: bool = given.get("sign_empty", False)
        self.xml: bool = given.get("xml", False)
        literals, written = cut(self.pair)
        filters = dict(map(split_filters, written))
        if len(filters) < len(written) or list(filters) not in (["name", "value"], ["value"]):
            raise ConfigError('write {name} and then {value}, as in "{name}={value|urlencode}".')
        self._has_name = "name" in filters
        self._name_filters = filters.get("name", ())
        self._value_filters = filters["value"]
        self._before = literals[0].encode()
        self._between = literals[1].encode() if self._has_name else b""
        self._after = literals[-1].encode()
        # All that stands between one value and the next name.
        self._glue = self._after + self.join.encode() + self._before

    @property
    def has_separators(self) -> bool:
        """Whether the text shows where each name and each value ends."""
        return bool(self._glue and self._between)

    def start_of_pair(self, name: str) -> bytes:
        """Return what a value would have to hold, to pass for the start of this parameter."""
        written = filtered(name.encode(), self._name_filters, 3 * len(name.encode()))
        return (self._glue or b"&") + written + (self._between or b"=")

    def render(
        self, values: Mapping[str, str], limit: int, *, ambiguous: bool, forbidden: bytes
    ) -> bytes:
        """Write the sorted pairs. No value may hold `forbidden`, even if `ambiguous`."""
        names = _each_filtered(values, self._name_filters, limit)
        texts = _each_filtered(values.values(), self._value_filters, limit)
        all_names = b"".join(names)
        all_texts = b"".join(texts)
        check_text_size(len(all_names) + len(all_texts), limit)
        pairs = dict(zip(names, texts, strict=True))
        # Only where a separator turns up, or a filter has made two names one, is any pair in doubt.
        has_separator = self._between in all_names or (self._glue or b"&") in all_names + all_texts
        if has_separator or len(pairs) < len(names):
            self._check_pairs(zip(values, names, texts, strict=True), ambiguous, forbidden)
        between = self._between
        written = [n + between + pairs[n] if self._has_name else pairs[n] for n in sorted(pairs)]
        return self._before + self._glue.join(written) + self._after if pairs else b""

    def _check_pairs(
        self, pairs: Iterable[tuple[str, bytes, bytes]], ambiguous: bool, forbidden: bytes
    ) -> None:
        """Refuse a repeated name, and a pair that could be two. Each comes with its given name."""
        seen = set()
        for given, name, value in pairs:
            if name in seen:
                raise Refused("malformed", "The parameter {} is given twice. Send it once.", given)
            seen.add(name)
            is_forbidden = forbidden and forbidden in value
            if is_forbidden or not (ambiguous or self._has_one_reading(name, value)):
                raise Refused(
                    "malformed", "The parameter {} could be read as two. Encode its value.", given
                )

    def _has_one_reading(self, name: bytes, value: bytes) -> bool:
        if self._glue in name or self._between in name:
            return False
        _, glue, rest = value.partition(self._glue)
        return not (glue and (self._between in rest or self._between in glue))


def _each_filtered(texts: Iterable[str], filters: Sequence[str], limit: int) -> list[bytes]:
    encoded = map(str.encode, texts)
    return [filtered(each, filters, limit) for each in encoded] if filters else list(encoded)
