"""Key material: loading the half that is wanted, describing it, and making and writing new keys."""

import hashlib
import os
import re
from contextlib import suppress
from enum import Enum
from pathlib import Path
from typing import TypeAlias

from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
)

from sigguard.errors import ConfigError
from sigguard.keys.formats import NOT_A_KEY, Locked, decode_file, find_keys, unusable


class Fetched(Enum):
    """The material of a key with `fetch_key`: whichever RSA key its sender's certificate holds."""

    KEY = "fetched"


PublicKey: TypeAlias = rsa.RSAPublicKey | ec.EllipticCurvePublicKey | ed25519.Ed25519PublicKey
PrivateKey: TypeAlias = rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey | ed25519.Ed25519PrivateKey
Material: TypeAlias = PublicKey | PrivateKey | bytes | Fetched
FilePath: TypeAlias = str | os.PathLike[str]
KeySource: TypeAlias = FilePath | bytes | PublicKey | PrivateKey

STRONG_RSA_BITS = 2048

_ED25519_PRIME = 2**255 - 19
_ORDER_8_Y = 0x05FC536D880238B13933C6D305ACDFD5F098EFF289F4C345B027B2C28F95E826
# The y of each point whose order divides 8.
_SMALL_ORDER_YS = (0, 1, _ED25519_PRIME - 1, _ORDER_8_Y, _ED25519_PRIME - _ORDER_8_Y)
_LOOKS_LIKE_KEY = re.compile(
    r"""BEGIN\s | KeyValue\b | \sAAAA | PuTTY-User-Key
      | ^[\s\ufeff"']*+ (?: wh[ps]k_ | \{\s*" | [A-Za-z0-9][A-Za-z0-9+/=\s\\"']{58,}$ )""",
    re.VERBOSE,
)


def read_file(path: FilePath) -> bytes:
    """Read a file that the settings name, or raise `ConfigError`."""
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


def load_key(
    data: str | bytes, *, key_id: str | None = None, password: bytes | None = None
) -> PublicKey | PrivateKey:
    """Read a key of either half. Of a certificate and its private key, that is the private key."""
    found = find_keys(data, key_id, password)
    _refuse_several_private_keys(found)
    return _usable(next((key for key in found if isinstance(key, PrivateKey)), found[0]))


def load_public_key(data: KeySource, *, key_id: str | None = None) -> PublicKey:
    """Read a public key, or the first certificate. `key_id` is the `kid` to take from a JWKS."""
    first = find_keys(data, key_id, None)[0]
    key = None if isinstance(first, Locked) else _usable(first)
    if not isinstance(key, PublicKey):
        raise ConfigError(
            "this is a private key, where a public key belongs. Give its public half. For an "
            "OpenSSH file, run: ssh-keygen -y -f FILE; for PEM or DER, run: "
            "openssl pkey -in FILE -pubout"
        )
    return key


def load_private_key(data: KeySource, password: str | bytes | None = None) -> PrivateKey:
    """Read a private key, passing over any certificates before it."""
    if isinstance(password, str):
        password = password.encode(errors="surrogateescape")
    found = find_keys(data, None, password)
    _refuse_several_private_keys(found)
    key = _usable(next((key for key in found if not isinstance(key, PublicKey)), found[0]))
    if isinstance(key, PublicKey):
        cure = "Give the private one."
        if isinstance(key, ed25519.Ed25519PublicKey):
            cure += " It must be PEM: 64 hex digits are always read as an Ed25519 public key."
        raise ConfigError(f"this is a public key, where a private key belongs. {cure}")
    return key


def key_path(source: object) -> Path | None:
    """Where a key may be given as a path or as its text, return the path if it is one."""
    if isinstance(source, os.PathLike):
        return Path(source)
    if isinstance(source, str) and (os.path.isfile(source) or not _LOOKS_LIKE_KEY.search(source)):
        return Path(source)
    return None


def read_key_source(source: KeySource) -> KeySource:
    """Return the content of a key's file, or the key itself where it was given in place."""
    path = key_path(source)
    return read_file(path) if path else source


