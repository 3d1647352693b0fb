"""What Alipay's two dialects change in `rsa2`: local times, Chinese charsets and an envelope.

Under `alipay`, the app stands in for Alipay's gateway, and Alipay's SDKs call it. Under
`alipay-notify`, the app is a merchant, and Alipay calls it.
"""

import codecs
import json
import re
from collections.abc import Mapping
from functools import partial
from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from sigguard.errors import ConfigError, Refused
from sigguard.keys.key import Key
from sigguard.messages.content import read_content_type
from sigguard.messages.http import Request, Response
from sigguard.messages.json_text import Json, scalar_text
from sigguard.messages.parameters import Parameters
from sigguard.messages.xml_text import strict_parser
from sigguard.schemes.base import Event, Signer
from sigguard.schemes.wire import encode_signature, iso_seconds, parse_timestamp, write_time

GATEWAY = "alipay"
NOTIFY = "alipay-notify"
DIALECTS = (GATEWAY, NOTIFY)
CHINESE_CHARSETS = ("gbk", "gb2312", "gb18030")

_BEIJING = "+08:00"
# Alipay keeps resending a notification for a little over a day.
_NOTIFY_WINDOW = 25 * 3600
_TIME = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d", re.ASCII)
_ENVELOPE = re.compile(r'\{"[^"\\]*_response":(\{.*\}|".*"),"sign":"([^"]*)"\}\s*', re.DOTALL)
_NOTIFICATION_FIELD = re.compile(rb"&(notify_id|notify_time|utc_timestamp)=")
_CHARSET_LABEL = re.compile(r";\s*charset\s*=\s*\"?([^;\"\s]*)\"?", re.IGNORECASE)
_ESCAPED_FOR_JSON = "sigguard.json_escape"
_INVALID = ("40002", "Invalid Arguments")
_CODES = {
    "unavailable": ("20000", "Service Currently Unavailable"),
    "forbidden": ("40006", "Insufficient Permissions"),
}
_SUB_CODES = {
    "bad_signature": "isv.invalid-signature",
    "stale_timestamp": "isv.invalid-timestamp",
    "future_timestamp": "isv.invalid-timestamp",
}


def with_defaults(key: Key) -> Key:
    """Fill in the time zone, and for notifications a window that outlasts Alipay's retries."""
    key = key.changed(utc_offset=key.utc_offset or _BEIJING)
    if key.dialect != NOTIFY:
        return key
    if {"utc_timestamp", "notify_id"} & set(key.ignore_params):
        raise ConfigError("ignore_params cannot name utc_timestamp or notify_id.")
    return key.changed(window=key.window or _NOTIFY_WINDOW, on_repeat=key.on_repeat or "once")


def read_time(parameters: Parameters, key: Key) -> float:
    """Return the signed time in Unix seconds, or refuse the request as malformed."""
    if key.dialect == GATEWAY:
        parameters.text("method")  # required, since the answer's envelope is named after it
    name = _time_field(parameters, key.dialect, parameters.in_query(key.ignore_params))
    if name == "utc_timestamp":
        return parse_timestamp(parameters.text(name), name) / 1000
    match = _TIME.fullmatch(parameters.text(name))
    if not match:
        raise Refused("malformed", f"Write {name} as yyyy-MM-dd HH:mm:ss.")
    return iso_seconds(match[0], key.utc_offset, name)


def time_parameter(parameters: Parameters, signer: Signer) -> dict[str, object]:
    """Return the parameter that dates this kind of message, for a client."""
    name = _time_field(parameters, signer.dialect, set())
    if name == "utc_timestamp":
        return {name: signer.milliseconds}
    return {name: write_time(signer.milliseconds, "auto", signer.utc_offset or _BEIJING)}


def event_of(method: str, signed: Mapping[str, str], text: bytes) -> Event:
    """Return a notification's event. A buyer's return is none, so it always reaches the app.

    Values are not escaped, so a notification could be cut up to look like a return, and so escape
    `once`. Its text would still show the id or the time that was folded into another value.
    """
    is_return = _is_return(method, signed.get("method")) and not _NOTIFICATION_FIELD.search(text)
    event_id = signed.get("notify_id")
    return Event(
        id=str(event_id) if event_id else None, success_text=b"success", _is_retried=not is_return
    )


