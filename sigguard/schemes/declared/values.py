"""The values of a request that a declaration reads or signs by name: finding and writing them."""

from collections import defaultdict
from collections.abc import Collection
from itertools import repeat
from typing import Any, TypeAlias

from sigguard.errors import Refused
from sigguard.messages.content import UTF8, Content, normalise, read_content
from sigguard.messages.http import Pair, Request
from sigguard.messages.json_text import Json, scalar_text, write_json
from sigguard.messages.limits import PARAMETERS, check_count, check_text_size
from sigguard.messages.parameters import (
    add_parameters,
    check_names,
    parsed_content,
    with_query,
    without_parameters,
)
from sigguard.messages.xml_text import STARTS_LIKE_XML, FlatXml, parse_xml, write_xml
from sigguard.schemes.declared.declaration import Declaration
from sigguard.schemes.declared.templates import JsonPath, Source

# A parameter's name, or a path in JSON. So a member "a.b" is not taken for b inside a.
# A header has no place among the values.
Place: TypeAlias = str | JsonPath | None
_CONTAINERS = (dict, list)


class Values:
    """One reading of the query and the body. What frameworks would disagree on is refused."""

    def __init__(self, declared: Declaration, request: Request) -> None:
        self._declared = declared
        self._request = request
        self._content = parsed_content(request) if declared.reads_json else read_content(request)
        self._xml = _xml_of(request, self._content, declared)
        self._document = self._content.document
        query, fields = self._content.decode()

        has_members = declared.sorts_json or declared.param_finds_json
        self._members = (has_members and self._content.members) or {}
        self._files = self._content.files()
        pairs = [*query, *fields, *(self._xml.fields.items() if self._xml else ())]
        check_names([*(name for name, _ in (*pairs, *self._files)), *self._members], request)
        self._query = dict(query)
        self._fields = fields
        self._flat = dict(pairs)

    def place_of(self, source: Source) -> Place:
        """Return where in this request a source points."""
        if source.kind != "param":
            return source.path or None
        is_member = self._declared.param_finds_json and source.name in self._members
        return (source.name,) if is_member else source.name

    def find(self, source: Source) -> str | None:
        """Return a source's value as it is signed, or None if it is absent or null."""
        place = self.place_of(source)
        if place is None:
            return self._request.headers.get(source.name)
        if isinstance(place, str):
            return self._flat.get(place)
        value = self._document
        for step in place:
            if step is None:
                value = _only_item(value, source)
            else:
                value = value.get(step) if isinstance(value, dict) else None
        if isinstance(value, _CONTAINERS):
            raise Refused("malformed", f"{source.name} is an object or array. Send one value.")
        return scalar_text(value)

    def parameters(self) -> dict[Place, Pair]:
        """Return all that `{params}` could hold."""
        found: dict[Place, Pair] = {pair[0]: pair for pair in self._flat.items()}
        if self._declared.sorts_json:
            for name, value in self._members.items():
                if isinstance(value, str):
                    found[(name,)] = (name, value)
                elif not isinstance(value, _CONTAINERS):
                    found[(name,)] = (name, scalar_text(value) or "")
        return found

    def for_app(self) -> Request:
        """Return a request from which every framework reads these same values."""
        return normalise(self._request, self._content, list(self._query.items()), self._fields)

    def sift(
        self, places: Collection[Place], skip: Collection[str] = (), names: Collection[str] = ()
    ) -> "Sieve":
        """Keep what a `Sieve` of these keeps, and list all else that `{body}` leaves."""
        sieve = Sieve(self._request, places, skip, names)
        if self._declared.signs_body:
            sieve.sift_parameters(self._query, ())
            return sieve
        if isinstance(self._document, _CONTAINERS):
            sieve.document = sieve.sift_json(self._document, (), "")
        elif self._content.kind in ("json", "opaque") and not self._xml:
            kinds = "a form, JSON or flat XML" if self._declared.params.xml else "a form or JSON"
            raise Refused(
                "unsigned_content",
                f"This scheme cannot sign such a body. Send {kinds}, with its Content-Type.",
            )
        sieve.sift_parameters(self._flat, self._files)
        return sieve

    def with_only(self, places: Collection[Place], names: Collection[str]) -> Request:
        """Return the request with only these values, and those that the declaration skips."""
        request = self._request
        sieve = self.sift(places, self._declared.params.skip, names)
        unwanted = {name for name, _ in sieve.parameters}
        if self._xml and not unwanted.isdisjoint(self._xml.fields):
            root, fields = self._xml
            kept = {name: text for name, text in fields.items() if name not in unwanted}
            request = request.with_body(write_xml(FlatXml(root, kept)))
        if sieve.leaves:
            request = request.with_body(write_json(sieve.document).encode())
        return without_parameters(request, unwanted) if unwanted else request

    def with_value(self, source: Source, text: str) -> Request:
        """Return the request with a value where a `param:` or `json:` source will find it."""
        request = self._request
        added = {source.name: text}
        if source.kind == "json":
            return self._with_json(source.path, text)
        # A body that is signed whole is left as it is.
        if not (self._declared.signs_body or source.name in self._query):
            if self._xml:
                root, fields = self._xml
                return request.with_body(write_xml(FlatXml(root, {**fields, **added})))
            if isinstance(self._document, dict) and self._declared.param_finds_json:
                return self._with_json((source.name,), text)
            if self._content.kind in ("form", "multipart"):
                return add_parameters(request, added)
        return with_query(request, added)

    def _with_json(self, path: JsonPath, text: str) -> Request:
        request = self._request
        if not request.body:
            request = request.with_headers({"content-type": "application/json"})
        elif self._document is None:
            raise Refused("malformed", "The body must be JSON. Send it with its Content-Type.")
        return request.with_body(write_json(_with_value(self._document, path, text)).encode())


