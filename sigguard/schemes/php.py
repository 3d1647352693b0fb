"""PHP's `urlencode(http_build_query(...))`, for the `php` dialect of `yo`."""

import math
from collections.abc import Iterator, Mapping
from decimal import Decimal

from sigguard.errors import Refused
from sigguard.messages.http import Pair, Request
from sigguard.messages.json_text import Json, Number
from sigguard.messages.limits import check_count, check_text_size
from sigguard.messages.percent import Encoding

ENCODING = Encoding("-._", space="%2B", twice=True)
# Flattening repeats a name for each value under it. Real requests grow by far less than this.
_FREE_GROWTH, _MOST_GROWTH = 2**20, 64

Leaf = tuple[tuple[str, ...], str | None, int]  # its path, its text, and the path's encoded size


def flatten(values: Mapping[str, Json], request: Request) -> tuple[list[Pair], set[str]]:
    """Return the sorted, flattened pairs, and the names under which something vanished."""
    sent = len(request.body) + len(request.query)
    limit = min(request.max_text, _FREE_GROWTH + _MOST_GROWTH * sent)
    leaves: list[tuple[tuple[str, ...], str]] = []
    vanished = set()
    size = 0
    for name in sorted(values, key=lambda name: name.partition("[")[0]):
        for path, text, path_size in _leaves((name,), values[name], ENCODING.size(name)):
            if text is None:
                vanished.add(name)
                continue
            leaves.append((path, text))
            size += path_size + ENCODING.size(text)
            check_count(len(leaves))
            check_text_size(size, limit)
    pairs = [(path[0] + "".join(f"[{step}]" for step in path[1:]), text) for path, text in leaves]
    return pairs, vanished


def _leaves(path: tuple[str, ...], value: Json, size: int) -> Iterator[Leaf]:
    if isinstance(value, bool):
        yield path, "1" if value else "0", size
    elif isinstance(value, str):
        yield path, _number_text(value) if isinstance(value, Number) else value, size
    elif not value:
        yield path, None, size
    else:
        for step, member in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves((*path, str(step)), member, size + ENCODING.size(f"[{step}]"))


def _number_text(written: str) -> str:
    if written.lstrip("-").isdigit():
        return written
    value = float(written)
    if math.isinf(value):
        raise Refused("malformed", "A number is too large for a float. Send it as a string.")
    shortest = Decimal(repr(value))
    if value == 0 or 1e-4 <= abs(value) < 1e15:
        return f"{shortest:f}".removesuffix(".0")
    digits = "".join(map(str, shortest.as_tuple().digits)).rstrip("0")
    return f"{'-' * (value < 0)}{digits[0]}.{digits[1:] or 0}E{shortest.adjusted():+d}"
