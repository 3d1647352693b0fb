"""Keys that are written as their numbers: JWK and JWKS (RFC 7517), and .NET's XML."""

import json
import re
from binascii import a2b_base64
from collections.abc import Mapping
from typing import Any

from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from sigguard.errors import ConfigError, printable

_CURVES: dict[str, ec.EllipticCurve] = {
    "P-256": ec.SECP256R1(),
    "P-384": ec.SECP384R1(),
    "P-521": ec.SECP521R1(),
    "secp256k1": ec.SECP256K1(),
}
_OTHER_CURVES = ("Ed448", "X25519", "X448", "SM2")
_XML_NAMES = {"Modulus": "n", "Exponent": "e", "D": "d", "P": "p", "Q": "q"}
# No XML parser is used, so a document cannot name entities or files.
_XML_NUMBER = re.compile(rf"<(?:\w+:)?({'|'.join(_XML_NAMES)})>([^<]*)<")
_XML_SPACE = re.compile(r"\s|&#(?:1[03]|x[AD]);|\\[nr]", re.IGNORECASE)
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)


def decode_base64(text: str | bytes) -> bytes:
    """Decode standard or URL-safe base64, padded or not. Raises ValueError."""
    data = text.encode("ascii") if isinstance(text, str) else text
    unpadded = data.replace(b"-", b"+").replace(b"_", b"/").rstrip(b"=")
    return a2b_base64(unpadded + b"=" * (-len(unpadded) % 4), strict_mode=True)


def unusable(kind: str) -> ConfigError:
    """Return the error for a sound key of a kind that no scheme signs with."""
    return ConfigError(
        f"this is a key for {kind}, which sigguard cannot use. Give an RSA, ECDSA or Ed25519 key."
    )


def read_jwk(text: str, key_id: str | None) -> object:
    """Read a JWK, or from a JWKS the key whose `kid` is `key_id`."""
    try:
        document = json.loads(text)
        return _from_jwk(_choose(document["keys"], key_id) if "keys" in document else document)
    except _DAMAGE:
        raise ConfigError(
            "this is not a key that can be read: it looks like JSON, but is no valid JWK or JWKS. "
            "Check that it was copied whole."
        ) from None


def read_xml(text: str) -> object:
    """Read what .NET's `RSA.ToXmlString` writes."""
    other = re.search(r"<(?:\w+:)?(DSA|ECDSA|EC)KeyValue", text)
    if other:
        raise ConfigError(f"this is an XML key for {other[1]}. Only RSA is read as XML: give PEM.")
    found = _XML_NUMBER.findall(text)
    members = {_XML_NAMES[name]: _XML_SPACE.sub("", value) for name, value in found}
    try:
        if len(members) == len(found):
            return _rsa(members)
    except _DAMAGE:
        pass
    raise ConfigError(
        "this is not a key that can be read: the XML does not hold one valid RSAKeyValue. Check "
        "that it was copied whole."
    )


def _choose(keys: list[Mapping[str, Any]], key_id: str | None) -> Mapping[str, Any]:
    """Return the one key of a JWKS that is meant. None is ever guessed."""
    if len(keys) == 1 and (key_id is None or "kid" not in keys[0]):
        return keys[0]
    if key_id is None:
        raise ConfigError(f"this JWKS holds {len(keys)} keys. Give only the JWK that is meant.")
    named = [key for key in keys if key.get("kid") == key_id]
    for_signing = [key for key in named if key.get("use", "sig") == "sig"]
    if len(for_signing) == 1:
        return for_signing[0]
    if named:
        raise ConfigError(
            f'this JWKS holds {len(for_signing)} signing keys whose kid is "{key_id}". Give only '
            "the JWK that is meant."
        )
    kids = printable(", ".join(str(key["kid"]) for key in keys if "kid" in key), 200)
    raise ConfigError(
        f'no key of this JWKS has the kid "{key_id}" (it has: {kids or "none"}). Make the id '
        "the kid, or give only the JWK that is meant."
    )


def _from_jwk(jwk: Mapping[str, Any]) -> object:
    """Build the key that a JWK describes."""
    kind = jwk["kty"]
    curve = jwk.get("crv")
    if kind == "oct":
        raise ConfigError(
            'this JWK holds a shared secret. Give its "k" as secret, with secret_encoding = '
            '"base64".'
        )
    if curve in _OTHER_CURVES:
        raise unusable(curve)
    if (kind, curve) == ("OKP", "Ed25519"):
        return _ed25519(jwk)
    return {"RSA": _rsa, "EC": _ec}[kind](jwk)


def _number(text: str) -> int:
    return int.from_bytes(decode_base64(text))


def _rsa(members: Mapping[str, str]) -> object:
    """Build an RSA key from its numbers (RFC 7518, section 6.3)."""
    n = _number(members["n"])
    e = _number(members["e"])
    public = rsa.RSAPublicNumbers(e, n)
    if not members.get("d"):
        return public.public_key()
    d = _number(members["d"])
    if "p" in members:
        p = _number(members["p"])
        q = _number(members["q"])
    else:
        p, q = rsa.rsa_recover_prime_factors(n, e, d)
    crt = rsa.rsa_crt_dmp1(d, p), rsa.rsa_crt_dmq1(d, q), rsa.rsa_crt_iqmp(p, q)
    return rsa.RSAPrivateNumbers(p, q, d, *crt, public).private_key()


def _ec(jwk: Mapping[str, str]) -> object:
    """Build an elliptic-curve key from its numbers (RFC 7518, section 6.2)."""
    curve = _CURVES[jwk["crv"]]
    public = ec.EllipticCurvePublicNumbers(_number(jwk["x"]), _number(jwk["y"]), curve)
    if "d" not in jwk:
        return public.public_key()
    return ec.EllipticCurvePrivateNumbers(_number(jwk["d"]), public).private_key()


def _ed25519(jwk: Mapping[str, str]) -> object:
    """Build an Ed25519 key from its bytes (RFC 8037, section 2)."""
    public = ed25519.Ed25519PublicKey.from_public_bytes(decode_base64(jwk["x"]))
    if "d" not in jwk:
        return public
    private = ed25519.Ed25519PrivateKey.from_private_bytes(decode_base64(jwk["d"]))
    if private.public_key() != public:
        raise ValueError("the two halves are not a pair")
    return private
