"""What providers share: the id in an event's JSON body, and the answer that means success."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress

from sigguard.errors import ConfigError, Refused
from sigguard.messages.json_text import Json, parse_object, scalar_text
from sigguard.messages.xml_text import STARTS_LIKE_XML, parse_xml

# An integer is kept as text, since `int` refuses more than a few thousand digits.
_DECODER = json.JSONDecoder(parse_int=str)
_HEAD_BYTES = 1024
# An object's first members, as far as each is a string, a number or a word, with its comma.
_LEADING_MEMBERS = re.compile(
    rb"\s*+\{(?:\s*+%(text)s\s*+:\s*+(?:%(text)s|[\w.+-]++)\s*+,)++"
    % {b"text": rb'"(?:[^"\\]++|\\.)*+"'}
)


def json_document(body: bytes) -> object:
    """Parse a body as the app would. One that is not JSON is no error, and gives None."""
    try:
        return _DECODER.decode(body.decode(json.detect_encoding(body), "surrogatepass"))
    except (ValueError, RecursionError):
        return None


def id_in(body: bytes, path: Sequence[str | None]) -> str | None:
    """Return the id at this path of a JSON body.

    Most senders put it first. A long body is then not parsed, which would cost more than its MAC.
    """
    head = _LEADING_MEMBERS.match(body, 0, _HEAD_BYTES) if len(body) > _HEAD_BYTES else None
    leading = head and id_at(json_document(head[0][:-1] + b"}"), path)
    return leading or id_at(json_document(body), path)


def id_at(document: object, path: Sequence[str | None]) -> str | None:
    """Return the integer, or the string that is not empty, under these nested names.

    None in the path stands for the only item of an array.
    """
    for name in path:
        if name is None:
            document = document[0] if isinstance(document, list) and len(document) == 1 else None
        else:
            document = document.get(name) if isinstance(document, dict) else None
    return document if isinstance(document, str) and document else None


class SuccessAnswer:
    """A text, and perhaps the one JSON or XML field of it that the sender looks at."""

    def __init__(self, text: str, field: str = "", *, is_demanded: bool = True) -> None:
        """Where the text is not demanded, any 2xx is a success, and only a duplicate gets it."""
        self.is_demanded = is_demanded
        self.text = text.encode()
        self.field = field
        self._is_xml = bool(STARTS_LIKE_XML.match(self.text))
        self._wanted = self._field_in(self.text) if field else None
        if field and self._wanted is None:
            raise ConfigError(
                "success_text has no such field. Name one of its JSON or flat XML, as in "
                '"return_code" or "result.status".'
            )

    @property
    def media_type(self) -> str:
        """The `Content-Type` that fits the text."""
        if isinstance(json_document(self.text), dict | list):
            return "application/json"
        kind = "text/xml" if self._is_xml else "text/plain"
        return kind if self.text.isascii() else f"{kind}; charset=utf-8"

    def agrees_with(self, body: bytes) -> bool:
        """Whether the sender would take this answer of the app's for success."""
        body = body.strip()
        if body == self.text.strip():
            return True
        return self._wanted is not None and self._field_in(body) == self._wanted

    def _field_in(self, body: bytes) -> str | None:
        if self._is_xml:
            with suppress(Refused):
                return parse_xml(body).fields.get(self.field)
            return None
        value: Json = parse_object(body)
        for name in self.field.split("."):
            value = value.get(name) if isinstance(value, dict) else None
        return scalar_text(value)
