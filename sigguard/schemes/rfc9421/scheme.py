"""The `rfc9421` scheme's side of the protocol."""

from collections.abc import Iterator, Sequence

from sigguard.errors import ConfigError, Refused
from sigguard.keys.algorithms import ALGORITHMS
from sigguard.keys.key import Key
from sigguard.keys.material import PublicKey, fingerprint
from sigguard.messages.content import check_query_charset, check_signed_bytes
from sigguard.messages.content_type import read_content_type
from sigguard.messages.http import Request, Response
from sigguard.schemes.base import Credentials, Reading, Scheme, Signer
from sigguard.schemes.rfc9421 import fields
from sigguard.schemes.rfc9421.components import is_component_name, signature_base
from sigguard.schemes.rfc9421.fields import Component, SignatureInput

_INPUT, _SIGNATURE, _DIGEST = "signature-input", "signature", "content-digest"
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


class Rfc9421(Scheme):
    name = "rfc9421"
    window = 300
    algorithms = ("hmac-sha256", *_ASYMMETRIC)
    headers = (_INPUT,)
    key_fields = ("require_components", "nonce_length", "optional_keyid")
    response_signatures = ("native",)
    response_algorithms = _ASYMMETRIC

    def prepare_key(self, key: Key) -> Key:
        if not all(map(is_component_name, key.require_components)):
            raise ConfigError(
                "require_components takes lower-case header names and derived components, such "
                "as content-type and @authority."
            )
        return key

    def credentials(self, request: Request) -> Sequence[Credentials]:
        inputs = fields.parse_inputs(request.headers[_INPUT])
        signatures = fields.parse_signatures(request.headers.get(_SIGNATURE, ""))
        found = []
        for given in inputs:
            if given.label not in signatures:
                raise Refused("malformed", "Signature has no member {}. Send it.", given.label)
            get = given.parameters.get
            created, expires = get("created", 0), get("expires")
            lifetime = None if expires is None else expires - created
            key_id, signature = get("keyid") or None, signatures[given.label]
            found.append(Credentials(key_id, [signature], created, get("nonce"), lifetime, given))
        # Those that name a key come first.
        return sorted(found, key=lambda each: each.key_id is None) if found[1:] else found

    def _tries_unnamed(self, key: Key) -> bool:
        return key.optional_keyid

    def _without_key(self, credentials: Sequence[Credentials]) -> Refused | None:
        if credentials[0].key_id is None:
            return Refused("malformed", "The signature has no keyid. Add it.")
        return None

    def apply_key(self, credentials: Credentials, key: Key) -> Credentials:
        if "created" not in credentials.detail.parameters:
            raise Refused("unsigned_content", "The signature has no created time. Add it.")
        return credentials

    def readings(self, request: Request, credentials: Credentials, key: Key) -> Iterator[Reading]:
        given: SignatureInput = credentials.detail
        if query := check_signed_bytes(request):
            check_query_charset(read_content_type(request), query)
        text = signature_base(given, request)
        unsigned = _uncovered(given, request, key)
        if missing := [name for name in unsigned if not _is_waived(name, key)]:
            raise Refused(
                "unsigned_content", f"The signature must also cover {', '.join(missing)}."
            )
        reading = Reading(text, () if "@query" in unsigned else query, unsigned)
        digest = request.headers.get(_DIGEST)
        if given.parameters.get("alg", key.algorithm) != key.algorithm:
            reading.mismatch = f"The signature's alg is not this key's, {key.algorithm}. Use that."
        elif digest is not None and not fields.digest_matches(digest, request.body):
            reading.mismatch = (
                "Content-Digest does not match. Compute it over the body's exact bytes."
            )
        yield reading

    def sign(self, request: Request, signer: Signer) -> Request:
        check_signed_bytes(request)
        names = ["@method", "@authority", "@path", "@query"]
        if request.body:
            request = request.with_headers({_DIGEST: fields.content_digest(request.body)})
            names += [name for name in (_DIGEST, "content-type") if name in request.headers]
        parameters = _parameters(signer, signer.key_id) | {"nonce": signer.nonce}
        given = SignatureInput.of(_LABEL, tuple(map(Component.of, names)), parameters)
        return request.with_headers(_headers(given, signer.sign(signature_base(given, request))))

    def sign_response(
        self, response: Response, request: Request, credentials: Credentials, signer: Signer
    ) -> Response:
        asked: SignatureInput = credentials.detail
        response = response.with_headers({_DIGEST: fields.content_digest(response.body)})
        components = [Component.of("@status"), Component.of(_DIGEST)]
        if (response.header("content-type") or "\xff").isascii():
            components.append(Component.of("content-type"))
        # The RFC advises covering what the request's signature covered, and not it alone.
        components += [Component.of(c.name, req=True, **c.options) for c in asked.components]
        if (binding := Component.of(_SIGNATURE, req=True, key=asked.label)) not in components:
            components.append(binding)
        assert not isinstance(signer.material, bytes)
        parameters = _parameters(signer, fingerprint(signer.material))
        given = SignatureInput.of(_LABEL, tuple(components), parameters)
        signature = signer.sign(signature_base(given, request, response))
        return response.with_headers(_headers(given, signature))

    def verify_response(
        self, response: Response, request: Request, server_key: PublicKey, dialect: str | None
    ) -> bool | None:
        if (header := response.header(_INPUT)) is None:
            return None
        try:
            given = fields.parse_inputs(header)[0]
            signature = fields.parse_signatures(response.header(_SIGNATURE) or "")[given.label]
            base = signature_base(given, request, response)
            intact = fields.digest_matches(response.header(_DIGEST) or "", response.body)
        except (Refused, KeyError):
            return False
        needed = [Component.of("@status"), Component.of(_DIGEST)]
        needed.append(Component.of(_SIGNATURE, req=True, key=_LABEL))
        if not intact:
            return False
        covered = [(component.name, component.options) for component in given.components]
        return all((each.name, each.options) in covered for each in needed) and any(
            ALGORITHMS[name].fits(server_key)
            and ALGORITHMS[name].verify(server_key, [signature], base, b"")
            for name in _ASYMMETRIC
        )


def _uncovered(given: SignatureInput, request: Request, key: Key) -> list[str]:
    needed = ["@method", *key.require_components]
    if _WHOLE_TARGET.isdisjoint(given.whole):
        needed += ["@path", "@query"] if request.query else ["@path"]
    missing = [name for name in needed if name not in given.whole]
    if request.body and not fields.covers_digest(given):
        missing.append(_DIGEST)
    return missing


def _is_waived(name: str, key: Key) -> bool:
    """Some profiles leave out a part of the request line. None may leave out the body."""
    is_allowed = name in _WAIVABLE and name in (key.allow_unsigned or ())
    return is_allowed and name not in key.require_components


def _parameters(signer: Signer, key_id: str) -> dict[str, object]:
    return {"created": signer.seconds, "keyid": key_id, "alg": signer.algorithm}


def _headers(given: SignatureInput, signature: bytes) -> dict[str, str]:
    return {
        _INPUT: f"{given.label}={given.serialised}",
        _SIGNATURE: fields.serialise({given.label: signature}),
    }
