"""Query strings and forms.

URL-encoded ones follow the WHATWG URL standard, section 5.1. Splitting and decoding are two steps,
because under `rsa2` one of the fields names the charset.

Multipart ones follow RFC 7578, in the subset that Starlette, Flask and Django all read alike. The
rules are about bytes that a tolerant parser skips without saying so, such as an epilogue, a folded
header or a second `name`. That is why a general parser cannot enforce them.
"""

import codecs
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import islice

from sigguard.errors import Refused
from sigguard.messages.http import Pair
from sigguard.messages.limits import (
    DEFAULT_MAX_BODY,
    PARAMETERS,
    PART_HEADER_BYTES,
    PART_HEADER_ITEMS,
    check_count,
    grown,
)
from sigguard.messages.percent import RFC3986, form_decode, form_decode_each

RawPair = tuple[bytes, bytes]

_SLICE = 64 * 1024
_FIELD = re.compile(rb"[^&]+")

_MAX_HEAD = 8192
_TOKEN = rb"[!#$%&'*+.^_`|~0-9A-Za-z-]+"
_HEADER = re.compile(rb"(%s):[ \t]*([^\x00-\x08\x0a-\x1f]*)" % _TOKEN)
_OPTION = re.compile(
    rb'[ \t]*;[ \t]*(%s)=(?:(%s)|"((?:[^"\\]++|\\.)*+)(?<!\\)")' % (_TOKEN, _TOKEN)
)
_EXTENDED_FILENAME = re.compile(rb"(?i:utf-8)''[!#$%&*+.^_`|~0-9A-Za-z-]" + _TOKEN[:-1] + b"*")
_SINGLE_HEADERS = (b"content-disposition", b"content-type", b"content-transfer-encoding")


def count_fields(data: bytes, max_body: int) -> int:
    """Count fields, stopping once there are too many."""
    return sum(1 for _ in islice(_FIELD.finditer(data), grown(PARAMETERS, max_body) + 1))


def parse_form(data: bytes, max_body: int = DEFAULT_MAX_BODY) -> list[RawPair]:
    """Split at `&` only, and undo the encoding. The bytes' charset is not known yet."""
    if len(data) > 2 * PARAMETERS:
        check_count(count_fields(data, max_body), max_body)
    fields = [field.partition(b"=") for field in _FIELD.findall(data)]
    texts = iter(form_decode_each([text for name, _, value in fields for text in (name, value)]))
    return list(zip(texts, texts, strict=True))


def with_fields(data: bytes, changes: Mapping[str, str | None]) -> bytes:
    """Return a query or a form with these fields at its end, or without those given as None.

    The rest stays exactly as it is written.
    """
    unwanted = {name.encode() for name in changes}
    pieces = []
    start = 0
    for field in _FIELD.finditer(data):
        if form_decode(field[0].partition(b"=")[0]) in unwanted:
            pieces.append(data[start : field.start()])
            start = field.end() + 1
    rest = b"".join([*pieces, data[start:]])
    # Each field went with the & after it. The last had none, and takes the one before it.
    if start > len(data):
        rest = rest.removesuffix(b"&")
    added = RFC3986.encode_pairs((name, text) for name, text in changes.items() if text is not None)
    return b"&".join(filter(None, (rest, added)))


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


@dataclass(frozen=True, slots=True)
class Part:
    """One field or file of a multipart form."""

    name: bytes
    content: bytes
    is_file: bool = False
    head: bytes = b""  # the header lines, as sent
    charsets: frozenset[str] = frozenset()
    # Django drops such a part, and python-multipart 0.0.20 reads the next part as its value.
    ends_with_head: bool = False


def split_parts(body: bytes, boundary: bytes, max_body: int) -> list[tuple[int, int]]:
    """Check the framing (RFC 2046, section 5.1.1), and return where each part starts and ends.

    The boundary is refused anywhere but on a line of its own. Parsers differ on whether it ends a
    part there, so it could smuggle a field past the signature.
    """
    if not boundary:
        raise Refused("malformed", "A multipart Content-Type needs a boundary. Send one.")
    delimiter = b"--" + boundary
    check_count(body.count(delimiter) - 1, max_body)
    spans: list[tuple[int, int]] = []
    position = body.find(delimiter)
    if position < 0 or body[:position].strip():
        raise _bad_framing()
    while position == 0 or body.endswith(b"\r\n", 0, position):
        after = position + len(delimiter)
        if body.startswith(b"--", after):
            epilogue = body[after + 2 :]
            if epilogue.strip() or epilogue[:2] not in (b"", b"\r\n"):
                break
            return spans
        position = body.find(delimiter, after)
        if position < 0 or not body.startswith(b"\r\n", after):
            break
        spans.append((after + 2, position))
    raise _bad_framing()


def parse_multipart(body: bytes, boundary: bytes, max_body: int = DEFAULT_MAX_BODY) -> list[Part]:
    """Return the parts of a body, or refuse it."""
    spans = split_parts(body, boundary, max_body)
    _check_header_total(body, spans, max_body)
    parts = [_parse_part(body, start, end) for start, end in spans]
    files = {part.name for part in parts if part.is_file}
    for part in parts:
        if not part.is_file and part.name in files:
            raise _bad_part("A file and a field are both named {}. Rename one.", part.name)
    return parts


