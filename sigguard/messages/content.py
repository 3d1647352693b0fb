"""One reading of a request's query and body, and the request that makes an app share it.

A signature proves nothing if the app then parses the same bytes into other values. That is a parser
differential, and Starlette, Flask and Django do differ on charsets and on odd forms. So a request
is either rewritten into a form that all of them read alike, or refused.

`Content-Type` (RFC 9110, section 8.3), which the code calls the *label*, chooses the app's parser,
and few schemes sign it. So it too is refused wherever frameworks would read it in different ways.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from sigguard.errors import Refused
from sigguard.messages.forms import (
    Part,
    RawPair,
    check_charsets,
    count_fields,
    decode_pairs,
    parse_form,
    parse_multipart,
    split_parts,
    write_multipart,
)
from sigguard.messages.http import Pair, Request
from sigguard.messages.json_text import Json
from sigguard.messages.limits import check_count
from sigguard.messages.percent import RFC3986
from sigguard.messages.xml_text import FlatXml

Kind = Literal["empty", "json", "form", "multipart", "opaque"]

FORM = "application/x-www-form-urlencoded"
_KINDS: dict[str, Kind] = {
    "application/json": "json",
    FORM: "form",
    "multipart/form-data": "multipart",
}

_BARE = r"[\t !#-+\--:<-~]"  # visible ASCII less the quote, comma and semicolon
_QUOTED = r'"(?:[\t !#-\[\]-~\xa0-\xff]|\\[ -\[\]-~])*+"'
_SEGMENT = re.compile(rf"({_BARE}*+)((?<==){_QUOTED}[ \t]*|(?<=[ \t]){_QUOTED}[ \t]*)?(?:;|\Z)")
_MULTIPART_VALUE = re.compile(r"""[A-Za-z0-9'*+._-]+|"[A-Za-z0-9'*+._(),/:=?-]+\"""")
_ONCE = "Send Content-Type once, as one media type with plain parameters."

STARTS_LIKE_JSON = re.compile(rb"(?:\xef\xbb\xbf)?\s*+[{\[]")
UTF8 = (None, "utf-8", "utf8")  # as a label's charset
_CHARSETS = {*UTF8, "us-ascii", "iso-8859-1", "gbk", "gb2312", "gb18030"}


@dataclass(frozen=True, slots=True)
class ContentType:
    """What a label says: how the body is parsed, in which charset, and with which boundary."""

    kind: Kind
    charset: str | None = None
    boundary: bytes = b""
    # The header in UTF-8 and with a lower-case media type, where the one sent is not.
    plain: str | None = None


_WITHOUT_PARAMETERS = {media_type: ContentType(kind) for media_type, kind in _KINDS.items()}


def read_content_type(request: Request) -> ContentType:
    """Read the request's label, or refuse it as malformed. An absent one is `opaque`."""
    if request.repeated_headers and "content-type" in request.repeated_headers:
        raise Refused("malformed", _ONCE)
    header = request.headers.get("content-type", "")
    return _WITHOUT_PARAMETERS.get(header) or _parse(header)


def _parse(header: str) -> ContentType:
    """Parse a label that is not one of the usual three.

    A starred parameter (RFC 2231) is refused, since only some frameworks would decode it.
    """
    media_type, *segments = _split(header)
    name = media_type.lower()
    # Django ends the media type at an "=", and would find a form where nothing else does.
    if '"' in name or ("=" in name and name.partition("=")[0].strip() in _KINDS):
        raise Refused("malformed", _ONCE)
    kind = "json" if name.endswith("+json") else _KINDS.get(name, "opaque")
    values: dict[str, str] = {}
    kept = [name]
    for segment in segments:
        written, equals, value = segment.partition("=")
        name = written.strip().lower()
        if not equals and '"' not in segment:
            continue
        if name in values or "*" in name or '"' in name:
            raise Refused("malformed", "Content-Type repeats or stars {}. Send it once.", name)
        if kind == "multipart" and (
            written[-1:].isspace() or not _MULTIPART_VALUE.fullmatch(value)
        ):
            raise Refused(
                "malformed",
                "Write the multipart parameter {} with no space around its = and only letters, "
                "digits and '*+._- in its value.",
                name,
            )
        values[name] = value.strip().strip('"')
        kept.append("charset=utf-8" if name == "charset" else segment)
    charset = values["charset"].lower() if "charset" in values else None
    is_plain = charset in (None, "utf-8") and media_type == kept[0]
    boundary = values.get("boundary", "").encode()
    return ContentType(kind, charset, boundary, None if is_plain else "; ".join(kept))


def _split(header: str) -> list[str]:
    """Split the header at each semicolon outside quotes. A comma there is a second header."""
    segments = []
    position = 0
    while True:
        match = _SEGMENT.match(header, position)
        if not match:
            raise Refused("malformed", _ONCE)
        segments.append(match[0].removesuffix(";").strip())
        position = match.end()
        if position == len(header):
            return segments


@dataclass(slots=True)
class Content:
    """The query and any form fields, split but not yet decoded. JSON is not parsed here."""

    label: ContentType
    kind: Kind
    query: Sequence[RawPair] = ()
    fields: Sequence[RawPair] = ()
    parts: Sequence[Part] = ()
    # Whoever parses a JSON or an XML body keeps it here, so that it is parsed once.
    document: Json = None
    members: dict[str, Json] | None = None  # the document, if it is an object
    xml: FlatXml | None = None
    peeked: dict[str, Json] | None = None  # what `peek_parameters` has found
    # The charset that was last asked for, with the query and the fields in it.
    _decoded: tuple[str, list[Pair], list[Pair]] | None = None

    def decode(self, charset: str = "utf-8") -> tuple[list[Pair], list[Pair]]:
        """Return the query and the fields as text."""
        if not (self.query or self.fields or self.parts):
            return [], []
        if self._decoded is None or self._decoded[0] != charset:
            check_charsets(self.parts, charset)
            query, fields = (decode_pairs(each, charset) for each in (self.query, self.fields))
            self._decoded = charset, query, fields
        return list(self._decoded[1]), list(self._decoded[2])

    def files(self, charset: str = "utf-8") -> list[tuple[str, bytes]]:
        """Return each upload's name and bytes. Call `decode` first, which checks the names."""
        return [(part.name.decode(charset), part.content) for part in self.parts if part.is_file]


