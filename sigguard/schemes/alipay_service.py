"""Alipay's `service` messages: its check of an application gateway, and what it posts there later.

They are signed as `rsa2` is, but have no `app_id` and no time among their parameters. Both are
inside the XML of `biz_content`, which the app then parses for itself. So the XML is refused
wherever two parsers could find different values in it, as in XML signature wrapping.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn
from xml.parsers import expat

from sigguard.errors import Refused
from sigguard.keys.key import Key
from sigguard.messages.json_text import Json, scalar_text
from sigguard.messages.parameters import Parameters
from sigguard.schemes.base import Event
from sigguard.schemes.wire import parse_timestamp

_FIELDS = ("AppId", "CreateTime")
_LOWER_CASE_FIELDS = tuple(name.lower() for name in _FIELDS)
# The XML is parsed before the sender is known. A real message has a few hundred characters.
_LONGEST_XML = 32 * 1024
# An app may hand its parser bytes. Under UTF-7, for one, those would spell other markup.
_ENCODINGS = ("utf-8", "gbk", "gb2312", "gb18030")


@dataclass(frozen=True, slots=True)
class Origin:
    """The app that a message is for, and when it was made, in Unix seconds."""

    app_id: str
    created_at: float


def is_service_message(values: Mapping[str, Json]) -> bool:
    """Whether these parameters have the form of a `service` message."""
    if "app_id" in values or "biz_content" not in values:
        return False
    return (scalar_text(values.get("service")) or "").startswith("alipay.")


def read_origin(parameters: Parameters) -> Origin:
    """Read `AppId` and `CreateTime`, or refuse the request."""
    xml = parameters.text("biz_content")
    if len(xml) > _LONGEST_XML:
        raise Refused("too_large", f"Send at most {_LONGEST_XML} characters in biz_content.")
    found = _FieldReader().read(xml)
    for name in _FIELDS:
        if not found.get(name):
            raise Refused("malformed", f"The XML in biz_content has no {name}. Send it.")
    return Origin(found["AppId"], parse_timestamp(found["CreateTime"], "CreateTime") / 1000)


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


def event() -> Event:
    """Return a message's event. Only the app can write the XML answer, so it gets every copy."""
    return Event(_is_retried=False)


class _FieldReader:
    """Handlers for expat that take the two fields from one document.

    Each field is there once, directly under the root, as one run of text or one CDATA section.
    Other elements may be nested, as a chat message's are.
    """

    def __init__(self) -> None:
        self._found: dict[str, str] = {}
        self._depth = 0
        self._open_field: str | None = None
        self._has_cdata = False

    def read(self, xml: str) -> dict[str, str]:
        """Return the text of each field that is there."""
        parser = expat.ParserCreate("utf-8")  # the text is decoded, whatever it declares
        parser.buffer_text = True
        parser.XmlDeclHandler = _check_declaration
        parser.StartDoctypeDeclHandler = _refuse_markup  # before any entity is declared
        parser.CommentHandler = _refuse_markup
        parser.ProcessingInstructionHandler = _refuse_markup
        parser.StartElementHandler = self._start_element
        parser.EndElementHandler = self._end_element
        parser.CharacterDataHandler = self._add_text
        parser.StartCdataSectionHandler = self._start_cdata
        parser.EndCdataSectionHandler = self._end_cdata
        try:
            parser.Parse(xml.encode(), True)
        except (expat.ExpatError, UnicodeEncodeError):
            raise Refused("malformed", "biz_content is not XML. Send it unencrypted.") from None
        return self._found

    def _start_element(self, name: str, attributes: Mapping[str, str]) -> None:
        if attributes or ":" in name:
            _refuse_markup()
        if self._open_field:
            _refuse_field(self._open_field)
        self._depth += 1
        # Some parsers search at every depth, and some ignore the case of a name.
        if name.lower() in _LOWER_CASE_FIELDS:
            if name not in _FIELDS or name in self._found or self._depth != 2:
                _refuse_field(name)
            self._found[name] = ""
            self._open_field = name
            self._has_cdata = False

    def _end_element(self, name: str) -> None:
        self._depth -= 1
        self._open_field = None

    def _add_text(self, text: str) -> None:
        if self._open_field:
            # A DOM's `firstChild` would give only the first of two pieces.
            if self._has_cdata:
                _refuse_field(self._open_field)
            self._found[self._open_field] += text

    def _start_cdata(self) -> None:
        if self._open_field and (self._found[self._open_field] or self._has_cdata):
            _refuse_field(self._open_field)

    def _end_cdata(self) -> None:
        self._has_cdata = True


def _check_declaration(version: str, encoding: str | None, standalone: int) -> None:
    if encoding is not None and encoding.lower() not in _ENCODINGS:
        raise Refused("malformed", "The XML's encoding {} is not supported. Use UTF-8.", encoding)


def _refuse_markup(*_: object) -> NoReturn:
    raise Refused(
        "malformed",
        "Write the XML in biz_content with no DOCTYPE, comment, processing instruction, attribute "
        "or namespace.",
    )


def _refuse_field(name: str) -> NoReturn:
    raise Refused(
        "malformed", "In biz_content, write {} once, under the root, as one piece of text.", name
    )