def public_half(key: PublicKey | PrivateKey) -> PublicKey:
    """Return the public key of a key of either half."""
    return key.public_key() if isinstance(key, PrivateKey) else key


def fingerprint(key: PublicKey | PrivateKey | Fetched) -> str:
    """The first 16 hex digits of the SHA-256 of the public key's DER (SPKI) form."""
    return "-" if key is Fetched.KEY else hashlib.sha256(public_der(key)).hexdigest()[:16]


def describe_key(material: Material) -> str:
    """Name a key's kind and size, such as `RSA 2048`."""
    if isinstance(material, bytes):
        return "secret"
    if material is Fetched.KEY:
        return "fetched"
    key = public_half(material)
    if isinstance(key, rsa.RSAPublicKey):
        return f"RSA {key.key_size}"
    return f"EC {key.curve.name}" if isinstance(key, ec.EllipticCurvePublicKey) else "Ed25519"


def check_strength(material: Material, least_bits: int) -> None:
    """Raise `ConfigError` for a key that is too short."""
    if is_weak(material, least_bits):
        raise ConfigError(
            f"{describe_key(material)} is too weak. Use a key of {least_bits} bits or more."
        )


def is_weak(material: Material, least_bits: int = STRONG_RSA_BITS) -> bool:
    """Whether this is an RSA key of fewer bits."""
    if isinstance(material, rsa.RSAPublicKey | rsa.RSAPrivateKey):
        return material.key_size < least_bits
    return False


def _refuse_several_private_keys(found: list[object]) -> None:
    """Raise `ConfigError` if a file has different private keys, since any choice is a guess."""
    count = len({fingerprint(key) for key in found if isinstance(key, PrivateKey)})
    if count > 1:
        raise ConfigError(f"this holds {count} private keys. Keep only the one that is meant.")


def _usable(found: object) -> PublicKey | PrivateKey:
    """Return what was found if it is a key that we can use. Otherwise raise `ConfigError`."""
    if isinstance(found, ed25519.Ed25519PublicKey) and _has_small_order(found):
        raise ConfigError(
            "this is a placeholder, or an Ed25519 key that anyone can sign for. Give the key "
            "that the partner shows."
        )
    if isinstance(found, PublicKey | PrivateKey):
        return found
    if isinstance(found, ConfigError):
        raise found from None
    other = re.fullmatch(r"(\w+?)(?:Public|Private)Key", type(found).__name__)
    if other:
        raise unusable(other[1])
    raise ConfigError(NOT_A_KEY)


def _has_small_order(key: ed25519.Ed25519PublicKey) -> bool:
    """Whether a key is a point of small order, as a template's row of zeros is.

    OpenSSL accepts forged signatures under such a key. RFC 8032, section 5.1.2, has the encoding.
    """
    y = int.from_bytes(key.public_bytes_raw(), "little") % 2**255  # the top bit is the sign of x
    return y % _ED25519_PRIME in _SMALL_ORDER_YS


def _shown(path: FilePath) -> str:
    """Return a path as an error may quote it. It may be a secret put in the wrong field."""
    text = os.fspath(path)
    if len(text) < 200 and re.search(r"\.[a-z]{2,6}$|/secrets?/", text) and text.isprintable():
        return text
    return "the file (its name is withheld, in case it is the secret itself)"


def new_private_key(algorithm: str = "rsa") -> PrivateKey:
    """Make a key for the algorithm of this name. Any other name gives an RSA key."""
    if algorithm == "ed25519":
        return ed25519.Ed25519PrivateKey.generate()
    if algorithm.startswith("ecdsa"):
        return ec.generate_private_key(ec.SECP384R1() if "p384" in algorithm else ec.SECP256R1())
    return rsa.generate_private_key(65537, STRONG_RSA_BITS)


def private_pem(key: PrivateKey) -> str:
    """Write a private key as unencrypted PKCS #8."""
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()


def public_pem(key: PublicKey | PrivateKey) -> str:
    """Write the public half of a key as SPKI."""
    return public_half(key).public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()


def public_der(key: PublicKey | PrivateKey) -> bytes:
    """Write the public half of a key as SPKI, in DER."""
    return public_half(key).public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
