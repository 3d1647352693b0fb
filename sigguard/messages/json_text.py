"""JSON whose numbers keep the text they were written in, since that text is what gets signed.

RFC 8259 leaves open what a repeated name means (section 4), and half a surrogate pair (section
8.2). Parsers differ on both, so a request with either is refused.
"""

import json
import re
from collections.abc import Mapping
from itertools import accumulate
from typing import NoReturn, TypeAlias

from sigguard.errors import Refused
from sigguard.messages.limits import (
    DEFAULT_MAX_BODY,
    JSON_ARRAYS,
    JSON_MEMBERS_IN_A_ROW,
    JSON_VALUES,
    MAX_JSON_DEPTH,
    check_count,
)


class Number(str):
    """A JSON number, as written."""

    __slots__ = ()


Json: TypeAlias = "str | bool | list[Json] | dict[str, Json] | None"

_SURROGATE_ESCAPE = re.compile(r"\\u[dD][89a-fA-F]")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{},:"'))
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")  # one level down or up, as signed bytes
# One call into C holds the GIL, and with it an event loop, until it returns.
_SLICE = 65536
# A small body holds so many of these that freeing one object for each would stall an event loop.
_SHORT_NUMBERS = {str(number): Number(number) for number in range(-99, 1000)}


def parse_json(body: bytes, max_body: int = DEFAULT_MAX_BODY) -> Json:
    """Parse a request's JSON, refusing what parsers disagree on and what is too costly."""
    _check_size(body, max_body)
    try:
        text = body.decode().removeprefix("\ufeff")
        document: Json = _STRICT.decode(text)
        if "\\" in text and _SURROGATE_ESCAPE.search(text):
            json.dumps(document, ensure_ascii=False).encode()  # fails on half a surrogate pair
    except UnicodeError:
        raise Refused("malformed", "The JSON body is not valid UTF-8. Send it so.") from None
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise Refused("malformed", f"The body is not valid JSON. Fix it at {where}.") from None
    return document


def parse_object(body: bytes) -> dict[str, Json] | None:
    """Parse a response, with no limits. Return None unless it is a JSON object."""
    try:
        document = _LENIENT.decode(body.decode("utf-8-sig"))
        if body.count(b"[") + body.count(b"{") > MAX_JSON_DEPTH:
            write_json(document)  # the parser goes deeper than the writer can
    except (ValueError, RecursionError):
        return None
    return document if isinstance(document, dict) else None


def write_json(value: Json) -> str:
    """Write compact JSON, with each number as it was read."""
    if isinstance(value, Number):
        return value
    if isinstance(value, list):
        return "[" + ",".join(map(write_json, value)) + "]"
    if isinstance(value, dict):
        members = (f"{write_json(name)}:{write_json(each)}" for name, each in value.items())
        return "{" + ",".join(members) + "}"
    return _WRITER.encode(value)


def scalar_text(value: Json) -> str | None:
    """Return a string, number or boolean as text, and None for anything else."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "true" if value else "false"
    return None


def required_string(members: Mapping[str, Json], name: str) -> str:
    """Return a member that must be a JSON string, or refuse the request. A `Number` is none."""
    value = members.get(name)
    if type(value) is not str:
        raise Refused("malformed", f"{name} is missing, or is not a string. Send it as one.")
    return value


def _check_size(body: bytes, max_body: int) -> None:
    """Refuse JSON that is too deep or has too many values, before anything is built from it.

    Each slice is cut down to its quotes and punctuation. Every second piece between quotes is then
    outside the strings, and its brackets and commas can be counted without a loop in Python.
    """
    if len(body) < _SLICE and body.count(b"[") + body.count(b"{") <= MAX_JSON_DEPTH:
        return
    unescaped = body.replace(b"\\\\", b"").replace(b'\\"', b"")
    values = arrays = members = depth = quotes = 0
    for start in range(0, len(unescaped), _SLICE):
        pieces = unescaped[start : start + _SLICE].translate(None, _NOT_STRUCTURE).split(b'"')
        outside_strings = b"".join(pieces[quotes % 2 :: 2])
        quotes += len(pieces) - 1
        values += len(outside_strings.translate(None, b"]}:"))
        # A value brings at most two strings: its name and itself.
        check_count(max(values, quotes // 4), max_body, JSON_VALUES, "JSON values")
        arrays += outside_strings.count(b"[")
        check_count(arrays, max_body, JSON_ARRAYS, "JSON arrays")
        # The members between one end of an object and the next, counted by their colons.
        rows = [*map(len, outside_strings.translate(None, b"[]{,").split(b"}"))]
        check_count(members + rows[0], max_body, JSON_MEMBERS_IN_A_ROW, "members of a JSON object")
        members = rows[-1] if len(rows) > 1 else members + rows[0]
        steps = memoryview(outside_strings.translate(_STEPS, b",:")).cast("b")
        depths = list(accumulate(steps, initial=depth))
        if max(depths) > MAX_JSON_DEPTH:
            raise Refused("too_large", f"Nest JSON at most {MAX_JSON_DEPTH} deep.")
        depth = depths[-1]
        if depth < 0:
            return  # the parser stops here too


def _unique_members(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    """Build an object, and refuse one that repeats a name."""
    members = dict(pairs)
    if len(members) < len(pairs):
        seen = set()
        for name, _ in pairs:
            if name in seen:
                raise Refused("malformed", "The JSON name {} is repeated. Send it once.", name)
            seen.add(name)
    return members


def _number(written: str) -> Number:
    """Wrap a number's text.

    A call into Python lets other threads run, which a call of the class itself does not.
    """
    return _SHORT_NUMBERS.get(written) or Number(written)


def _refuse_constant(name: str) -> NoReturn:
    """Refuse `NaN` and `Infinity`, which Python's parser takes but JSON lacks."""
    raise Refused("malformed", f"{name} is not JSON. Send a finite number or a string.")


_STRICT = json.JSONDecoder(
    object_pairs_hook=_unique_members,
    parse_int=_number,
    parse_float=_number,
    parse_constant=_refuse_constant,
)
_LENIENT = json.JSONDecoder(parse_int=Number, parse_float=Number, parse_constant=Number)
_WRITER = json.JSONEncoder(ensure_ascii=False)
