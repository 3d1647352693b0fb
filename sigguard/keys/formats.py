"""Finding the keys in a file or a pasted text, whatever its format.

A label or a file name is never trusted: the content decides. What is recognised but cannot be
used is named in a `ConfigError`, which never quotes the key.
"""

import base64
import codecs
import json
import re
from binascii import a2b_base64
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from cryptography.exceptions import InternalError, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from sigguard.errors import ConfigError, printable

# Mail programs and web pages turn hyphens into dashes, and add spaces that cannot be seen.
_TYPOGRAPHY = str.maketrans("\xa0\u202f\u3000\u2013\u2014", "   --", "\u200b\ufeff")
_PEM_BLOCK = re.compile(r"- ?BEGIN ([A-Z0-9 ]+?) ?-++(.*?)(?<!-)-++ ?END ", re.DOTALL)
_PEM_CIPHER = re.compile(r"DEK-Info: *([A-Z0-9-]+),([0-9A-Fa-f]{32}|[0-9A-Fa-f]{16})")
_FILLER = re.compile(r"""\\+[nr]|[\s"'\\]""")
_SSH_LINE = re.compile(r"\b(?:ssh|ecdsa)-[\w@.-]{3,50}\s+(AAAA[A-Za-z0-9+/]+=*)")
_SSH_HEADER = re.compile(r"^[ \t]*[\w-]+:(?:.*\\\r?\n)*.*", re.MULTILINE)
_PKCS12 = re.compile(rb"\x30.{1,4}\x02\x01\x03\x30.{1,4}\x06\x09\x2a\x86\x48", re.DOTALL)
# The object identifiers of a KeyBag and a PKCS8ShroudedKeyBag (RFC 7292, section 4.2).
_PKCS12_KEY_BAG = re.compile(rb"\x06\x0b\x2a\x86\x48\x86\xf7\x0d\x01\x0c\x0a\x01[\x01\x02]")
_DSA = re.compile(rb"\x30.{1,12}\x06\x07\x2a\x86\x48\xce\x38\x04\x01|\0\0\0\x07ssh-dss", re.DOTALL)
_HEX_ED25519 = re.compile("[0-9A-Fa-f]{64}")
_SM2_CURVE = bytes.fromhex("06082a811ccf5501822d")
_UNREADABLE = (ValueError, UnsupportedAlgorithm, InternalError)
_UNLOCK_PKCS12 = "openssl pkcs12 -legacy -nodes -in FILE -out NEW"
# For each form of private key, the commands that remove its password and that change its cipher.
_COMMANDS = {
    "openssl": (
        "openssl pkey -in FILE -out NEW",
        "openssl pkey -provider default -provider legacy -aes256 -in FILE -out NEW",
    ),
    "pkcs12": (_UNLOCK_PKCS12, _UNLOCK_PKCS12),
    "openssh": ("ssh-keygen -p -N '' -f FILE", "ssh-keygen -p -Z aes256-ctr -f FILE"),
}
_OTHER_FILES = {
    "CERTIFICATE REQUEST": (
        "a certificate request. Get its key with: openssl req -in FILE -pubkey -noout"
    ),
    "BEGIN PKCS7": "a PKCS #7 bundle. Open it with: openssl pkcs7 -in FILE -print_certs",
    "BEGIN PGP": "a PGP key, which no scheme uses. Give the key that signs the requests.",
    "PuTTY-User-Key": "a PuTTY key. Convert it with: puttygen FILE -O private-openssh -o NEW",
    "\xfe\xed\xfe\xed": (
        "a Java key store. Convert it with: keytool -importkeystore -srckeystore FILE "
        "-destkeystore NEW -deststoretype PKCS12"
    ),
}
NOT_A_KEY = (
    "this is not a key that can be read. Give an RSA, EC or Ed25519 key or certificate as PEM, "
    "DER, bare base64, JWK, OpenSSH or .NET's XML, and check that it was copied whole."
)


class Locked(ConfigError):
    """A private key is encrypted, and the password is missing or wrong."""


