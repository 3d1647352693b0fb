"""The answer that a declared sender takes for success."""

from contextlib import suppress

from sigguard.errors import ConfigError, Refused
from sigguard.messages.json_text import Json, parse_object, scalar_text
from sigguard.messages.xml_text import STARTS_LIKE_XML, parse_xml
from sigguard.schemes.event_ids import json_document


class SuccessAnswer:
    """A text, and perhaps the one JSON or XML field of it that the sender looks at."""

    def __init__(self, text: str, field: str = "") -> None:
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
