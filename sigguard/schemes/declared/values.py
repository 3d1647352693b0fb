"""The values in a request's query and body, for a declaration that reads or signs them by name."""

from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple, TypeAlias

from sigguard.errors import Refused
from sigguard.messages.content import Content, normalise, read_content
from sigguard.messages.http import Request
from sigguard.messages.json_text import Json, scalar_text
from sigguard.messages.limits import PARAMETERS, check_count, check_text_size
from sigguard.messages.parameters import check_names, parsed_content
from sigguard.messages.xml_text import STARTS_LIKE_XML, FlatXml, parse_xml
from sigguard.schemes.declared.sources import JsonPath, Source

# A parameter's name, or a path in JSON. So a member "a.b" is not taken for b inside a.
Place: TypeAlias = str | JsonPath


class Layout(NamedTuple):
    """How a declaration reads a body."""

    signs_bytes: bool  # whether it is signed whole, and so need not be understood
    reads_xml: bool
    reads_json: bool
    sorts_json: bool  # whether `{params}` holds a JSON object's members
    param_finds_json: bool  # whether `param:` finds them


class Values:
    """One reading of the query and the body. What frameworks would disagree on is refused."""

    def __init__(self, request: Request, layout: Layout) -> None:
        self._request = request
        self._layout = layout
        self.content = parsed_content(request) if layout.reads_json else read_content(request)
        self.xml = _xml_of(request, self.content, layout)
        self._query, self._fields = self.content.decode()
        self.document = self.content.document

        members = self.document if isinstance(self.document, dict) else {}
        self._members = members if layout.sorts_json or layout.param_finds_json else {}
        self._files = [
            part.name.decode(errors="replace") for part in self.content.parts if part.is_file
        ]
        pairs = [*self._query, *self._fields, *(self.xml.fields.items() if self.xml else ())]
        names = [*(name for name, _ in pairs), *self._files, *self._members]
        check_count(len(names), request.max_body)
        check_names(names)
        self.query = dict(self._query)
        self._flat = dict(pairs)

    def place_of(self, source: Source) -> Place:
        """Return where in this request a `param:` or `json:` source points."""
        if source.kind == "json":
            return source.path
        is_member = self._layout.param_finds_json and source.name in self._members
        return (source.name,) if is_member else source.name

    def find(self, source: Source) -> str | None:
        """Return a source's value as it is signed, or None if it is absent or null."""
        if source.is_header:
            return self._request.headers.get(source.name)
        place = self.place_of(source)
        if isinstance(place, str):
            return self._flat.get(place)
        value = self.document
        for step in place:
            value = _step_into(value, step, source)
        if isinstance(value, dict | list):
            raise Refused("malformed", f"{source.name} is an object or array. Send one value.")
        return scalar_text(value)

    def parameters(self) -> Iterator[tuple[Place, str, str]]:
        """Yield the place, name and text of all that `{params}` could hold."""
        for name, text in self._flat.items():
            yield name, name, text
        if self._layout.sorts_json:
            for name, value in self._members.items():
                if not isinstance(value, dict | list):
                    yield (name,), name, scalar_text(value) or ""

    def outside_signed_bytes(self) -> Iterator[tuple[Place, str, str]]:
        """Yield the place, name and text of each value that `{body}` does not sign."""
        if self._layout.signs_bytes:
            yield from ((name, name, text) for name, text in self._query)
            return
        if self._request.body and not self._is_understood():
            kinds = "a form, JSON or flat XML" if self._layout.reads_xml else "a form or JSON"
            raise Refused(
                "unsigned_content",
                f"This scheme cannot sign such a body. Send {kinds}, with its Content-Type.",
            )
        yield from ((name, name, text) for name, text in self._flat.items())
        files = (part.content.decode("latin-1") for part in self.content.parts if part.is_file)
        # An upload is content even if it has no bytes, since it has a file name.
        yield from ((name, name, f"file {next(files)}") for name in self._files)
        if self.document:
            yield from _leaves(self.document, self._request)

    def for_app(self) -> Request:
        """Return a request from which every framework reads these same values."""
        return normalise(self._request, self.content, self._query, self._fields)

    def _is_understood(self) -> bool:
        is_form = self.content.kind in ("form", "multipart")
        return is_form or self.xml is not None or isinstance(self.document, dict | list)


def _xml_of(request: Request, content: Content, layout: Layout) -> FlatXml | None:
    """Parse the body once, if it is XML and the declaration reads that."""
    if not layout.reads_xml and layout.signs_bytes:
        return None
    looks_like_xml = STARTS_LIKE_XML.match(request.body)
    # Apps parse XML without looking at its label. As a form it would be one empty, harmless field.
    if (content.kind == "form" and looks_like_xml) or (
        content.kind == "multipart" and (looks_like_xml or layout.reads_xml)
    ):
        raise Refused("malformed", "The body is labelled as a form. Send XML as text/xml.")
    if not (layout.reads_xml and looks_like_xml):
        return None
    if content.label.charset not in (None, "utf-8", "utf8"):
        raise Refused("malformed", "Content-Type names another charset. Send XML in UTF-8.")
    content.xml = content.xml or parse_xml(request.body, request.max_body)
    return content.xml


def _step_into(value: Json, step: str | None, source: Source) -> Json:
    if step is not None:
        return value.get(step) if isinstance(value, dict) else None
    if value is None:
        return None
    if not (isinstance(value, list) and len(value) == 1):
        raise Refused("malformed", f"Send exactly one item at each [] of {source.name}.")
    return value[0]


def _leaves(document: Json, request: Request) -> Iterator[tuple[Place, str, str]]:
    """Yield each scalar and each empty container. A path repeats its names, so both are bounded."""
    waiting: list[tuple[JsonPath, str, Json]] = [((), "", document)]
    count = 0
    size = 0
    while waiting:
        path, name, value = waiting.pop()
        if not (value and isinstance(value, dict | list)):
            yield path, name, scalar_text(value) or ""
            continue
        count += len(value)
        size += len(value) * len(name)
        check_count(count, request.max_body, PARAMETERS, "JSON values")
        check_text_size(size, request.max_body)
        if isinstance(value, list):
            waiting += zip(repeat((*path, None)), repeat(f"{name}[]"), reversed(value))
        else:
            front = f"{name}." if path else ""
            waiting += [((*path, key), front + key, each) for key, each in reversed(value.items())]
