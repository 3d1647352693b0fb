"""One reading of a request's query and body, and the request that makes an app share it.

A signature proves nothing if the app then parses the same bytes into other values. That is a parser
differential, and Starlette, Flask and Django do differ on charsets and on odd forms. So a request
is either rewritten into a form that all of them read alike, or refused.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from sigguard.errors import Refused
from sigguard.messages.content_type import ContentType, Kind, read_content_type
from sigguard.messages.forms import RawPair, count_fields, decode_pairs, parse_form
from sigguard.messages.http import Pair, Request
from sigguard.messages.json_text import Json
from sigguard.messages.limits import check_count
from sigguard.messages.multipart import (
    Part,
    check_charsets,
    parse_multipart,
    split_parts,
    write_multipart,
)
from sigguard.messages.percent import RFC3986
from sigguard.messages.xml_text import FlatXml

STARTS_LIKE_JSON = re.compile(rb"(?:\xef\xbb\xbf)?\s*+[{\[]")
_CHARSETS = {None, "utf-8", "utf8", "us-ascii", "iso-8859-1", "gbk", "gb2312", "gb18030"}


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
    xml: FlatXml | None = None

    def decode(self, charset: str = "utf-8") -> tuple[list[Pair], list[Pair]]:
        """Return the query and the fields as text."""
        if not (self.query or self.fields or self.parts):
            return [], []
        check_charsets(self.parts, charset)
        return decode_pairs(self.query, charset), decode_pairs(self.fields, charset)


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
    check_query_charset(label, query)
    return request


def check_query_charset(label: ContentType, query: Sequence[Pair]) -> None:
    """Refuse a label whose charset would change what the query means.

    This is for a label that the app will get as it is. Django decodes the query by it.
    """
    if label.charset not in (None, "utf-8", "utf8") and not "".join(map("".join, query)).isascii():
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