def may_be_gb18030(request: Request, named: str) -> bool:
    """Whether to try GB18030 for bytes that are not valid in the charset that they should have.

    Java's GBK writes the euro sign as GB18030 does. With no `charset` parameter, `Content-Type`
    may name a Chinese charset. GB18030 holds them all, so the label's choice changes no value.
    """
    if named:
        return named == "gbk"
    return read_content_type(request).charset in CHINESE_CHARSETS


def enveloped(response: Response, method: str, charset: str, signer: Signer) -> Response | None:
    """Wrap and sign a JSON object, or the JSON string of an encrypted answer."""
    label = response.header("content-type") or ""
    try:
        # The SDKs verify from the first character to the last, so no newline may be signed.
        text = response.body.decode(_charset_in(label)).removeprefix("\ufeff").strip(" \t\r\n")
        if not isinstance(json.loads(text, parse_int=float), dict | str):
            return None
    except (ValueError, RecursionError):
        return None
    inner = text.encode(charset, _ESCAPED_FOR_JSON)
    name = json.dumps(method.replace(".", "_") + "_response")
    signature = encode_signature(signer.sign(inner))
    if charset != _charset_in(label):
        media_type = _CHARSET_LABEL.sub("", label) or "application/json"
        response = response.with_headers({"content-type": f"{media_type};charset={charset}"})
    return response.with_body(b'{%s:%s,"sign":"%s"}' % (name.encode(), inner, signature.encode()))


def opened_envelope(body: bytes, charset: str) -> tuple[bytes, str] | None:
    """Return the signed bytes of an answer and their signature, or None if it has no envelope."""
    try:
        match = _ENVELOPE.fullmatch(body.decode(charset))
    except UnicodeDecodeError:
        return None
    if not match:
        return None
    inner = match[1].encode(charset)
    signature = match[2].replace("\\/", "/")  # JSON may escape a slash
    return inner, signature


def refusal_body(refusal: Refused) -> object:
    """Return a refusal with the codes that Alipay's gateway uses."""
    code, message = _CODES.get(refusal.reason, _INVALID)
    sub_code = _SUB_CODES.get(refusal.reason, refusal.reason)
    error = {"code": code, "msg": message, "sub_code": sub_code, "sub_msg": refusal.detail}
    return {"error_response": error}


def _time_field(parameters: Parameters, dialect: str | None, ignored: set[str]) -> str:
    """Return the name of the parameter that dates this message.

    Each kind of message to a merchant has its own. Only signed parameters decide the kind, or
    anyone could choose which time is checked.
    """
    if dialect != NOTIFY:
        return "timestamp"

    def signed(name: str) -> str | None:
        return None if name in ignored else scalar_text(parameters.values.get(name))

    if signed("msg_method") and (signed("utc_timestamp") or not signed("notify_time")):
        return "utc_timestamp"
    if _is_return(parameters.request.method, signed("method")) and not signed("notify_time"):
        return "timestamp"
    return "notify_time"


def _is_return(http_method: str, method: str | None) -> bool:
    """Whether this is the buyer's browser coming back to `return_url`."""
    return http_method == "GET" and (method or "").endswith(".return")


def _charset_in(content_type: str) -> str:
    """Return the Chinese charset that an app's answer is labelled with, or else UTF-8."""
    match = _CHARSET_LABEL.search(content_type)
    named = match[1].lower() if match else ""
    return named if named in CHINESE_CHARSETS else "utf-8"


def _json_escape(error: UnicodeError) -> tuple[str, int]:
    """Write a character that the charset lacks as a JSON escape. This is a codec's error handler.

    In JSON, only a string can hold such a character, so the escape is always valid there.
    """
    assert isinstance(error, UnicodeEncodeError)
    return json.dumps(error.object[error.start : error.end])[1:-1], error.end


codecs.register_error(_ESCAPED_FOR_JSON, _json_escape)


# `service` messages: Alipay's check of an application gateway, and what it posts there later.
#
# They have no `app_id` and no time among their parameters. Both are inside the XML of
# `biz_content`, which the app then parses for itself. So the XML is refused wherever two parsers
# could find different values in it, as in XML signature wrapping.