def read_content(request: Request) -> Content:
    """Split the query and any form into fields, for a scheme that signs their values."""
    label = _checked_label(request)
    content = Content(label, label.kind if request.body else "empty")
    if request.query:
        content.query = parse_form(request.query.encode("latin-1"), request.max_body)
    if content.kind == "form":
        _check_form(request.body, tolerate_json=False)
        content.fields = parse_form(request.body, request.max_body)
    elif content.kind == "multipart":
        content.parts = parse_multipart(request.body, label.boundary, request.max_body)
        content.fields = [(part.name, part.content) for part in content.parts if not part.is_file]
    check_count(len(content.query) + len(content.parts or content.fields), request.max_body)
    return content


def check_signed_bytes(request: Request) -> list[Pair]:
    """Return the query, for a scheme that signs the body's bytes. Refuse a misleading label.

    `Content-Type` is seldom signed, so anyone could change it to have the app parse the signed
    bytes as something else.
    """
    label = _checked_label(request)
    count = 0
    if request.body and label.kind == "form":
        _check_form(request.body, tolerate_json=True)
        count = count_fields(request.body, request.max_body)
    elif request.body and label.kind == "multipart":
        count = len(split_parts(request.body, label.boundary, request.max_body))
    if not (count or request.query):
        return []
    query = parse_form(request.query.encode("latin-1"), request.max_body)
    check_count(count + len(query), request.max_body)
    return [(name.decode(errors="replace"), text.decode(errors="replace")) for name, text in query]


def normalise(
    request: Request,
    content: Content,
    query: Sequence[Pair],
    fields: Sequence[Pair],
    charset: str = "utf-8",
) -> Request:
    """Return a request from which every framework reads this query and these fields.

    That is the request itself wherever it already does so.
    """
    if request.query and _is_misread(request.query.encode("latin-1"), content.query, query):
        request = replace(request, query=RFC3986.encode_pairs(query).decode())
    if content.kind == "form" and _is_misread(request.body, content.fields, fields):
        request = replace(request, body=RFC3986.encode_pairs(fields))
    elif content.kind == "multipart":
        parts = _parts_in_utf8(content.parts, fields, charset)
        if parts != content.parts or any(part.ends_with_head for part in parts):
            request = replace(request, body=write_multipart(parts, content.label.boundary))
    # Django decodes the query by the label's charset too. An opaque body needs its label kept.
    label = content.label
    if label.plain is None:
        return request
    if content.kind != "opaque":
        return request.with_headers({"content-type": label.plain})
    check_query_charset(request, query)
    return request


def check_query_charset(request: Request, query: Sequence[Pair]) -> None:
    """Refuse a label whose charset would change what the query means.

    This is for a label that the app will get as it is. Django decodes the query by it.
    """
    is_ascii = "".join(map("".join, query)).isascii()
    if not is_ascii and read_content_type(request).charset not in UTF8:
        raise Refused("malformed", "Beside a query that is not ASCII, name no charset but UTF-8.")


def _checked_label(request: Request) -> ContentType:
    """Read `Content-Type`, and refuse an unknown charset wherever an app would decode by it."""
    label = read_content_type(request)
    if label.charset not in _CHARSETS and (
        request.query or not request.body or label.kind != "opaque"
    ):
        raise Refused(
            "malformed", "The charset {} is not supported. Use UTF-8.", label.charset or ""
        )
    return label


def _check_form(body: bytes, *, tolerate_json: bool) -> None:
    """Refuse a body that is labelled as a form, but that an app could parse as JSON.

    `tolerate_json` lets JSON through that has no `&`, and so holds no second field. curl labels any
    body as a form.
    """
    # Apps parse JSON without looking at its label, and detect UTF-16 by its NULs.
    looks_like_json = b"\0" in body or STARTS_LIKE_JSON.match(body)
    if looks_like_json and (not tolerate_json or b"&" in body):
        raise Refused(
            "malformed",
            "The body is labelled as a form but is not one. Send its true Content-Type.",
        )


def _is_misread(wire: bytes, sent: Sequence[RawPair], meant: Sequence[Pair]) -> bool:
    """Whether a framework could read other values from these bytes than those that were meant.

    Older parsers also split at `;`, and parsers differ on bytes outside ASCII.
    """
    if b";" in wire or not wire.isascii():
        return True
    return [(name.encode(), value.encode()) for name, value in meant] != sent


def _parts_in_utf8(parts: Sequence[Part], fields: Sequence[Pair], charset: str) -> list[Part]:
    """Return the parts with these fields' values, and with all their text in UTF-8."""
    texts = iter(fields)
    rewritten = []
    for part in parts:
        if part.is_file:
            rewritten.append(replace(part, head=part.head.decode(charset).encode()))
            continue
        name, value = (text.encode() for text in next(texts))
        # A changed field loses its headers, and with them any charset of its own.
        rewritten.append(part if (name, value) == (part.name, part.content) else Part(name, value))
    return rewritten
