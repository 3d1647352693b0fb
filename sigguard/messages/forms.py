"""Query strings and URL-encoded forms (the WHATWG URL standard, section 5.1).

Splitting and decoding are two steps, because under `rsa2` one of the fields names the charset.
"""

import codecs
import re
from collections.abc import Iterable
from itertools import islice

from sigguard.errors import Refused
from sigguard.messages.http import Pair
from sigguard.messages.limits import DEFAULT_MAX_BODY, PARAMETERS, check_count, grown
from sigguard.messages.percent import form_decode

RawPair = tuple[bytes, bytes]

_SLICE = 64 * 1024
_FIELD = re.compile(rb"[^&]+")


def count_fields(data: bytes, max_body: int) -> int:
    """Count fields, stopping once there are too many."""
    return sum(1 for _ in islice(_FIELD.finditer(data), grown(PARAMETERS, max_body) + 1))


def parse_form(data: bytes, max_body: int = DEFAULT_MAX_BODY) -> list[RawPair]:
    """Split at `&` only, and undo the encoding. The bytes' charset is not known yet."""
    if len(data) > 2 * PARAMETERS:
        check_count(count_fields(data, max_body), max_body)
    fields = (field.partition(b"=") for field in _FIELD.findall(data))
    return [(form_decode(name), form_decode(value)) for name, _, value in fields]


def without_fields(data: bytes, names: Iterable[str]) -> bytes:
    """Return a query or a form less these fields. The rest stays exactly as it is written."""
    unwanted = {name.encode() for name in names}
    pieces = []
    start = 0
    for field in _FIELD.finditer(data):
        if form_decode(field[0].partition(b"=")[0]) in unwanted:
            pieces.append(data[start : field.start()])
            start = field.end() + 1
    rest = b"".join([*pieces, data[start:]])
    # Each field went with the & after it. The last had none, and takes the one before it.
    return rest.removesuffix(b"&") if start > len(data) else rest


def is_utf8(data: bytes) -> bool:
    """Whether the bytes are valid UTF-8."""
    return data.decode(errors="ignore").encode() == data


def decode_text(data: bytes, charset: str) -> str:
    """Decode a name or a value, or refuse the request.

    Nothing is replaced, since different bytes would then give the same signed text.
    """
    try:
        if charset != "gb18030" or len(data) <= _SLICE:
            return data.decode(charset)
        # Its rare characters are slow to decode, and other threads run only between two calls.
        slices = (data[start : start + _SLICE] for start in range(0, len(data), _SLICE))
        return "".join(codecs.iterdecode(slices, charset))
    except UnicodeDecodeError:
        raise Refused(
            "malformed", f"A parameter is not valid {charset.upper()}. Send it in that charset."
        ) from None


def decode_pairs(pairs: Iterable[RawPair], charset: str = "utf-8") -> list[Pair]:
    """Decode the fields of a query or a form."""
    return [(decode_text(name, charset), decode_text(value, charset)) for name, value in pairs]