# The XML is parsed before the sender is known. A real message has a few hundred characters.
_LONGEST_XML = 32 * 1024
# An app may hand its parser bytes. Under UTF-7, for one, those would spell other markup.
_ENCODINGS = ("utf-8", *CHINESE_CHARSETS)
_CDATA_EDGE = "\0"  # XML itself cannot hold this
_ONE_PIECE = re.compile(f"({_CDATA_EDGE}?)([^{_CDATA_EDGE}]+)\\1")


def is_service_message(values: Mapping[str, Json]) -> bool:
    """Whether these parameters have the form of a `service` message."""
    if "app_id" in values or "biz_content" not in values:
        return False
    return (scalar_text(values.get("service")) or "").startswith("alipay.")


def read_origin(parameters: Parameters) -> tuple[str, float]:
    """Return `AppId`, and `CreateTime` in Unix seconds, or refuse the request."""
    xml = parameters.text("biz_content")
    if len(xml) > _LONGEST_XML:
        raise Refused("too_large", f"Send at most {_LONGEST_XML} characters in biz_content.")
    root = _parse_xml(xml)
    app_id = _field(root, "AppId")
    return app_id, parse_timestamp(_field(root, "CreateTime"), "CreateTime") / 1000


def check_signed_parts(parameters: Parameters, key: Key) -> None:
    """Refuse a message whose XML is not signed, or could have been cut from another signed text.

    Values are not escaped in the text. A buyer could write `&biz_content=...` into an order's
    subject, and then fold the `app_id` of its notification into another value.
    """
    ignored = parameters.in_query(key.ignore_params)
    unsigned = ignored.intersection(("biz_content", "service"))
    if unsigned:
        raise Refused("unsigned_content", "{} is not signed. Send it in the body.", min(unsigned))
    for name, value in parameters.values.items():
        if name != "biz_content" and name not in ignored and "&" in (scalar_text(value) or ""):
            raise Refused("malformed", "In a service message, {} cannot hold &.", name)


def _parse_xml(xml: str) -> Element:
    """Return the root, with a mark at each edge of a CDATA section. A chat message is nested."""
    builder = TreeBuilder()
    parser = strict_parser(_refuse_markup)  # the text is decoded, whatever it declares
    parser.XmlDeclHandler = _check_declaration
    parser.StartElementHandler = builder.start
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.data
    parser.StartCdataSectionHandler = partial(builder.data, _CDATA_EDGE)
    parser.EndCdataSectionHandler = partial(builder.data, _CDATA_EDGE)
    try:
        parser.Parse(xml.encode(), True)
    except (expat.ExpatError, UnicodeEncodeError):
        raise Refused("malformed", "biz_content is not XML. Send it unencrypted.") from None
    root = builder.close()
    if any(each.attrib or ":" in each.tag for each in root.iter()):
        _refuse_markup()
    return root


def _field(root: Element, name: str) -> str:
    """Return a field that is there once, under the root, as one run of text or of CDATA."""
    # Some parsers search at every depth, and some ignore the case of a name.
    found = [each for each in root.iter() if each.tag.lower() == name.lower()]
    if not any(each.text for each in found):
        raise Refused("malformed", f"The XML in biz_content has no {name}. Send it.")
    # A DOM's `firstChild` would give only the first of two pieces.
    piece = _ONE_PIECE.fullmatch(found[0].text or "")
    if found != [root.find(name)] or len(found[0]) or not piece:
        raise Refused(
            "malformed", f"In biz_content, write {name} once, under the root, as one piece of text."
        )
    return piece[2]


def _check_declaration(version: str, encoding: str | None, standalone: int) -> None:
    if encoding is not None and encoding.lower() not in _ENCODINGS:
        raise Refused("malformed", "The XML's encoding {} is not supported. Use UTF-8.", encoding)


def _refuse_markup(*_: object) -> NoReturn:
    raise Refused(
        "malformed",
        "Write the XML in biz_content with no DOCTYPE, comment, processing instruction, attribute "
        "or namespace.",
    )
