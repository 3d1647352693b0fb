"""Key material, in the spellings that people paste."""

import base64
import codecs
import hashlib
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from sigguard.errors import ConfigError

PublicKey: TypeAlias = rsa.RSAPublicKey | ec.EllipticCurvePublicKey | ed25519.Ed25519PublicKey
PrivateKey: TypeAlias = rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey | ed25519.Ed25519PrivateKey
Material: TypeAlias = PublicKey | PrivateKey | bytes
FilePath: TypeAlias = str | os.PathLike[str]
KeySource: TypeAlias = FilePath | bytes | PublicKey | PrivateKey

STRONG_RSA_BITS = 2048

_PEM_BLOCK = re.compile(r"-+ ?BEGIN ([A-Z0-9 ]+?) ?-+(.*?)-+ ?END ", re.DOTALL)
_FILLER = re.compile(r"""\\+[nr]|[\s"'\\\ufeff]""")
_LOOKS_LIKE_KEY = re.compile(r"BEGIN |^\s*wh[ps]k_|^[\s\ufeff\"']*M[A-Za-z0-9+/=\s\\\"']{58,}$")
_NOT_A_KEY = (
    "this is not a key that can be read. Give an RSA, EC or Ed25519 key or certificate as PEM, "
    "DER or bare base64, and check that it was copied whole."
)
_ENCRYPTED = "this key is protected by a password. Remove that with: openssl pkey -in FILE"


def decode_file(data: bytes) -> str:
    """Decode a text file by its byte-order mark, else as UTF-8."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    return data.decode("utf-8-sig")


def read_file(path: FilePath) -> bytes:
    try:
        return Path(path).read_bytes()
    except (OSError, ValueError) as error:
        why = getattr(error, "strerror", None) or "not a path"
        raise ConfigError(f"cannot read {_shown(path)}: {why}. Check the path.") from None


def read_secret_file(path: FilePath) -> bytes:
    """Read a secret without the byte-order mark and final newline that editors add."""
    data = read_file(path)
    with suppress(UnicodeDecodeError):
        data = decode_file(data).encode()
    return data[:-1].removesuffix(b"\r") if data.endswith(b"\n") else data


def load_key(data: str | bytes) -> PublicKey | PrivateKey:
    """Read a public key, a private key or a certificate. A PEM label is not trusted."""
    if isinstance(data, bytes):
        if key := _load_der(data):
            return key
        data = _as_text(data)
    if "Proc-Type: 4,ENCRYPTED" in data:
        raise ConfigError(_ENCRYPTED)
    blocks = [body for label, body in _PEM_BLOCK.findall(data) if "PARAMETERS" not in label]
    text = _FILLER.sub("", blocks[0] if blocks else data)
    try:
        if text.startswith("whpk_"):
            return ed25519.Ed25519PublicKey.from_public_bytes(decode_base64(text[5:]))
        if text.startswith("whsk_"):
            return ed25519.Ed25519PrivateKey.from_private_bytes(decode_base64(text[5:])[:32])
        key = _load_der(decode_base64(text))
    except ValueError:
        key = None
    if key is None:
        raise ConfigError(_NOT_A_KEY)
    return key


def load_public_key(data: str | bytes | PublicKey | PrivateKey) -> PublicKey:
    key = load_key(data) if isinstance(data, str | bytes) else data
    if isinstance(key, PrivateKey):
        raise ConfigError(
            "this is a private key, where a public key belongs. Get its public half with: "
            "openssl pkey -in FILE -pubout"
        )
    if not isinstance(key, PublicKey):
        raise ConfigError(_NOT_A_KEY)
    return key


def load_private_key(data: str | bytes | PublicKey | PrivateKey) -> PrivateKey:
    key = load_key(data) if isinstance(data, str | bytes) else data
    if isinstance(key, PublicKey):
        raise ConfigError(
            "this is a public key, where a private key belongs. Give the private one."
        )
    if not isinstance(key, PrivateKey):
        raise ConfigError(_NOT_A_KEY)
    return key


def key_path(source: object) -> Path | None:
    """Where a key may be given as a path or as its text, return the path if it is one."""
    if isinstance(source, os.PathLike):
        return Path(source)
    if isinstance(source, str) and (os.path.isfile(source) or not _LOOKS_LIKE_KEY.search(source)):
        return Path(source)
    return None


def read_key_source(source: KeySource) -> str | bytes | PublicKey | PrivateKey:
    if isinstance(source, os.PathLike):
        return read_file(source)
    path = key_path(source)
    return read_file(path) if path else source


def decode_base64(text: str | bytes) -> bytes:
    """Decode standard or URL-safe base64, padded or not. Raises ValueError."""
    data = (text.encode("ascii") if isinstance(text, str) else text).rstrip(b"=")
    return base64.b64decode(data + b"=" * (-len(data) % 4), b"-_", validate=True)


def public_half(key: PublicKey | PrivateKey) -> PublicKey:
    return key.public_key() if isinstance(key, PrivateKey) else key


def fingerprint(key: PublicKey | PrivateKey) -> str:
    """The first 16 hex digits of the SHA-256 of the public key's DER (SPKI) form."""
    spki = public_half(key).public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    return hashlib.sha256(spki).hexdigest()[:16]


def describe_key(material: Material) -> str:
    if isinstance(material, bytes):
        return "secret"
    key = public_half(material)
    if isinstance(key, rsa.RSAPublicKey):
        return f"RSA {key.key_size}"
    return f"EC {key.curve.name}" if isinstance(key, ec.EllipticCurvePublicKey) else "Ed25519"


def check_strength(material: Material, least_bits: int) -> None:
    if is_weak(material, least_bits):
        raise ConfigError(
            f"{describe_key(material)} is too weak. Use a key of {least_bits} bits or more."
        )


def is_weak(material: Material, least_bits: int = STRONG_RSA_BITS) -> bool:
    if isinstance(material, rsa.RSAPublicKey | rsa.RSAPrivateKey):
        return material.key_size < least_bits
    return False


def _as_text(data: bytes) -> str:
    try:
        return decode_file(data)
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _load_der(der: bytes) -> PublicKey | PrivateKey | None:
    if not der.startswith(b"\x30"):
        return None
    for load in (serialization.load_der_public_key, _load_private, _load_certificate):
        try:
            key = load(der)
        except (ValueError, UnsupportedAlgorithm):
            continue
        return key if isinstance(key, PublicKey | PrivateKey) else None
    return None


def _load_private(der: bytes) -> object:
    try:
        return serialization.load_der_private_key(der, None)
    except TypeError:
        raise ConfigError(_ENCRYPTED) from None


def _load_certificate(der: bytes) -> object:
    from cryptography import x509

    try:
        return x509.load_der_x509_certificate(der).public_key()
    except x509.InvalidVersion:
        return None


def _shown(path: FilePath) -> str:
    """A path that cannot be read may be a secret put in the wrong field."""
    text = os.fspath(path)
    if len(text) < 200 and re.search(r"\.[a-z]{2,6}$|/secrets?/", text) and text.isprintable():
        return text
    return "the file (its name is withheld, in case it is the secret itself)"