def decode_file(data: bytes) -> str:
    """Decode a text file by its byte-order mark, else as UTF-8."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    return data.decode("utf-8-sig")


def find_keys(data: object, key_id: str | None, password: bytes | None) -> list[object]:
    """Return each key in order, or in its place the `ConfigError` that says why it is not read.

    `key_id` picks the key of a JWKS. If nothing is recognised, this raises `ConfigError`.
    """
    if isinstance(data, Mapping):  # a JWK that was parsed already, or written as a TOML table
        data = json.dumps(dict(data), default=str)
    if not isinstance(data, str | bytes):
        return [data]
    found = _keys_in(data, key_id, password)
    if not found:
        raise ConfigError(_what_else(_as_text(data), key_id))
    return found


def _keys_in(data: str | bytes, key_id: str | None, password: bytes | None) -> list[object]:
    """Return what the data holds, in a binary form or else as text."""
    if isinstance(data, bytes) and (key := _attempt(_from_binary, data, password)):
        return [key]
    text = _as_text(data).translate(_TYPOGRAPHY).strip()
    if blocks := _PEM_BLOCK.findall(text):
        found = [
            _attempt(_from_block, label, body, password)
            for label, body in blocks
            if "PARAM" not in label
        ]
    else:
        found = [_attempt(_from_text, text, key_id, password)]
    # A later block never stands in for a damaged first one: it may be the issuer's.
    return list(filter(None, found)) if found and found[0] else []


def _attempt(read: Callable[..., object], *arguments: object) -> object:
    """Return a reader's key, or its `ConfigError`, or None if the data is not in its format."""
    try:
        return read(*arguments)
    except ConfigError as error:
        return error
    except _UNREADABLE:
        return None


def _what_else(text: str, key_id: str | None) -> str:
    """Say what a text with no key in it is, or what lies under its base64 or hex."""
    if not text.strip():
        return "this is not a key that can be read: it is empty."
    for mark, what in _OTHER_FILES.items():
        if mark in text:
            return f"this is {what}"
    blocks = _PEM_BLOCK.findall(text)
    bare = _FILLER.sub("", blocks[0][1] if blocks else text)
    with suppress(ValueError):
        inner = bytes.fromhex(bare) if re.fullmatch("[0-9A-Fa-f]+", bare) else decode_base64(bare)
        if _keys_in(inner, key_id, None):
            return "this key is wrapped in a second layer of base64. Decode it once: base64 -d FILE"
        if len(inner) in (32, 64) or (len(inner) == 65 and inner[0] == 4):
            return (
                f"this is not a key that can be read, but {len(inner)} bare bytes: perhaps a "
                "secret, or an SM2, ECDSA or Ed25519 key with nothing to say which. Ask for it as "
                "PEM. SM2 is not supported."
            )
    return NOT_A_KEY


def _as_text(data: str | bytes) -> str:
    if isinstance(data, str):
        return data
    try:
        return decode_file(data)
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _from_block(label: str, body: str, password: bytes | None) -> object:
    """Read one PEM block (RFC 7468)."""
    cipher = _PEM_CIPHER.search(body)
    if cipher:
        # OpenSSL's older encryption is described only by the PEM headers, so write them again.
        headers = f"Proc-Type: 4,ENCRYPTED\nDEK-Info: {cipher[1]},{cipher[2]}\n\n"
        pem = _pem(label, decode_base64(_FILLER.sub("", body[cipher.end() :])), headers)
        return _private(serialization.load_pem_private_key, "openssl", pem, password)
    return _from_bare(_SSH_HEADER.sub("", body) if "SSH2" in label else body, password)


def _from_text(text: str, key_id: str | None, password: bytes | None) -> object:
    """Read a text that has no PEM lines."""
    if text.strip("'").startswith("{") or '"kty"' in text:
        return _read_jwk(text[text.find("{") : text.rfind("}") + 1], key_id)
    if re.search(r"<[\w:]*(?:KeyValue|Modulus)\b", text):
        return _read_xml(text)
    ssh_lines = set(_SSH_LINE.findall(text))
    if len(ssh_lines) > 1:
        raise ConfigError("this holds several OpenSSH keys. Give only the one meant.")
    if digits := _HEX_ED25519.fullmatch(_FILLER.sub("", text)):
        # An Ed25519 public key (RFC 8032, section 5.1.2), as Discord's console shows it.
        return ed25519.Ed25519PublicKey.from_public_bytes(bytes.fromhex(digits[0]))
    return _from_bare(ssh_lines.pop() if ssh_lines else text, password)


def _from_bare(text: str, password: bytes | None) -> object:
    """Read base64 or hex with no PEM lines, or a Standard Webhooks key."""
    text = _FILLER.sub("", text)
    if text.startswith("whpk_"):
        return ed25519.Ed25519PublicKey.from_public_bytes(decode_base64(text[5:]))
    if text.startswith("whsk_"):
        return ed25519.Ed25519PrivateKey.from_private_bytes(decode_base64(text[5:])[:32])
    is_hex = re.fullmatch("30[0-9A-Fa-f]+", text)
    return _from_binary(bytes.fromhex(text) if is_hex else decode_base64(text), password)


