"""The fields of a declaration, checked one by one and then together."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from sigguard._util import validators
from sigguard.errors import ConfigError, printable
from sigguard.keys.algorithms import ALGORITHMS
from sigguard.schemes.declared.templates import HeaderFormat, TextTemplate, header_name

_DEFAULT_WINDOW = 300
# An index or a second source would otherwise be taken for part of a name that is never found.
_JSON_NAME = re.compile(r"[^\s,\[\]]+")


class IdSource(NamedTuple):
    """Where an event's id may be: under nested JSON names, or else in a header."""

    json_path: tuple[str, ...] = ()
    header: str = ""


@dataclass(frozen=True)
class Declaration:
    """What a `[schemes.<name>]` table says."""

    signature_headers: tuple[str, ...]
    signature_format: HeaderFormat
    signature_encoding: str
    signed_text: TextTemplate
    event_ids: tuple[IdSource, ...]
    timestamp_header: str | None
    timestamp_unit: str
    window: int | None  # None where no time is signed
    algorithm: str

    def signs_header(self, name: str) -> bool:
        return f"header:{name}" in self.signed_text.names


def read_declaration(table: Mapping[str, object]) -> Declaration:
    """Raise `ConfigError`, with the field's name first, for any mistake."""
    given: dict[str, Any] = {}
    for name, value in table.items():
        if name not in _CHECKS:
            raise ConfigError(
                f"{printable(name, 40)} is not a field of a scheme. "
                f"Did you mean {validators.nearest(name, _CHECKS)}?"
            )
        with validators.error_context(name):
            given[name] = _CHECKS[name](value)
    for name in ("signature_header", "signature_encoding", "signed_text"):
        if name not in given:
            raise ConfigError(f"{name} is missing. Add it.")
    header_format = given.get("signature_format") or HeaderFormat("{signature}")
    time_header = given.get("timestamp_header")
    with validators.error_context("signed_text"):
        text = TextTemplate.parse(given["signed_text"], time_header)
        if any(f"header:{name}" in text.names for name in given["signature_header"]):
            raise ConfigError("the signature cannot cover its own header. Leave that out.")
    has_time = _check_time(given, header_format, text)
    return Declaration(
        signature_headers=given["signature_header"],
        signature_format=header_format,
        signature_encoding=given["signature_encoding"],
        signed_text=text,
        event_ids=given.get("event_id", ()),
        timestamp_header=time_header,
        timestamp_unit=given.get("timestamp_unit", "s"),
        window=given.get("window", _DEFAULT_WINDOW) if has_time else None,
        algorithm=given.get("algorithm", "hmac-sha256"),
    )


def _check_time(given: Mapping[str, Any], header: HeaderFormat, text: TextTemplate) -> bool:
    """Return whether there is a time. It must be read from one place, and be signed."""
    time_header, is_signed = given.get("timestamp_header"), "timestamp" in text.names
    if time_header and header.has_time:
        raise ConfigError("timestamp_header: signature_format already has the time. Keep one.")
    if time_header in given["signature_header"]:
        raise ConfigError(
            "timestamp_header: this is the signature's header. Put {timestamp} in "
            "signature_format instead."
        )
    if time_header or header.has_time:
        if not is_signed:
            source = "timestamp_header" if time_header else "signature_format"
            raise ConfigError(
                f"signed_text: it lacks {{timestamp}}, so anybody could change the time that "
                f"{source} reads. Add it, or read no time."
            )
        return True
    for name in ("window", "timestamp_unit", *(["signed_text"] if is_signed else [])):
        if name in given:
            raise ConfigError(
                f"{name}: this needs a time, and none is read. Set timestamp_header, or put "
                "{timestamp} in signature_format."
            )
    return False


def _one_or_more(value: object) -> tuple[str, ...]:
    items = (value,) if isinstance(value, str) else validators.text_list(value)
    if not items:
        raise ConfigError("this list is empty. Give at least one item.")
    return items


def _id_source(text: str) -> IdSource:
    kind, _, rest = text.partition(":")
    path = tuple(rest.split("."))
    if kind == "header":
        return IdSource(header=header_name(rest))
    if kind != "json" or path[0] == "$" or not all(map(_JSON_NAME.fullmatch, path)):
        raise ConfigError('write "json:id", "json:data.id", "header:Name", or a list of those.')
    return IdSource(json_path=path)


_CHECKS: dict[str, Callable[[object], object]] = {
    "signature_header": lambda value: tuple(map(header_name, _one_or_more(value))),
    "signature_format": lambda value: HeaderFormat(validators.text(value)),
    "signature_encoding": partial(validators.choice, allowed=("hex", "base64")),
    "signed_text": validators.text,
    "event_id": lambda value: tuple(map(_id_source, _one_or_more(value))),
    "timestamp_header": lambda value: header_name(validators.text(value)),
    "timestamp_unit": partial(validators.choice, allowed=("s", "ms")),
    "window": validators.whole_number,
    "algorithm": partial(
        validators.choice, allowed=[n for n in ALGORITHMS if n.startswith("hmac")]
    ),
}
