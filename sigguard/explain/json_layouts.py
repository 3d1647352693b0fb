"""The same JSON as other libraries would write it."""

import json
import re
from collections.abc import Iterator
from itertools import product

from sigguard.messages.json_text import Json, Number, parse_object

# What follows an item, what follows a name, and one step of indentation.
_LAYOUTS = (
    (",", ":", ""), (", ", ": ", ""), (",", ": ", "  "), (",", ": ", "    "),
    (",", ": ", "\t"), (",", " : ", "  "), (", ", ":", ""), (",", ": ", ""),
)  # fmt: skip


def json_layouts(body: bytes) -> Iterator[bytes]:
    """Yield this body with each common spacing, order and escaping. Nothing if it is not JSON."""
    wrapped = parse_object(b'{"":%s}' % body.removeprefix(b"\xef\xbb\xbf"))
    if wrapped is None:
        return
    for layout, in_order, only_ascii in product(_LAYOUTS, (False, True), (False, True)):
        written = _write(wrapped[""], layout, in_order, only_ascii, "\n")
        go_escapes = re.sub("[<>&]", lambda match: f"\\u{ord(match[0]):04x}", written)
        upper_hex = re.sub(r"(?<=\\u)[0-9a-f]{4}", lambda match: match[0].upper(), written)
        for each in dict.fromkeys((written, written.replace("/", "\\/"), go_escapes, upper_hex)):
            yield each.encode(errors="replace")


def _write(
    value: Json, layout: tuple[str, str, str], in_order: bool, only_ascii: bool, margin: str
) -> str:
    comma, colon, indent = layout
    if isinstance(value, Number):
        return value
    if not value or not isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=only_ascii)
    inner = margin + indent
    if isinstance(value, list):
        items = [_write(item, layout, in_order, only_ascii, inner) for item in value]
    else:
        items = [
            json.dumps(name, ensure_ascii=only_ascii)
            + colon
            + _write(value[name], layout, in_order, only_ascii, inner)
            for name in (sorted(value) if in_order else value)
        ]
    start, end = "[]" if isinstance(value, list) else "{}"
    if indent:
        return start + inner + (comma + inner).join(items) + margin + end
    return start + comma.join(items) + end
