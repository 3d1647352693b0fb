"""A signature as a declared sender writes it."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from urllib.parse import quote

from sigguard.keys.algorithms import ALGORITHMS, Ecdsa
from sigguard.messages.percent import percent_decode
from sigguard.schemes.wire import encode_signature, from_base64

_HEX = re.compile(r"[0-9A-Fa-f]+")


def decode_signatures(written: Iterable[str], encoding: str) -> list[bytes]:
    """Return those of the signatures that are in this encoding."""
    if encoding == "hex":
        return [bytes.fromhex(text) for text in written if _is_hex(text)]
    if encoding == "base64-percent":
        written = [percent_decode(text.encode()).decode("latin-1") for text in written]
    return list(filter(None, map(from_base64, written)))


def _is_hex(text: str) -> bool:
    """Whether the text is whole bytes in hex."""
    return len(text) % 2 == 0 and _HEX.fullmatch(text) is not None


def out_of_der(signature: bytes, algorithms: Sequence[str]) -> bytes:
    """Most libraries write an ECDSA signature in DER. Return it as its algorithm takes it."""
    for name in algorithms:
        algorithm = ALGORITHMS[name]
        if isinstance(algorithm, Ecdsa):
            with suppress(ValueError, OverflowError):
                return algorithm.from_der(signature)
    return signature


def write_signature(signature: bytes, encoding: str) -> str:
    if encoding == "hex":
        return signature.hex()
    text = encode_signature(signature)
    return text if encoding == "base64" else quote(text, safe="")
