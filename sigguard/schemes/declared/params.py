"""The `params` table: how `{params}` is written from a request's sorted parameters."""

from collections.abc import Mapping
from typing import Any

from sigguard._util import validators
from sigguard.errors import ConfigError, Refused, printable
from sigguard.messages.limits import check_text_size
from sigguard.schemes.declared.placeholders import cut, filtered, split_filters

_DEFAULTS = {"pair": "{name}={value}", "join": "&", "skip": (), "sign_empty": False, "xml": False}


class ParamsTable:
    """`pair`, `join`, `skip`, `sign_empty` and `xml`, with their defaults filled in."""

    def __init__(self, table: object = _DEFAULTS) -> None:
        given = _with_defaults(table)
        with validators.error_context("pair"):
            self.pair = validators.text(given["pair"])
            self._read_pair()
        if not isinstance(given["join"], str):
            raise ConfigError('join: this must be text, such as "&" or "".')
        self.join: str = given["join"]
        with validators.error_context("skip"):
            self.skip = frozenset(validators.text_list(given["skip"]))
        with validators.error_context("sign_empty"):
            self.sign_empty = validators.boolean(given["sign_empty"])
        with validators.error_context("xml"):
            self.xml = validators.boolean(given["xml"])
        # All that stands between one value and the next name.
        self._glue = self._after + self.join.encode() + self._before

    def _read_pair(self) -> None:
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
        pairs = {}
        size = 0
        for name, text in values.items():
            written = filtered(name.encode(), self._name_filters, limit)
            value = filtered(text.encode(), self._value_filters, limit)
            if written in pairs:
                raise Refused("malformed", "The parameter {} is given twice. Send it once.", name)
            if (forbidden and forbidden in value) or not (
                ambiguous or self._has_one_reading(written, value)
            ):
                raise Refused(
                    "malformed", "The parameter {} could be read as two. Encode its value.", name
                )
            size += len(written) + len(value)
            check_text_size(size, limit)
            pairs[written] = written + self._between + value if self._has_name else value
        if not pairs:
            return b""
        return self._before + self._glue.join([pairs[n] for n in sorted(pairs)]) + self._after

    def _has_one_reading(self, name: bytes, value: bytes) -> bool:
        if self._glue in name or self._between in name:
            return False
        _, glue, rest = value.partition(self._glue)
        return not (glue and (self._between in rest or self._between in glue))


def _with_defaults(table: object) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise ConfigError('this must be a table, such as { join = "&", skip = ["sign_type"] }.')
    for name in table:
        if name not in _DEFAULTS:
            raise ConfigError(
                f"{printable(str(name), 40)} is not one of its fields. Use {', '.join(_DEFAULTS)}."
            )
    return {**_DEFAULTS, **table}
