"""`signed_text`: the template of the text that a sender signs."""

import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from sigguard.errors import ConfigError, Refused, printable
from sigguard.messages.http import Request
from sigguard.schemes.declared.header_format import STAMPS
from sigguard.schemes.declared.placeholders import cut, filtered, split_filters
from sigguard.schemes.declared.sources import Source, parse_source
from sigguard.schemes.wire import checked_origin

_OF_REQUEST: dict[str, Callable[[Request], str]] = {
    "method": lambda request: request.method.upper(),
    "path": lambda request: request.path,
    "query": lambda request: request.query,
    "target": lambda request: request.target,
    "url": lambda request: checked_origin(request.origin) + request.target,
}
_PLAIN_NAMES = ("body", "params", "secret", *STAMPS, *_OF_REQUEST)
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


@dataclass(frozen=True)
class TextTemplate:
    """The signed text: `start`, and then each placeholder with its literal."""

    start: bytes
    placeholders: tuple[Placeholder, ...]
    names: tuple[str, ...]
    ends_in_body: bool

    @classmethod
    def parse(cls, template: str, stamps: Mapping[str, Source]) -> "TextTemplate":
        """A placeholder for a stamp's source is another way to write that stamp."""
        literals, written = cut(template)
        aliases = {source: name for name, source in stamps.items()}
        placeholders = tuple(
            _placeholder(each, literal, aliases)
            for each, literal in zip(written, literals[1:], strict=True)
        )
        names = tuple(each.name for each in placeholders)
        ends_in_body = template.endswith("{body}")
        return cls(literals[0].encode(), placeholders, names, ends_in_body)

    @cached_property
    def has_secret(self) -> bool:
        return "secret" in self.names

    @cached_property
    def covers_query(self) -> bool:
        return not {"query", "target", "url"}.isdisjoint(self.names)

    @cached_property
    def _frame(self) -> list[bytes]:
        """The literals, with a gap for each value."""
        return [self.start, *(part for each in self.placeholders for part in (b"", each.literal))]

    def fill(self, request: Request, named: Mapping[str, bytes]) -> list[bytes]:
        """Return each placeholder's value. `{secret}` stays as it is written.

        `named` has the values that the request does not hold as they stand. Absent ones are empty.
        """
        values = []
        for written, name, source, filters, _ in self.placeholders:
            if name in named:
                value = named[name]
            elif name == "body":
                value = request.body
            elif name == "secret":
                values.append(written.encode())
                continue
            elif name in _OF_REQUEST:
                value = _OF_REQUEST[name](request).encode("latin-1")
            elif source and source.is_header:
                value = request.header(source.name).encode("latin-1")
            else:
                value = b""
            values.append(filtered(value, filters, request.max_text) if filters else value)
        return values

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
        if self.ends_in_body:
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
