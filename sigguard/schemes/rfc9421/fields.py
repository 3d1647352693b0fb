"""The structured fields of RFC 9421 and RFC 9530.

`http-sf` parses them. It loops over characters in Python, which takes three times as long as an
RSA verification, so the parts that change with each request are first tried against patterns
for their canonical spelling. A property test holds those to what `http-sf` reads.
"""

import hashlib
import re
from binascii import a2b_base64, b2a_base64
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from sigguard.errors import Refused

_LONGEST_FIELD = 8192
_MAX_SIGNATURES = 8
_MAX_COMPONENTS = 64
_DIGESTS = {"sha-256": hashlib.sha256, "sha-512": hashlib.sha512}
_PARAMETER_TYPES = {"created": int, "expires": int, "keyid": str, "nonce": str, "alg": str}

_KEY = r"[a-z][a-z0-9_-]{0,63}"
_NUMBER = r"[1-9][0-9]{0,14}"
_TEXT = r"[ !#-\[\]-~]{0,256}"  # a string that needs no escapes
_USUAL_PARAMETER = re.compile(rf';({_KEY})=(?:({_NUMBER})|"({_TEXT})")')
_USUAL_INPUT = re.compile(
    rf'({_KEY})=(\([^()]{{0,2048}}\))((?:;{_KEY}=(?:{_NUMBER}|"{_TEXT}")){{0,8}})'
)
_USUAL_SIGNATURE = re.compile(rf"({_KEY})=:([^:]{{1,2048}}[^:=]={{0,2}}):")


class UnknownField(Refused):
    """No registry says whether this header is a dictionary, a list or an item."""


@dataclass(frozen=True, slots=True)
class Component:
    """One thing that a signature covers: a header, or a derived part such as `@method`."""

    name: str
    options: Mapping[str, Any]
    identifier: str  # as the signature base writes it

    @classmethod
    def of(cls, name: str, /, **options: Any) -> "Component":
        """Build a component from its name and its parameters, such as `req` or `key`."""
        return cls(name, options, serialise((name, options)))


@dataclass(slots=True)
class SignatureInput:
    """One member of `Signature-Input`: its components and parameters (section 4.1)."""

    label: str
    components: tuple[Component, ...]
    parameters: Mapping[str, Any]
    serialised: str  # the value of @signature-params
    whole: frozenset[str]  # the components that are covered in full

    @classmethod
    def of(
        cls, label: str, components: tuple[Component, ...], parameters: Mapping[str, Any]
    ) -> "SignatureInput":
        """Build a member, and serialise it as the signature base does (section 2.3)."""
        identifiers = " ".join([component.identifier for component in components])
        # `True` serialises as "?1", and takes parameters as an inner list does.
        serialised = f"({identifiers}){serialise((True, parameters))[2:]}"
        whole = frozenset([c.name for c in components if "key" not in c.options])
        return cls(label, components, parameters, serialised, whole)


def serialise(structure: Any) -> str:
    """Write a structured field (RFC 8941, section 4.1)."""
    import http_sf

    return http_sf.ser(structure)


def parse(name: str, value: str, kind: str | None = "dictionary") -> Any:
    """Parse a structured field, or refuse the request. With no `kind`, the name decides it."""
    import http_sf

    if len(value) > _LONGEST_FIELD:
        raise Refused("malformed", f"The header {{}} is over {_LONGEST_FIELD} bytes.", name)
    try:
        return http_sf.parse(value.encode("latin-1"), None if kind else name, kind, _no_repeats)
    except KeyError:
        raise UnknownField("malformed", "The header {} has no known structure.", name) from None
    except (ValueError, OverflowError, OSError):
        raise Refused("malformed", "Write the header {} as a structured field.", name) from None


