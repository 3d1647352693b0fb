"""`rfc9421`: HTTP Message Signatures, with the `Content-Digest` of RFC 9530.

The RFC lets the sender choose what to cover, and leaves it to the verifier to demand enough
(sections 3.2.1 and 7.2.1). That demand is made here.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from sigguard.errors import ConfigError, Refused
from sigguard.keys.key import Key
from sigguard.keys.material import PublicKey, fingerprint
from sigguard.messages.content import check_query_charset, check_signed_bytes
from sigguard.messages.forms import parse_form
from sigguard.messages.http import LOWER_CASE_HEADER_NAME, Request, Response, join_headers
from sigguard.messages.percent import Encoding
from sigguard.schemes.base import Credentials, Reading, Scheme, Signer
from sigguard.schemes.wire import checked_origin, encode_signature, is_signed_by

_INPUT = "signature-input"
_SIGNATURE = "signature"
_DIGEST = "content-digest"
_LABEL = "sig"
_WHOLE_TARGET = frozenset(("@target-uri", "@request-target"))
_WAIVABLE = ("@method", "@path", "@query")
_ASYMMETRIC = (
    "rsa-v1_5-sha256",
    "rsa-pss-sha512",
    "ecdsa-p256-sha256",
    "ecdsa-p384-sha384",
    "ed25519",
)

_LONGEST_FIELD = 8192
_MAX_SIGNATURES = 8
_MAX_COMPONENTS = 64
_DIGESTS = {"sha-256": hashlib.sha256, "sha-512": hashlib.sha512}
_PARAMETER_TYPES = {"created": int, "expires": int, "keyid": str, "nonce": str, "alg": str}
_QUERY_ENCODING = Encoding("-._*")
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}


class Component(NamedTuple):
    """One thing that a signature covers: a header, or a derived part such as `@method`."""

    name: str
    options: Mapping[str, Any] = {}  # its parameters, such as `req` or `key`


_OF_EACH_RESPONSE = (Component("@status"), Component(_DIGEST))


@dataclass(slots=True)
class SignatureInput:
    """One member of `Signature-Input`: its components and parameters (section 4.1)."""

    label: str
    components: Sequence[Component]
    parameters: Mapping[str, Any]
    identifiers: Sequence[str]  # the components, as the signature base writes them
    serialised: str  # the value of @signature-params

    @classmethod
    def of(
        cls, label: str, components: Sequence[Component], parameters: Mapping[str, Any]
    ) -> "SignatureInput":
        """Build a member, and serialise it as the signature base does (section 2.3)."""
        identifiers = [_serialise(c) if c.options else _quoted(c.name) for c in components]
        # `True` serialises as "?1", and takes parameters as an inner list does.
        serialised = f"({' '.join(identifiers)}){_serialise((True, parameters))[2:]}"
        return cls(label, components, parameters, identifiers, serialised)


class Rfc9421(Scheme):
    """HTTP Message Signatures."""

    name = "rfc9421"
    window = 300
    algorithms = ("hmac-sha256", *_ASYMMETRIC)
    headers = (_INPUT,)
    _credentials_need_body = False
    _demands_key_id = True
    key_fields = ("require_components", "nonce_length", "optional_keyid")
    response_signatures = ("native",)
    response_algorithms = _ASYMMETRIC

    def prepare_key(self, key: Key) -> Key:
        if not all(map(_is_component_name, key.require_components)):
            raise ConfigError(
                "require_components takes lower-case header names and derived components, such "
                "as content-type and @authority."
            )
        return key

    def credentials(self, request: Request) -> Sequence[Credentials]:
        """Return credentials for each signature. Those that name a key come first."""
        inputs = _parse_inputs(request.headers[_INPUT])
        signatures = _parse_signatures(request.headers.get(_SIGNATURE, ""))
        found = []
        for given in inputs:
            if given.label not in signatures:
                raise Refused("malformed", "Signature has no member {}. Send it.", given.label)
            created = given.parameters.get("created", 0)
            expires = given.parameters.get("expires")
            lifetime = None if expires is None else expires - created
            key_id = given.parameters.get("keyid") or None
            nonce = given.parameters.get("nonce")
            signature = signatures[given.label]
            found.append(Credentials(key_id, [signature], created, nonce, lifetime, given))
        if len(found) > 1:
            found.sort(key=lambda each: each.key_id is None)
        return found

    def apply_key(self, credentials: Credentials, key: Key) -> Credentials:
        """Refuse a signature with no time. Only now is it known which of several is ours."""
        if "created" not in credentials.detail.parameters:
            raise Refused("unsigned_content", "The signature has no created time. Add it.")
        return credentials

    def readings(self, request: Request, credentials: Credentials, key: Key) -> Iterator[Reading]:
        """Yield the signature base, or refuse a signature that covers too little.

        The body is signed only through `Content-Digest`, so that is compared with it (section
        7.2.8). The request's `alg` chooses nothing, which rules out algorithm confusion (section
        7.3.6).
        """
        given: SignatureInput = credentials.detail
        query = check_signed_bytes(request)
        check_query_charset(request, query)
        text = signature_base(given, request)
        unsigned = _uncovered(given, request, key)
        missing = [name for name in unsigned if not _is_waived(name, key)]
        if missing:
            raise Refused(
                "unsigned_content", f"The signature must also cover {', '.join(missing)}."
            )
        reading = Reading(text, () if "@query" in unsigned else query, unsigned)
        digest = request.headers.get(_DIGEST)
        if given.parameters.get("alg", key.algorithm) != key.algorithm:
            reading.mismatch = f"The signature's alg is not this key's, {key.algorithm}. Use that."
        elif digest is not None and not _digest_matches(digest, request.body):
            reading.mismatch = (
                "Content-Digest does not match. Compute it over the body's exact bytes."
            )
        yield reading

    def sign(self, request: Request, signer: Signer) -> Request:
        """Add a signature that covers the method, the whole target and any body."""
        check_signed_bytes(request)
        names = ["@method", "@authority", "@path", "@query"]
        if request.body:
            request = request.with_headers({_DIGEST: _content_digest(request.body)})
            names += [name for name in (_DIGEST, "content-type") if name in request.headers]
        parameters = _parameters(signer, signer.key_id) | {"nonce": signer.nonce}
        given = SignatureInput.of(_LABEL, [Component(name) for name in names], parameters)
        return request.with_headers(_headers(given, signer.sign(signature_base(given, request))))

    def sign_response(
        self, response: Response, request: Request, credentials: Credentials, signer: Signer
    ) -> Response:
        """Sign the status and the body, and bind them to the request (section 2.4)."""
        asked: SignatureInput = credentials.detail
        response = response.with_headers({_DIGEST: _content_digest(response.body)})
        components = list(_OF_EACH_RESPONSE)
        content_type = response.header("content-type")
        if content_type and content_type.isascii():
            components.append(Component("content-type"))
        # Section 7.3.7 advises covering what the request's signature covered, and not it alone.
        components += [Component(c.name, {"req": True, **c.options}) for c in asked.components]
        binding = Component(_SIGNATURE, {"req": True, "key": asked.label})
        if binding not in components:
            components.append(binding)
        assert not isinstance(signer.material, bytes)
        parameters = _parameters(signer, fingerprint(signer.material))
        given = SignatureInput.of(_LABEL, components, parameters)
        signature = signer.sign(signature_base(given, request, response))
        return response.with_headers(_headers(given, signature))

    def verify_response(
        self, response: Response, request: Request, server_key: PublicKey, dialect: str | None
    ) -> bool | None:
        """Check that the response is signed, and answers this very request, for a client."""
        header = response.header(_INPUT)
        if header is None:
            return None
        try:
            given = _parse_inputs(header)[0]
            signature = _parse_signatures(response.header(_SIGNATURE) or "")[given.label]
            base = signature_base(given, request, response)
            intact = _digest_matches(response.header(_DIGEST) or "", response.body)
        except (Refused, KeyError):
            return False
        needed = [*_OF_EACH_RESPONSE, Component(_SIGNATURE, {"req": True, "key": _LABEL})]
        if not (intact and all(each in given.components for each in needed)):
            return False
        written = encode_signature(signature)
        return any(is_signed_by(server_key, name, written, base) for name in _ASYMMETRIC)


def _uncovered(given: SignatureInput, request: Request, key: Key) -> list[str]:
    """Return the components that the signature should cover and does not."""
    whole = {each.name for each in given.components if "key" not in each.options}
    needed = ["@method", *key.require_components]
    if _WHOLE_TARGET.isdisjoint(whole):
        needed += ["@path", "@query"] if request.query else ["@path"]
    missing = [name for name in needed if name not in whole]
    if request.body and _DIGEST not in whole:
        # One member will do, if it is a digest that is checked.
        members = {each.options["key"] for each in given.components if each.name == _DIGEST}
        if members.isdisjoint(_DIGESTS):
            missing.append(_DIGEST)
    return missing


def _is_waived(name: str, key: Key) -> bool:
    """Whether the key lets this component go unsigned.

    Some profiles leave out a part of the request line. None may leave out the body.
    """
    is_allowed = name in _WAIVABLE and name in (key.allow_unsigned or ())
    return is_allowed and name not in key.require_components


def _parameters(signer: Signer, key_id: str) -> dict[str, object]:
    return {"created": signer.seconds, "keyid": key_id, "alg": signer.algorithm}


def _headers(given: SignatureInput, signature: bytes) -> dict[str, str]:
    """Write `Signature-Input` and `Signature` for one signature."""
    return {
        _INPUT: f"{given.label}={given.serialised}",
        _SIGNATURE: _serialise({given.label: signature}),
    }


# The structured fields


def _serialise(structure: Any) -> str:
    """Write a structured field (RFC 8941, section 4.1)."""
    import http_sf

    return http_sf.ser(structure)


_quoted = lru_cache(maxsize=256)(_serialise)  # A sender covers the same names each time.


def _parse(name: str, value: str, kind: str = "dictionary", *, by_name: bool = False) -> Any:
    """Parse a structured field, or refuse the request. Under `by_name`, a registered kind wins."""
    import http_sf

    if len(value) > _LONGEST_FIELD:
        raise Refused("malformed", f"The header {{}} is over {_LONGEST_FIELD} bytes.", name)
    try:
        return http_sf.parse(value.encode("latin-1"), name if by_name else None, kind, _no_repeats)
    except (ValueError, OverflowError, OSError):
        raise Refused("malformed", "Write the header {} as a structured field.", name) from None


def _parse_inputs(header: str) -> list[SignatureInput]:
    """Parse `Signature-Input`, within the bounds on what a stranger may send."""
    members = _parse("signature-input", header)
    if not 0 < len(members) <= _MAX_SIGNATURES:
        raise Refused("malformed", f"Send 1 to {_MAX_SIGNATURES} signatures.")
    inputs = []
    for label, (items, parameters) in members.items():
        if not isinstance(items, list) or not all(type(name) is str for name, _ in items):
            raise Refused("malformed", "Signature-Input must list its components in quotes.")
        if len(items) > _MAX_COMPONENTS:
            raise Refused("malformed", f"Cover at most {_MAX_COMPONENTS} components.")
        _check_types(parameters)
        given = SignatureInput.of(label, [Component(*each) for each in items], parameters)
        if len(set(given.identifiers)) < len(items):
            raise Refused("malformed", "Signature-Input lists a component twice. List it once.")
        inputs.append(given)
    return inputs


def _check_types(parameters: Mapping[str, Any]) -> None:
    """Refuse a parameter of section 2.3 that has the wrong type."""
    for name, value in parameters.items():
        if _PARAMETER_TYPES.get(name, type(value)) is not type(value):
            kind = "an integer" if _PARAMETER_TYPES[name] is int else "a quoted string"
            raise Refused("malformed", f"Write the signature's {name} as {kind}.")


def _parse_signatures(header: str) -> dict[str, bytes]:
    """Return the bytes of each member of `Signature`, by its label (section 4.2)."""
    signatures = {label: value for label, (value, _) in _parse("signature", header).items()}
    if not all(isinstance(value, bytes) for value in signatures.values()):
        raise Refused("malformed", "Write each member of Signature as label=:<base64>:")
    return signatures


def _content_digest(body: bytes) -> str:
    """Write a body's `Content-Digest` (RFC 9530, section 2)."""
    return f"sha-256=:{encode_signature(hashlib.sha256(body).digest())}:"


