"""A variant of the signed text, and the findings that say how it differs from ours.

A variant is the text in parts, so that it can be built with a mistake. It never holds the secret,
but may have places for it, which are filled only to test a signature.
"""

import re
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from sigguard.messages.http import Pair
from sigguard.messages.percent import Encoding
from sigguard.schemes.declared.templates import filtered

# Filters that no declaration has, and that a mistaken signer applies.
_WRONG_FILTERS: dict[str, Callable[[bytes], bytes]] = {
    "upper": bytes.upper,
    "lower escapes": lambda text: re.sub(rb"%[0-9A-F]{2}", lambda match: match[0].lower(), text),
}

BODY = "body"
PARAMETERS = "parameters"
SECRET = "secret"  # noqa: S105
MASK = b"{secret}"
URLENCODE = Encoding("-._", space="+")  # as PHP's function of that name, and our filter

Filters = tuple[str, ...]


@dataclass(frozen=True)
class Finding:
    """A cause's name, and a sentence for the partner, or for the operator if `is_ours`."""

    cause: str
    sentence: str
    is_ours: bool = False
    to_operator: str = ""  # the same for the operator, where the sender cannot be asked to change


Findings = tuple[Finding, ...]


class Part(NamedTuple):
    """One value of the text. The texts of `PARAMETERS` and `SECRET` are filled in at the end."""

    name: str
    text: bytes = b""
    before: bytes = b""  # what separates it from the part before
    filters: Filters = ()


@dataclass(frozen=True, repr=False)
class Variant:
    """The parts of a text, and how the part named `PARAMETERS` is written from `pairs`."""

    parts: tuple[Part, ...]
    end: bytes = b""  # after the last part
    text_filters: Filters = ()
    pairs: tuple[Pair, ...] = ()  # in the order signed
    sent_order: tuple[Pair, ...] = ()
    spare: tuple[Pair, ...] = ()  # sent, but not to be signed
    signature_name: str = "sign"  # of the parameter that holds the signature, if one does
    name_encoding: Encoding | None = None
    value_encoding: Encoding | None = None
    # Each of these two has "urlencode" where the variant's own encoding is applied.
    name_filters: Filters | None = ("urlencode",)  # None where a pair is only its value
    value_filters: Filters = ("urlencode",)
    pair_start: bytes = b""
    equals: bytes = b"="
    pair_end: bytes = b""
    joiner: bytes = b"&"
    ending: bytes = b""  # after the last pair
    charset: str = "utf-8"
    # What only a mistake does with the secret: write it around the text, or as a parameter.
    frame: bytes = b"..."
    secret_name: str = ""
    # A user's scheme builds its text around the secret. That comes first, and has no parts.
    build: Callable[[bytes], bytes] | None = None
    # A hash's name and value, where the variant is the content behind a digest that was signed.
    digest: tuple[str, bytes] | None = None
    mistakes: Sequence[Callable[["Variant"], Iterable[tuple[Finding, "Variant"]]]] = ()
    findings: Findings = ()  # the mistakes made so far

    @property
    def has_secret(self) -> bool:
        """Whether the text has a place for the secret."""
        return bool(self.named(SECRET) or MASK in self.frame or self.secret_name or self.build)

    def named(self, *names: str) -> list[Part]:
        """Return the parts that have one of these names."""
        return [part for part in self.parts if part.name in names]

    def edited(self, part: Part, **fields: Any) -> "Variant":
        """Return the variant with these fields of one part changed."""
        parts = (each._replace(**fields) if each is part else each for each in self.parts)
        return replace(self, parts=tuple(parts))

    def without(self, *dropped: Part) -> "Variant":
        """Return the variant less these parts, each with one separator."""
        parts = [part for part in self.parts if part not in dropped]
        if parts and self.parts[0] in dropped:
            parts[0] = parts[0]._replace(before=b"")
        return replace(self, parts=tuple(parts))

    def render(self, secret: bytes = MASK) -> bytes:
        """Put the text together. With no secret given, it has `{secret}` in that place."""
        filled = {SECRET: secret, PARAMETERS: self._params(secret)}
        texts = (p.before + apply(filled.get(p.name, p.text), p.filters) for p in self.parts)
        start = self.build(secret) if self.build else b""
        head, tail = (each.replace(MASK, secret) for each in self.frame.split(b"..."))
        return apply(head + start + b"".join(texts) + self.end + tail, self.text_filters)

    def _params(self, secret: bytes) -> bytes:
        pairs = [(name, text.encode(self.charset, errors="replace")) for name, text in self.pairs]
        if self.secret_name:
            place = sum(name < self.secret_name for name, _ in pairs)
            pairs.insert(place, (self.secret_name, secret))
        return self.joiner.join(self._pair(name, value) for name, value in pairs) + self.ending

    def _pair(self, name: str, value: bytes) -> bytes:
        text = apply(value, self.value_filters, self.value_encoding)
        if self.name_filters is not None:
            written = name.encode(self.charset, errors="replace")
            text = apply(written, self.name_filters, self.name_encoding) + self.equals + text
        return self.pair_start + text + self.pair_end


def apply(text: bytes, filters: Filters, encoding: Encoding | None = URLENCODE) -> bytes:
    """Apply the filters in order. `encoding` is what "urlencode" stands for."""
    for name in filters:
        if name == "urlencode":
            text = encoding.encode(text) if encoding else text
        elif name in _WRONG_FILTERS:
            text = _WRONG_FILTERS[name](text)
        else:
            text = filtered(text, [name], sys.maxsize)
    return text
