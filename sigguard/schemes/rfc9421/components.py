"""The values of covered components, and the signature base that they make (RFC 9421, section 2)."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

from sigguard.errors import Refused
from sigguard.messages.forms import parse_form
from sigguard.messages.http import LOWER_CASE_HEADER_NAME, Request, Response, join_headers
from sigguard.messages.percent import Encoding
from sigguard.schemes.rfc9421.fields import (
    Component,
    SignatureInput,
    UnknownField,
    parse,
    serialise,
)
from sigguard.schemes.wire import checked_origin

_QUERY_ENCODING = Encoding("-._*")
_DICTIONARIES = ("content-digest", "signature", "signature-input")
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}


def _origin(origin: str) -> tuple[str, str]:
    """Return the scheme, and the authority in lower case with no default port (section 2.2.3)."""
    scheme, _, authority = checked_origin(origin).partition("://")
    return scheme, authority.lower().removesuffix(_DEFAULT_PORTS.get(scheme, ""))


def _target_uri(request: Request) -> str:
    return checked_origin(request.origin) + _target(request)


# The derived components of section 2.2 that take no parameters.
_DERIVED: dict[str, Callable[[Request], str]] = {
    "@method": lambda request: request.method,
    "@target-uri": _target_uri,
    "@authority": lambda request: _origin(request.origin)[1],
    "@scheme": lambda request: _origin(request.origin)[0],
    "@request-target": lambda request: _target(request),
    "@path": lambda request: request.path or "/",
    "@query": lambda request: "?" + request.query,
}


def is_component_name(name: str) -> bool:
    """Whether this names a derived component or a header."""
    return name in _DERIVED or bool(LOWER_CASE_HEADER_NAME.fullmatch(name))


def signature_base(
    given: SignatureInput, request: Request, response: Response | None = None
) -> bytes:
    """Build the text that is signed (section 2.5), of the response if one is given.

    A value with a line feed is refused, since it could pass for a further component.
    """
    lines = []
    for component in given.components:
        if response is None:
            value = _of_request(component.name, component.options, request)
        else:
            value = _of_response(component, response, request)
        lines.append(f"{component.identifier}: {value}\n")
    base = "".join(lines) + f'"@signature-params": {given.serialised}'
    if not base.isascii() or base.count("\n") != len(lines):
        raise Refused("malformed", "A covered value is not one line of ASCII. Cover it with ;bs.")
    return base.encode()


def _target(request: Request) -> str:
    """Return the path and the query. A path with no leading slash would run into the authority."""
    if not request.path.startswith("/"):
        raise Refused("malformed", "The request's path must start with a slash.")
    return request.target


def _of_request(name: str, options: Mapping[str, Any], request: Request) -> str:
    """Return a component's value in a request."""
    if name in _DERIVED and not options:
        return _DERIVED[name](request)
    if name == "@query-param" and list(options) == ["name"] and type(options["name"]) is str:
        return _query_parameter(options["name"], request)
    return _field(name, options, request.headers, request.repeated_headers)


def _of_response(component: Component, response: Response, request: Request) -> str:
    """Return a component's value in a response, or under `req` in its request (section 2.4)."""
    options = dict(component.options)
    if options.pop("req", None) is True:
        return _of_request(component.name, options, request)
    if component.name == "@status":
        return str(response.status)
    headers, repeated = join_headers([(name.lower(), value) for name, value in response.headers])
    return _field(component.name, options, headers, repeated)


def _query_parameter(name: str, request: Request) -> str:
    """Return the value of `@query-param`. Section 2.2.8 forbids covering a repeated name."""
    values = _query_values(request.query).get(name, ())
    if len(values) != 1:
        raise Refused("malformed", "The covered query parameter {} must be there once.", name)
    return _QUERY_ENCODING.encode(values[0]).decode()


# Each of a signature's 64 components may ask for the same query or header, under each key. These
# caches keep a stranger from multiplying milliseconds of parsing in that way.
@lru_cache(maxsize=4)
def _query_values(query: str) -> dict[str, list[bytes]]:
    """Return the query's values by their encoded names."""
    values: dict[str, list[bytes]] = {}
    for name, value in parse_form(query.encode("latin-1")):
        values.setdefault(_QUERY_ENCODING.encode(name).decode(), []).append(value)
    return values


_dictionary = lru_cache(maxsize=64)(parse)


@lru_cache(maxsize=64)
def _strictly_serialised(name: str, value: str) -> str:
    """Return a header's value under `sf` (section 2.1.1).

    A sender's own header has no registered type, so it is a dictionary if it can be one. Otherwise
    it is a list, and an item is written just as a list of one is.
    """
    try:
        parsed = parse(name, value, "dictionary" if name in _DICTIONARIES else None)
    except UnknownField:
        try:
            parsed = _dictionary(name, value)
        except Refused:
            parsed = parse(name, value, "list")
    return serialise(parsed) if parsed else ""


def _field(
    name: str,
    options: Mapping[str, Any],
    headers: Mapping[str, str],
    repeated: Mapping[str, Sequence[str]] | None,
) -> str:
    """Return a header's value: as sent, or under `sf`, `key` or `bs` (sections 2.1 to 2.1.3)."""
    if name not in headers:
        if LOWER_CASE_HEADER_NAME.fullmatch(name):
            raise Refused("malformed", "The covered header {} is absent. Send it.", name)
        raise Refused(
            "malformed", "The component {} is not known, or not with those parameters.", name
        )
    value = headers[name].strip(" \t")
    if not options:
        return value
    if options.keys() == {"bs"} and options["bs"] is True:
        lines = (repeated or {}).get(name, [value])
        return serialise([line.strip(" \t").encode("latin-1") for line in lines])
    if options.keys() == {"sf"} and options["sf"] is True:
        return _strictly_serialised(name, value)
    if options.keys() <= {"key", "sf"} and type(options.get("key")) is str:
        member = _dictionary(name, value).get(options["key"])
        if member is None:
            raise Refused("malformed", "The header {} lacks its covered member.", name)
        return serialise([member])
    raise Refused("malformed", "The component {} has parameters that are not supported.", name)
