"""PHP's `urlencode(http_build_query(...))`, for the `php` dialect of `yo`.

It writes nested values as `a[b][0]=...`. A long name over many values makes the text grow with the
square of the body, so the work is counted as it is done.
"""

import math
from collections.abc import Mapping

from sigguard.errors import Refused
from sigguard.messages.http import Pair, Request
from sigguard.messages.json_text import Json, Number
from sigguard.messages.limits import FLATTENED_VALUES, check_count, check_text_size
from sigguard.messages.percent import Encoding

ENCODING = Encoding("-._", space="%2B", twice=True)
# Flattening repeats a name for each value under it. Real requests grow by far less than this.
_FREE_GROWTH = 2**20
_MOST_GROWTH = 64
# A float with an exponent or with many digits takes several times as long to write as others.
_SLOW_NUMBERS = 20_000
_FEW_DIGITS = 12


def flatten(values: Mapping[str, Json], request: Request) -> tuple[list[Pair], set[str]]:
    """Return the sorted, flattened pairs, and the names under which something vanished."""
    flat = _Flattened(request)
    vanished = set()
    for name in sorted(values, key=lambda name: name.partition("[")[0]):
        if not flat.add(name, values[name]):
            vanished.add(name)
    return flat.pairs, vanished


class _Flattened:
    """The pairs so far. Each limit is checked before the work that it bounds."""

    def __init__(self, request: Request) -> None:
        sent = len(request.body) + len(request.query)
        self._size_limit = min(request.max_text, _FREE_GROWTH + _MOST_GROWTH * sent)
        self._max_body = request.max_body
        self._count = 0
        self._size = 0
        self._slow_numbers = 0
        self.pairs: list[Pair] = []

    def add(self, path: str, value: Json) -> bool:
        """Add a value's pairs, and return whether all of it was written.

        PHP leaves out nulls and empty arrays, so those are not signed.
        """
        if isinstance(value, str):
            self.pairs.append((path, self._number(value) if isinstance(value, Number) else value))
        elif isinstance(value, bool):
            self.pairs.append((path, "1" if value else "0"))
        else:
            return bool(value) and self._add_members(path, value or [])
        return True

    def _add_members(self, path: str, value: list[Json] | dict[str, Json]) -> bool:
        """Add the members of an array or object, and return whether all were written."""
        members = value.items() if isinstance(value, dict) else enumerate(value)
        kept = {step: each for step, each in members if each or isinstance(each, str | bool)}
        self._count += len(kept)
        self._size += len(kept) * ENCODING.size(path)
        check_count(self._count, self._max_body, FLATTENED_VALUES, "nested values")
        check_text_size(self._size, self._size_limit)
        are_whole = [self.add(f"{path}[{step}]", each) for step, each in kept.items()]
        return len(kept) == len(value) and all(are_whole)

    def _number(self, written: str) -> str:
        """Return a JSON number as PHP writes it after `json_decode`."""
        if "e" not in written and "E" not in written:
            if "." not in written:
                return written
            # A float keeps so few digits exactly, and PHP writes them with no exponent.
            if len(written) <= _FEW_DIGITS and not written.startswith(("0.0000", "-0.0000")):
                return written.rstrip("0").removesuffix(".")
        self._slow_numbers += 1
        check_count(self._slow_numbers, self._max_body, _SLOW_NUMBERS, "long numbers")
        return _float_text(float(written))


def _float_text(value: float) -> str:
    """Write a float as PHP does: in its shortest form, with an exponent as in `1.0E+25`."""
    if math.isinf(value):
        raise Refused("malformed", "A number is too large for a float. Send it as a string.")
    if value == 0 or 1e-4 <= abs(value) < 1e15:
        return repr(value).removesuffix(".0")
    # Python writes an exponent only from 1e16 on.
    mantissa, _, exponent = repr(abs(value)).partition("e")
    digits = mantissa.replace(".", "").rstrip("0")
    sign = "-" if value < 0 else ""
    return f"{sign}{digits[0]}.{digits[1:] or 0}E{int(exponent or 15):+d}"