def _from_binary(data: bytes, password: bytes | None) -> object:
    """Try each loader whose form starts as the data does. None means that none could read it."""
    if _DSA.match(data):  # told without loading it, which cryptography warns of
        raise unusable("DSA")
    if data.startswith(b"openssh-key-v1\0"):
        pem = _pem("OPENSSH PRIVATE KEY", data)
        return _private(serialization.load_ssh_private_key, "openssh", pem, password)
    if data.startswith(b"\0\0\0"):  # an OpenSSH public key (RFC 4253, section 6.6)
        kind = data[4 : 4 + int.from_bytes(data[:4])]
        return serialization.load_ssh_public_key(kind + b" " + base64.b64encode(data))
    if _PKCS12.match(data):
        return _private(_from_pkcs12, "pkcs12", data, password)
    if data.startswith(b"\x30"):  # DER
        private = partial(
            _private, serialization.load_der_private_key, "openssl", password=password
        )
        for load in (serialization.load_der_public_key, private, _from_certificate):
            with suppress(*_UNREADABLE):
                return load(data)
        if _SM2_CURVE in data:
            raise unusable("SM2")
    return None


def _private(
    load: Callable[[bytes, bytes | None], object], form: str, data: bytes, password: bytes | None
) -> object:
    """Load a private key. One password serves several keys, so a key that needs none ignores it."""
    unlock, change_cipher = _COMMANDS[form]
    for attempt in (None, password):
        try:
            return load(data, attempt)
        except TypeError:  # how cryptography asks for a password, in all forms but PKCS #12
            continue
        except (ValueError, UnsupportedAlgorithm) as error:
            # `cryptography` raises the same errors for several causes. Only its words differ.
            if re.search(r"(?i)un(known|supported) (cipher|key encryption)", str(error)):
                raise ConfigError(
                    "this key is encrypted with a cipher that sigguard lacks. Change that with: "
                    + change_cipher
                ) from None
            if "bcrypt" in str(error):
                raise ConfigError(
                    "an OpenSSH key with a password needs the bcrypt package. Install that, or "
                    f"remove the password with: {unlock}"
                ) from None
            if attempt is None and form != "pkcs12":
                raise
            if isinstance(error, UnsupportedAlgorithm):
                raise unusable("SM2 or another uncommon algorithm") from None
    if password:
        raise Locked("the password does not open this key, or the key is damaged.")
    raise Locked(f"this key is protected by a password. Remove that with: {unlock}")


def _from_certificate(der: bytes) -> object:
    from cryptography import x509  # slow to import, and seldom needed

    try:
        return x509.load_der_x509_certificate(der).public_key()
    except x509.InvalidVersion:
        return None


def _from_pkcs12(der: bytes, password: bytes | None) -> object:
    """Return a PKCS #12 file's private key, or else the key of its first certificate."""
    from cryptography.hazmat.primitives.serialization import pkcs12  # imports x509

    # `cryptography` returns the first key, and says nothing of the rest. Java, Windows and OpenSSL
    # encrypt each key inside its bag, so the bags can be counted without the password.
    count = len(_PKCS12_KEY_BAG.findall(der))
    if count > 1:
        raise ConfigError(
            f"this PKCS #12 file holds {count} private keys. Copy out the one that is meant with: "
            "keytool -importkeystore -srckeystore FILE -srcalias NAME -destkeystore NEW"
        )
    key, certificate, others = pkcs12.load_key_and_certificates(der, password)
    return key or next((each.public_key() for each in (certificate, *others) if each), None)


def _pem(label: str, data: bytes, headers: str = "") -> bytes:
    body = base64.encodebytes(data).decode()
    return f"-----BEGIN {label}-----\n{headers}{body}-----END {label}-----\n".encode()


# Keys that are written as their numbers: JWK and JWKS (RFC 7517), and .NET's XML

_CURVES: dict[str, ec.EllipticCurve] = {
    "P-256": ec.SECP256R1(),
    "P-384": ec.SECP384R1(),
    "P-521": ec.SECP521R1(),
    "secp256k1": ec.SECP256K1(),
}
_OTHER_CURVES = ("Ed448", "X25519", "X448", "SM2")
_XML_NAMES = {"Modulus": "n", "Exponent": "e", "D": "d"}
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


def _read_jwk(text: str, key_id: str | None) -> object:
    """Read a JWK, or from a JWKS the key whose `kid` is `key_id`."""
    try:
        document = json.loads(text)
        return _from_jwk(_choose(document["keys"], key_id) if "keys" in document else document)
    except _DAMAGE:
        raise ConfigError(
            "this is not a key that can be read: it looks like JSON, but is no valid JWK or JWKS. "
            "Check that it was copied whole."
        ) from None


def _read_xml(text: str) -> object:
    """Read what .NET's `RSA.ToXmlString` writes."""
    other = re.search(r"<(?:\w+:)?(DSA|ECDSA|EC)KeyValue", text)
    if other:
        raise ConfigError(f"this is an XML key for {other[1]}. Only RSA is read as XML: give PEM.")
    found = _XML_NUMBER.findall(text)
    members = {_XML_NAMES[name]: _XML_SPACE.sub("", value) for name, value in found}
    if len(members) == len(found):
        with suppress(*_DAMAGE):
            return _rsa(members)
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
