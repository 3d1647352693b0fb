"""PHP's `urlencode(http_build_query(...))`, for the `php` dialect of `yo`."""

import math
from collections.abc import Mapping

from sigguard.errors import Refused
from sigguard.messages.http import Pair, Request
from sigguard.messages.json_text import Json, Number
from sigguard.messages.limits import FLATTENED_VALUES, check_count, check_text_size
from sigguard.messages.percent import Encoding

ENCODING = Encoding("-._", space="%2B", twice=True)
# Flattening repeats a name for each value under it. Real requests grow by far less than this.
_FREE_GROWTH, _MOST_GROWTH = 2**20, 64
_VANISHING: tuple[Json, ...] = (None, [], {})


def flatten(values: Mapping[str, Json], request: Request) -> tuple[list[Pair], set[str]]:
    """Return the sorted, flattened pairs, and the names under which something vanished."""
    sent = len(request.body) + len(request.query)
    limit = min(request.max_text, _FREE_GROWTH + _MOST_GROWTH * sent)
    pairs: list[Pair] = []
    vanished = set()
    count = size = exponents = 0
    for name in sorted(values, key=lambda name: name.partition("[")[0]):
        # Each value that is still to be written, after its name. The next one is at the end.
        waiting = [(name, values[name])]
        while waiting:
            path, value = waiting.pop()
            if isinstance(value, Number):
                pairs.append((path, text := _number_text(value)))
                if "E" in text:  # these take five times as long as others
                    exponents += 1
                    check_count(exponents, request.max_body, what="very large or small numbers")
            elif isinstance(value, str):
                pairs.append((path, value))
            elif isinstance(value, bool):
                pairs.append((path, "1" if value else "0"))
            else:
                members = value.items() if isinstance(value, dict) else enumerate(value or ())
                kept = [member for member in members if member[1] not in _VANISHING]
                if not value or len(kept) < len(value):
                    vanished.add(name)
                count, size = count + len(kept), size + len(kept) * ENCODING.size(path)
                check_count(count, request.max_body, FLATTENED_VALUES, "nested values")
                check_text_size(size, limit)
                waiting += [(f"{path}[{step}]", member) for step, member in reversed(kept)]
    return pairs, vanished


def _number_text(written: str) -> str:
    if written.lstrip("-").isdigit():
        return written
    value = float(written)
    if math.isinf(value):
        raise Refused("malformed", "A number is too large for a float. Send it as a string.")
    if value == 0 or 1e-4 <= abs(value) < 1e15:
        return repr(value).removesuffix(".0")
    # Python writes an exponent only from 1e16 on.
    mantissa, _, exponent = repr(abs(value)).partition("e")
    digits = mantissa.replace(".", "").rstrip("0")
    return f"{'-' * (value < 0)}{digits[0]}.{digits[1:] or 0}E{int(exponent or 15):+d}"