def parse_inputs(header: str) -> list[SignatureInput]:
    """Parse `Signature-Input`, by the pattern if it has the usual form."""
    usual = _USUAL_INPUT.fullmatch(header)
    if usual:
        label, components, written_parameters = usual.groups()
        found = _USUAL_PARAMETER.findall(written_parameters)
        parameters = {name: int(number) if number else text for name, number, text in found}
        if len(parameters) == len(found):
            # Only the parameters change from one request to the next.
            first = _parse_any_inputs(f"{label}={components}")[0]
            _check_types(parameters)
            serialised = first.serialised + written_parameters
            return [
                SignatureInput(first.label, first.components, parameters, serialised, first.whole)
            ]
    return _parse_any_inputs(header)


@lru_cache(maxsize=256)
def _parse_any_inputs(header: str) -> list[SignatureInput]:
    """Parse `Signature-Input` in any form, within the bounds on what a stranger may send."""
    members = parse("signature-input", header)
    if not 0 < len(members) <= _MAX_SIGNATURES:
        raise Refused("malformed", f"Send 1 to {_MAX_SIGNATURES} signatures.")
    inputs = []
    for label, (items, parameters) in members.items():
        if not isinstance(items, list) or not all(type(name) is str for name, _ in items):
            raise Refused("malformed", "Signature-Input must list its components in quotes.")
        if len(items) > _MAX_COMPONENTS:
            raise Refused("malformed", f"Cover at most {_MAX_COMPONENTS} components.")
        _check_types(parameters)
        components = tuple(Component.of(name, **options) for name, options in items)
        if len({component.identifier for component in components}) < len(components):
            raise Refused("malformed", "Signature-Input lists a component twice. List it once.")
        inputs.append(SignatureInput.of(label, components, parameters))
    return inputs


def _check_types(parameters: Mapping[str, Any]) -> None:
    """Refuse a parameter of section 2.3 that has the wrong type."""
    for name, value in parameters.items():
        if _PARAMETER_TYPES.get(name, type(value)) is not type(value):
            kind = "an integer" if _PARAMETER_TYPES[name] is int else "a quoted string"
            raise Refused("malformed", f"Write the signature's {name} as {kind}.")


def parse_signatures(header: str) -> dict[str, bytes]:
    """Return the bytes of each member of `Signature`, by its label (section 4.2)."""
    usual = _USUAL_SIGNATURE.fullmatch(header)
    if usual:
        with suppress(ValueError):
            return {usual[1]: a2b_base64(usual[2], strict_mode=True)}
    signatures = {label: value for label, (value, _) in parse("signature", header).items()}
    if not all(isinstance(value, bytes) for value in signatures.values()):
        raise Refused("malformed", "Write each member of Signature as label=:<base64>:")
    return signatures


def content_digest(body: bytes) -> str:
    """Write a body's `Content-Digest` (RFC 9530, section 2)."""
    return f"sha-256=:{b2a_base64(hashlib.sha256(body).digest(), newline=False).decode()}:"


def parse_digests(header: str) -> dict[str, bytes]:
    """Return the digests whose algorithm is strong and known."""
    members = parse("content-digest", header)
    digests = {name: value for name, (value, _) in members.items() if name in _DIGESTS}
    if not all(isinstance(value, bytes) for value in digests.values()):
        raise Refused("malformed", "Write Content-Digest as sha-256=:<base64>:")
    if not digests:
        raise Refused("unsigned_content", "Content-Digest needs a sha-256 or sha-512 member.")
    return digests


def digest_matches(header: str, body: bytes) -> bool:
    """Whether each digest of a known algorithm is the body's.

    Each must match, because the signature may cover only one member of the header.
    """
    if header.startswith("sha-256") and header == content_digest(body):
        return True
    digests = parse_digests(header)
    return all(_DIGESTS[name](body).digest() == value for name, value in digests.items())


def covers_digest(given: SignatureInput) -> bool:
    """Whether a digest that is checked is also signed."""
    return "content-digest" in given.whole or any(
        component.name == "content-digest" and component.options["key"] in _DIGESTS
        for component in given.components
    )


def _no_repeats(key: str, context: str) -> None:
    """Refuse a repeated key, of which RFC 8941 would keep the last in silence."""
    raise ValueError
