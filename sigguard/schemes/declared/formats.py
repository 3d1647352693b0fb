"""How a declared sender writes its signature, and the time, nonce and key id beside it."""

import re
from binascii import unhexlify
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from urllib.parse import quote

from sigguard.errors import ConfigError
from sigguard.keys.algorithms import ALGORITHMS, Ecdsa
from sigguard.messages.percent import percent_decode
from sigguard.schemes.declared.templates import PLACEHOLDER, STAMPS, cut
from sigguard.schemes.wire import (
    ISO_TIME,
    encode_signature,
    from_base64,
)

_DIGITS = r"[0-9]{1,15}"
# What a time looks like inside a signature header, by its unit.
TIME_PATTERNS = {"s": _DIGITS, "ms": _DIGITS, "auto": f"{ISO_TIME}|{_DIGITS}"}
_MAX_ITEMS = 64
_LEADING_WORD = re.compile(r"[^\s,;={}]+ +(?![ =,;])")


class HeaderFormat:
    """The form of a signature header. With `,` or `;` it is a list of items in any order."""

    def __init__(self, template: str, timestamp_unit: str = "s") -> None:
        self.template = template
        literals, names = cut(template)
        self.stamps = tuple(name for name in STAMPS if name in names)
        if sorted(names) != sorted(["signature", *self.stamps]):
            raise ConfigError(
                "it must hold {signature} once, and may hold {timestamp}, {nonce} and {key_id} "
                "once each. It takes no other placeholder."
            )
        if not (template.isascii() and template.isprintable()) or not all(literals[1:-1]):
            raise ConfigError("use printable ASCII, and put something between the placeholders.")
        self._time_pattern = TIME_PATTERNS[timestamp_unit]
        self._prefix = literals[0]
        self._separators = "".join(mark for mark in ",;" if mark in template)
        word = _LEADING_WORD.match(template) if self._separators else None
        self._word = word[0] if word else ""
        if self._is_told_apart_by_order():
            self._separators = ""
        elif not self.stamps and "," not in self._separators:
            self._separators += ","  # between several signatures

    def resembles(self, value: str) -> bool:
        """Whether a header starts as this format does, or has all of its items in another order."""
        if value.startswith(self._prefix):
            return True
        items = self._items(value)
        return self._word in value and all(
            any(map(pattern.fullmatch, items)) for pattern in self._patterns
        )

    def read(self, value: str) -> tuple[list[str], dict[str, str]]:
        """Return every signature, and each stamp, as they are written.

        There are no signatures unless the rest of the header has the right form.
        """
        items = self._items(value)
        if len(items) > _MAX_ITEMS:
            return [], {}
        signatures = []
        stamps = {}
        for item in items:
            for name, text in self._placeholders_in(item).items():
                if name == "signature":
                    signatures.append(text)
                elif name in stamps:
                    return [], {}
                else:
                    stamps[name] = text
        if len(stamps) < len(self.stamps) or self._word not in value:
            return [], {}
        return signatures, stamps

    def write(self, values: Mapping[str, str]) -> str:
        """Return the header for this `signature` and these stamps."""
        return PLACEHOLDER.sub(lambda match: values[match[1]], self.template)

    def _placeholders_in(self, item: str) -> Mapping[str, str]:
        """Return the values in one item, by the first pattern that it fits."""
        for pattern in self._patterns:
            match = pattern.fullmatch(item)
            if match:
                return match.groupdict()
        return {}

    def _items(self, text: str) -> list[str]:
        """Split a header into its items, without their spaces and the leading word."""
        separators = self._separators
        if len(separators) > 1:
            text = text.replace(separators[1], separators[0])
        items = text.split(separators[0], _MAX_ITEMS) if separators else [text]
        return [item.strip(" \t").removeprefix(self._word) for item in items]

    def _is_told_apart_by_order(self) -> bool:
        """Whether two items have no name, and could hold the same text."""
        bare = {"{signature}", "{nonce}", "{key_id}"}.intersection(self._items(self.template))
        return len(bare) > 1

    @cached_property
    def _patterns(self) -> list[re.Pattern[str]]:
        """Compiled at first use, since most built-in senders never get a request."""
        items = [item for item in self._items(self.template) if "{" in item]
        # An item with no name of its own fits anything, so the narrower ones are tried first.
        items.sort(key=lambda item: ("{timestamp}" not in item, item.startswith("{")))
        return [self._pattern(item) for item in items]

    def _pattern(self, item: str) -> re.Pattern[str]:
        literals, names = cut(item)
        expression = re.escape(literals[0])
        for name, literal in zip(names, map(re.escape, literals[1:]), strict=True):
            if name == "timestamp":
                expression += f"(?P<{name}>{self._time_pattern}){literal}"
            elif name == "signature":
                expression += f"(?P<{name}>.{{1,4096}}){literal}"
            elif name == names[-1]:
                expression += f"(?P<{name}>.{{1,256}}){literal}"
            else:
                # It ends at the first such literal. Trying each would multiply the work.
                expression += f"(?>(?P<{name}>.{{1,256}}?){literal})"
        return re.compile(expression)


# `signature_encoding`


def decode_signatures(written: Iterable[str], encoding: str) -> list[bytes]:
    """Return those of the signatures that are in this encoding."""
    if encoding == "base64-percent":
        written = [percent_decode(text.encode()).decode("latin-1") for text in written]
    return list(filter(None, map(_from_hex if encoding == "hex" else from_base64, written)))


def _from_hex(text: str) -> bytes | None:
    try:
        return unhexlify(text)  # Unlike `bytes.fromhex`, it takes no spaces.
    except ValueError:
        return None


def out_of_der(signature: bytes, algorithms: Sequence[str]) -> bytes:
    """Most libraries write an ECDSA signature in DER. Return it as its algorithm takes it."""
    for name in algorithms:
        algorithm = ALGORITHMS[name]
        if isinstance(algorithm, Ecdsa):
            with suppress(ValueError, OverflowError):
                return algorithm.from_der(signature)
    return signature


def write_signature(signature: bytes, encoding: str) -> str:
    if encoding == "hex":
        return signature.hex()
    text = encode_signature(signature)
    return text if encoding == "base64" else quote(text, safe="")