def parse_digests(header: str) -> dict[str, bytes]:
    """Return the digests whose algorithm is strong and known."""
    members = _parse("content-digest", header)
    digests = {name: value for name, (value, _) in members.items() if name in _DIGESTS}
    if not all(isinstance(value, bytes) for value in digests.values()):
        raise Refused("malformed", "Write Content-Digest as sha-256=:<base64>:")
    if not digests:
        raise Refused("unsigned_content", "Content-Digest needs a sha-256 or sha-512 member.")
    return digests


def _digest_matches(header: str, body: bytes) -> bool:
    """Whether each digest of a known algorithm is the body's.

    Each must match, because the signature may cover only one member of the header.
    """
    if header.startswith("sha-256") and header == _content_digest(body):
        return True
    digests = parse_digests(header)
    return all(_DIGESTS[name](body).digest() == value for name, value in digests.items())


def _no_repeats(key: str, context: str) -> None:
    """Refuse a repeated key, of which RFC 8941 would keep the last in silence."""
    raise ValueError


# The values of covered components, and the signature base that they make (section 2)


def _origin(origin: str) -> tuple[str, str]:
    """Return the scheme, and the authority in lower case with no default port (section 2.2.3)."""
    scheme, _, authority = checked_origin(origin).partition("://")
    return scheme, authority.lower().removesuffix(_DEFAULT_PORTS.get(scheme, ""))


