"""A request's parameters: the query's together with those of a form or a JSON object.

They share one signed text, so a name may come only once among them all. Of a repeated name, Flask
takes the first value and Django the last, which is how HTTP parameter pollution works.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from sigguard.errors import Refused
from sigguard.messages.content import Content, normalise, read_content
from sigguard.messages.forms import Part, with_fields, write_multipart
from sigguard.messages.http import Pair, Request
from sigguard.messages.json_text import Json, parse_json, scalar_text, write_json
from sigguard.messages.limits import check_count


@dataclass(slots=True, repr=False)
class Parameters:
    """Every parameter by name, in the order sent, and the files beside them."""

    values: dict[str, Json]
    files: dict[str, bytes]
    query: Sequence[Pair]
    fields: Sequence[Pair]
    request: Request
    content: Content
    charset: str

    def text(self, name: str) -> str:
        """Return a parameter that must be there, or refuse the request as malformed."""
        text = scalar_text(self.values.get(name))
        if not text:
            raise Refused("malformed", f"The parameter {name} is missing or empty. Send it.")
        return text

    def in_query(self, names: Collection[str]) -> set[str]:
        """Return those of the names that arrived in the query."""
        return {name for name, _ in self.query if name in names}

    def beside_body(self) -> set[str]:
        """Return the names in the query, if the request also has a body."""
        return {name for name, _ in self.query} if self.request.body else set()

    def require_parameter_body(self) -> None:
        """Refuse a body that is neither a form nor a JSON object, as unsigned."""
        if self.content.members is None and self.content.kind in ("json", "opaque"):
            raise Refused(
                "unsigned_content",
                "This scheme cannot sign such a body. Send a form or a JSON object, with its "
                "Content-Type.",
            )

    def for_app(self) -> Request:
        """Return a request from which every framework reads these same values."""
        return normalise(self.request, self.content, self.query, self.fields, self.charset)


def peek_parameters(request: Request) -> Mapping[str, Json]:
    """Return the parameters before their charset is known. Only ASCII text is right."""
    content = parsed_content(request)
    if not (content.query or content.fields):
        return content.members or {}
    if content.peeked is None:
        pairs = (*content.query, *content.fields)
        fields = {name.decode("latin-1"): text.decode("latin-1") for name, text in pairs}
        content.peeked = fields | (content.members or {})
    return content.peeked


def json_members(request: Request) -> dict[str, Json] | None:
    """Return the body's members, if it is a JSON object."""
    return parsed_content(request).members


def read_parameters(request: Request, charset: str = "utf-8") -> Parameters:
    """Read the parameters, refusing any that frameworks would resolve in different ways."""
    content = parsed_content(request)
    query, fields = content.decode(charset)
    files = content.files(charset)
    values = content.members or {}
    if query or fields or files:
        check_names([*(name for name, _ in (*query, *fields, *files)), *values], request)
        values = {**dict(query), **dict(fields), **values}
    else:
        check_names(values, request)
    return Parameters(values, dict(files), query, fields, request, content, charset)


def check_names(names: Collection[str], request: Request) -> None:
    """Refuse too many names, a repeated one, or one that could pass for several pairs in a text."""
    check_count(len(names), request.max_body)
    joined = "".join(names)
    if "&" not in joined and "=" not in joined and len(set(names)) == len(names):
        return
    seen = set()
    for name in names:
        if "&" in name or "=" in name:
            raise Refused("malformed", "The parameter name {} holds & or =. Rename it.", name)
        if name in seen:
            raise Refused("malformed", "The parameter {} is given twice. Send it once.", name)
        seen.add(name)


def add_parameters(request: Request, added: Mapping[str, str]) -> Request:
    """Put parameters beside the others: in the body where it holds them, else in the query.

    A field there of the same name is replaced.
    """
    content = parsed_content(request)
    if content.members is not None:
        return replace(request, body=write_json({**content.members, **added}).encode())
    if content.kind == "multipart":
        fields = {name.encode(): value.encode() for name, value in added.items()}
        kept = [part for part in content.parts if part.is_file or part.name not in fields]
        parts = [*kept, *map(Part, fields, fields.values())]
        return replace(request, body=write_multipart(parts, content.label.boundary))
    if content.kind == "form":
        return replace(request, body=with_fields(request.body, added))
    return with_query(request, added)


def without_parameters(request: Request, names: Collection[str]) -> Request:
    """Take parameters and files out of the query and a form. The request's text must be UTF-8."""
    content = read_content(request)
    body = request.body
    if content.kind == "form":
        body = with_fields(body, dict.fromkeys(names))
    elif content.kind == "multipart":
        kept = [part for part in content.parts if part.name.decode(errors="replace") not in names]
        body = write_multipart(kept, content.label.boundary)
    return with_query(request.with_body(body), dict.fromkeys(names))


def with_query(request: Request, changes: Mapping[str, str | None]) -> Request:
    """Replace these parameters of the query, or remove the ones given as None."""
    query = with_fields(request.query.encode("latin-1"), changes)
    return replace(request, query=query.decode("latin-1"))


def parsed_content(request: Request) -> Content:
    """Return the request's content, with its `document` if the body is JSON.

    The result is kept on the request, so it is parsed once, however many schemes look at it.
    """
    content: Content | None = request.parsed
    if content is None:
        content = read_content(request)
        if content.kind == "json":
            content.document = parse_json(request.body, request.max_body)
            if isinstance(content.document, dict):
                content.members = content.document
                check_count(len(content.members), request.max_body)
        request.parsed = content
    return content