class Sieve:
    """Sorts values into those that are kept, and a list of the others.

    Each is listed by its name as `caller.unsigned` has it, with its text.
    """

    def __init__(
        self,
        request: Request,
        places: Collection[Place],
        skip: Collection[str],
        names: Collection[str],
    ) -> None:
        """Each of `names` keeps all that it holds. One in `skip` does so only at the top level."""
        self.parameters: list[Pair] = []
        self.leaves: list[Pair] = []  # each scalar and each empty container of JSON
        self.document: Json = None  # what is kept of JSON
        self._max_body = request.max_body
        self._places = places
        self._names = names
        self._listed = {*skip, *names}
        self._count = 0
        self._size = 0
        # The places by their containers. A path for each leaf would cost more than the signature.
        self._steps: dict[JsonPath, set[str | None]] = defaultdict(set)
        for place in places:
            if isinstance(place, tuple):
                self._steps[place[:-1]].add(place[-1])

    @property
    def others(self) -> list[Pair]:
        """All that is not kept."""
        return self.parameters + self.leaves

    def sift_parameters(self, flat: dict[str, str], files: Collection[tuple[str, bytes]]) -> None:
        """List what is not kept. No source points at a file, so only its name can keep it."""
        pairs = [pair for pair in flat.items() if pair[0] not in self._places]
        # An upload is content even if it has no bytes, since it has a file name.
        pairs += [(name, "file " + data.decode("latin-1")) for name, data in files]
        self.parameters = [pair for pair in pairs if pair[0] not in self._listed]

    def sift_json(self, container: dict[str, Json] | list[Json], path: JsonPath, name: str) -> Json:
        """Return what is kept of a container, less each inner one that this empties.

        A path repeats its names, so both the count and the names' size are bounded.
        """
        self._count += len(container)
        self._size += len(container) * len(name)
        check_count(self._count, self._max_body, PARAMETERS, "JSON values")
        check_text_size(self._size, self._max_body)
        kept: list[tuple[Any, Json]] = []
        kept_steps = self._steps.get(path, ())
        front = f"{name}." if path else ""
        steps = container.items() if isinstance(container, dict) else zip(repeat(None), container)
        for step, value in steps:
            inner = f"{name}[]" if step is None else front + step
            if step in kept_steps or (inner in self._listed and self._keeps(inner, path, value)):
                kept.append((step, value))
            elif isinstance(value, str):
                self.leaves.append((inner, value))
            elif not (value and isinstance(value, _CONTAINERS)):
                self.leaves.append((inner, scalar_text(value) or ""))
            elif rest := self.sift_json(value, (*path, step), inner):
                kept.append((step, rest))
        return dict(kept) if isinstance(container, dict) else [each for _, each in kept]

    def _keeps(self, name: str, path: JsonPath, value: Json) -> bool:
        """Whether a name that is listed keeps its value, which lies in the container at `path`."""
        is_outermost = not path and name != "[]"
        return name in self._names or is_outermost or not (value and isinstance(value, _CONTAINERS))


def _xml_of(request: Request, content: Content, declared: Declaration) -> FlatXml | None:
    """Parse the body once, if it is XML and the declaration reads that."""
    if not declared.params.xml and declared.signs_body:
        return None
    looks_like_xml = STARTS_LIKE_XML.match(request.body)
    # Apps parse XML without looking at its label. As a form it would be one empty, harmless field.
    if (content.kind == "form" and looks_like_xml) or (
        content.kind == "multipart" and (looks_like_xml or declared.params.xml)
    ):
        raise Refused("malformed", "The body is labelled as a form. Send XML as text/xml.")
    if not (declared.params.xml and looks_like_xml):
        return None
    if content.label.charset not in UTF8:
        raise Refused("malformed", "Content-Type names another charset. Send XML in UTF-8.")
    content.xml = content.xml or parse_xml(request.body, request.max_body)
    return content.xml


def _only_item(value: Json, source: Source) -> Json:
    if value is None:
        return None
    if not (isinstance(value, list) and len(value) == 1):
        raise Refused("malformed", f"Send exactly one item at each [] of {source.name}.")
    return value[0]


def _with_value(document: Json, path: JsonPath, text: str) -> Json:
    """Return a copy that has the text at this path. What is missing on the way is added."""
    if not path:
        return text
    step = path[0]
    if step is not None and isinstance(document, dict | None):
        members = document or {}
        return {**members, step: _with_value(members.get(step), path[1:], text)}
    items = [None] if document is None else document
    if step is None and isinstance(items, list) and len(items) == 1:
        return [_with_value(items[0], path[1:], text)]
    raise Refused("malformed", "The JSON body does not have the shape that the scheme declares.")