# The derived components of section 2.2 that take no parameters.
_DERIVED: dict[str, Callable[[Request], str]] = {
    "@method": lambda request: request.method,
    "@target-uri": lambda request: checked_origin(request.origin) + _target(request),
    "@authority": lambda request: _origin(request.origin)[1],
    "@scheme": lambda request: _origin(request.origin)[0],
    "@request-target": lambda request: _target(request),
    "@path": lambda request: request.path or "/",
    "@query": lambda request: "?" + request.query,
}


def _is_component_name(name: str) -> bool:
    """Whether this names a derived component or a header."""
    return name in _DERIVED or bool(LOWER_CASE_HEADER_NAME.fullmatch(name))


def signature_base(
    given: SignatureInput, request: Request, response: Response | None = None
) -> bytes:
    """Build the text that is signed (section 2.5), of the response if one is given.

    A value with a line feed is refused, since it could pass for a further component.
    """
    lines = []
    for identifier, component in zip(given.identifiers, given.components, strict=True):
        if response is None:
            value = _of_request(component.name, component.options, request)
        else:
            value = _of_response(component, response, request)
        lines.append(f"{identifier}: {value}\n")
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


_dictionary = lru_cache(maxsize=64)(_parse)


@lru_cache(maxsize=64)
def _strictly_serialised(name: str, value: str) -> str:
    """Return a header's value under `sf` (section 2.1.1).

    A sender's own header has no registered type, so it is a dictionary if it can be one. Otherwise
    it is a list, and an item is written just as a list of one is.
    """
    try:
        parsed = _parse(name, value, by_name=True)
    except Refused:
        parsed = _parse(name, value, "list", by_name=True)
    return _serialise(parsed) if parsed else ""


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
        return _serialise([line.strip(" \t").encode("latin-1") for line in lines])
    if options.keys() == {"sf"} and options["sf"] is True:
        return _strictly_serialised(name, value)
    if options.keys() <= {"key", "sf"} and type(options.get("key")) is str:
        member = _dictionary(name, value).get(options["key"])
        if member is None:
            raise Refused("malformed", "The header {} lacks its covered member.", name)
        return _serialise([member])
    raise Refused("malformed", "The component {} has parameters that are not supported.", name)