def check_charsets(parts: Iterable[Part], charset: str) -> None:
    """Refuse parts whose text would not be read in the request's charset."""
    for part in parts:
        name = decode_text(part.name, charset)
        head = _in_utf8(part.head, charset)
        # The app gets the headers in UTF-8, where quotes may pair up differently.
        if head != part.head:
            converted = _parse_part(head + b"\r\n\r\n", 0, len(head) + 4)
            if (converted.name, converted.is_file) != (name.encode(), part.is_file):
                raise _bad_part("The headers of the part {} are ambiguous. Use UTF-8.", part.name)
        if name != name.strip():
            raise _bad_part("Remove the white space around the part name {}.", part.name)
        if not part.is_file and not part.content.isascii() and part.charsets - {charset}:
            raise _bad_part(f"Send the field {{}} in {charset.upper()}, labelled so.", part.name)


def write_multipart(parts: Iterable[Part], boundary: bytes) -> bytes:
    """Write the parts as a body, for the app or for a client."""
    delimiter = b"--" + boundary
    pieces = []
    for part in parts:
        head = part.head or b'Content-Disposition: form-data; name="%s"' % part.name
        if delimiter in part.content or delimiter in head:
            raise _bad_part("The field {} holds the boundary. Choose another boundary.", part.name)
        pieces += [delimiter, b"\r\n", head, b"\r\n\r\n", part.content, b"\r\n"]
    return b"".join([*pieces, delimiter, b"--\r\n"])


def _check_header_total(body: bytes, spans: list[tuple[int, int]], max_body: int) -> None:
    """Refuse a body whose parts have too many headers in all, before any is parsed."""
    size = items = 0
    for start, end in spans:
        head = body[start : _head_end(body, start, end)]
        size += len(head)
        items += 1 + head.count(b"\n") + head.count(b";")
        check_count(size, max_body, PART_HEADER_BYTES, "bytes of part headers")
        check_count(items, max_body, PART_HEADER_ITEMS, "part headers and their options")


def _head_end(body: bytes, start: int, end: int) -> int:
    """Return where a part's headers end."""
    position = body.find(b"\r\n\r\n", start, min(end, start + _MAX_HEAD))
    if position < 0:
        raise Refused("malformed", "End each part's headers with an empty line, within 8 KiB.")
    return position


def _parse_part(body: bytes, start: int, end: int) -> Part:
    """Read one part, and refuse it if frameworks would differ on its name, kind or content."""
    head_end = _head_end(body, start, end)
    head = body[start:head_end]
    content = body[head_end + 4 : end - 2]
    # The request's charset is not known yet. In GBK, a character's second byte can be a backslash.
    is_gbk = not is_utf8(head)
    headers = _parse_headers(_in_utf8(head, "gb18030") if is_gbk else head)
    options = _parse_disposition(headers.get(b"content-disposition", b""))
    name = options[b"name"]
    filename = options.get(b"filename")
    if b"\\" in name or b"%22" in name:
        raise _bad_part("The part name {} holds a backslash or %22. Rename it.", name)
    if filename == b"" and content:
        raise _bad_part("The file {} has content but no file name. Give it one.", name)
    extended = options.get(b"filename*")
    if extended is not None and not (filename and _EXTENDED_FILENAME.fullmatch(extended)):
        raise _bad_part("Write filename* of {} as UTF-8''name, beside a filename.", name)
    encoding = headers.get(b"content-transfer-encoding", b"binary")
    if encoding.lower() not in (b"7bit", b"8bit", b"binary"):
        raise _bad_part("Send the part {} with no Content-Transfer-Encoding.", name)
    labels = (
        each.partition(b"=") for each in headers.get(b"content-type", b"").lower().split(b";")
    )
    charsets = frozenset(
        (label.strip()[7:] + value.strip(b' \t"')).decode("latin-1").replace("utf8", "utf-8")
        for label, equals, value in labels
        if equals and label.strip().startswith(b"charset")
    )
    if is_gbk:
        name = name.decode().encode("gb18030")
    is_file = filename is not None
    ends_with_head = head_end + 4 == end
    return Part(name, content, is_file, head, charsets, ends_with_head)


def _in_utf8(head: bytes, charset: str) -> bytes:
    try:
        return head.decode(charset).encode()
    except UnicodeDecodeError:
        raise Refused("malformed", "A part's headers are not valid text. Use UTF-8.") from None


def _parse_headers(head: bytes) -> dict[bytes, bytes]:
    """Return a part's headers by lower-case name. Folded lines are refused."""
    headers: dict[bytes, bytes] = {}
    for line in head.split(b"\r\n"):
        match = _HEADER.fullmatch(line)
        if not match or (match[1].lower() in headers and match[1].lower() in _SINGLE_HEADERS):
            raise Refused("malformed", "Write each header of a part once, on one line.")
        headers[match[1].lower()] = match[2].rstrip(b" \t")
    return headers


def _parse_disposition(header: bytes) -> dict[bytes, bytes]:
    """Return the options of a part's `Content-Disposition` (RFC 7578, section 4.2)."""
    options: dict[bytes, bytes] = {}
    position = len(b"form-data")
    while match := _OPTION.match(header, position):
        option = match[1].lower()
        if option in options or option not in (b"name", b"filename", b"filename*"):
            break
        options[option] = match[2] or match[3]
        position = match.end()
    if header[:9].lower() != b"form-data" or position != len(header) or b"name" not in options:
        raise Refused(
            "malformed",
            'Give each part one Content-Disposition: form-data; name="...", with at most a '
            "filename and a filename* after it, and no space around an =.",
        )
    return options


def _bad_part(sentence: str, name: bytes) -> Refused:
    return Refused("malformed", sentence, name.decode(errors="replace"))


def _bad_framing() -> Refused:
    return Refused(
        "malformed",
        "Put each multipart boundary on a line of its own, between CRLFs, with nothing before "
        "the first or after the closing one.",
    )
