"""What all templates share: cutting one at its placeholders, and a placeholder's filters.

A template is only ever cut. It is never evaluated or given to `str.format`.
"""

import hashlib
import re
from collections.abc import Callable, Sequence

from sigguard.errors import ConfigError, printable
from sigguard.messages.percent import Encoding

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
