"""`yop-notify`: YeePay's notifications, which are signed and then encrypted.

The signature is inside the ciphertext, so a stranger's bytes are decrypted before anything is
proved. RSA's PKCS #1 v1.5 padding and AES's PKCS #7 padding each give the plaintext away to
whoever can learn whether they were right: these are Bleichenbacher's attack and Vaudenay's padding
oracle. So nothing here stops at a failure, or tells of one. A step that fails hands on a stand-in,
every later step runs, and the one verdict is that of the signature. TLS 1.2 defends its RSA key
exchange in the same way (RFC 5246, section 7.4.7.1).
"""

import hmac
import os
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.padding import PKCS7

from sigguard._util.validators import error_context
from sigguard.errors import ConfigError, Refused
from sigguard.keys.key import Key
from sigguard.keys.material import Material, PrivateKey, check_strength, new_private_key
from sigguard.messages.content import FORM
from sigguard.messages.http import Request
from sigguard.messages.json_text import write_json
from sigguard.messages.parameters import (
    json_members,
    peek_parameters,
    read_parameters,
    without_parameters,
)
from sigguard.messages.percent import RFC3986
from sigguard.schemes.base import Credentials, Event, Gaps, Provider, Reading, Signer
from sigguard.schemes.wire import encode_url_safe, from_base64

KEY_ID = "customerIdentification"
ENVELOPE = "response"
_ALGORITHMS = ["AES", "SHA256"]
_BLOCK = 16  # bytes, of an AES block and also of the key


class _Envelope(NamedTuple):
    """The two encrypted parts, and the names of all that came beside them."""

    wrapped_key: bytes
    ciphertext: bytes
    unsigned: Sequence[str]


class YopNotify(Provider):
    """The `yop-notify` scheme.

    A key's `public_key` is YeePay's, and its `decryption_key` is the merchant's private key.
    """

    name = "yop-notify"
    window = None
    algorithms = ("rsa-v1_5-sha256",)
    key_fields = ("decryption_key",)

    def _names_events(self, key: Key) -> bool:
        return False

    def recognises(self, request: Request) -> bool:
        """Whether the parameters hold a merchant's id and an encrypted message."""
        names = peek_parameters(request)
        return KEY_ID in names and ENVELOPE in names

    def prepare_key(self, key: Key) -> Key:
        """Check that the key can decrypt, and make `once` its default."""
        with error_context("decryption_key"):
            if not isinstance(key.decryption_key, rsa.RSAPrivateKey):
                raise ConfigError(f"{self.name} needs the merchant's RSA private key here.")
            check_strength(key.decryption_key, self.min_rsa_bits)
            if key.decryption_key.public_key() == key.material:
                raise ConfigError("public_key is this key's own half. Give YeePay's there.")
        return super().prepare_key(key)

    def _new_decryption_key(self) -> PrivateKey:
        return new_private_key()

    def _unshared_part(self, key: Key) -> Material:
        """Return the merchant's own key, since nothing else tells two ids apart."""
        return key.decryption_key or key.material

    def credentials(self, request: Request) -> Sequence[Credentials]:
        """Read the id and the encrypted parts. There is no signature to read yet."""
        parameters = read_parameters(request)
        parameters.require_parameter_body()
        parts = parameters.text(ENVELOPE).split("$", 4)
        if parts[2:] != _ALGORITHMS:
            raise Refused("malformed", f"Write {ENVELOPE} as <key>$<message>$AES$SHA256.")
        unsigned = [name for name in (*parameters.values, *parameters.files) if name != ENVELOPE]
        envelope = _Envelope(from_base64(parts[0]) or b"", from_base64(parts[1]) or b"", unsigned)
        return [Credentials(parameters.text(KEY_ID), (), None, detail=envelope)]

    def readings(self, request: Request, credentials: Credentials, key: Key) -> Iterable[Reading]:
        """Decrypt the message, and return it with the signature that was inside."""
        envelope: _Envelope = credentials.detail
        assert isinstance(key.decryption_key, rsa.RSAPrivateKey)
        assert isinstance(key.material, rsa.RSAPublicKey)
        aes_key = _unwrap(envelope.wrapped_key, key.decryption_key)
        message, signature = _open(envelope.ciphertext, aes_key, key.material)
        event = partial(Event, success_text=b"SUCCESS", plaintext=message)
        reading = Reading(message, (), envelope.unsigned, event=event)
        reading._decrypted_signature = signature
        reading._gaps = Gaps(own=(KEY_ID,), take_out=partial(_take_out, envelope.unsigned))
        return [reading]

    def sign(self, request: Request, signer: Signer) -> Request:
        """Sign the body, and replace it by the form that holds it encrypted."""
        if not isinstance(signer.encryption_key, rsa.RSAPublicKey):
            raise ConfigError(f"encryption_key: {self.name} needs the merchant's RSA public key.")
        signed = request.body + b"$" + encode_url_safe(signer.sign(request.body)).encode()
        aes_key = os.urandom(_BLOCK)
        padder = PKCS7(8 * _BLOCK).padder()
        ciphertext = _cipher(aes_key).encryptor().update(padder.update(signed) + padder.finalize())
        wrapped_key = signer.encryption_key.encrypt(aes_key, padding.PKCS1v15())
        parts = [encode_url_safe(wrapped_key), encode_url_safe(ciphertext), *_ALGORITHMS]
        form = RFC3986.encode_pairs([(ENVELOPE, "$".join(parts)), (KEY_ID, signer.key_id)])
        return request.with_body(form).with_headers({"content-type": FORM})


def _take_out(unsigned: Sequence[str], request: Request, key: Key) -> Request:
    """Return the request without those of the unsigned fields that the key does not name."""
    names = {name for name in unsigned if name != KEY_ID and not key._lets_go_unsigned(name)}
    if not names:
        return request
    members = json_members(request)
    if members is not None:
        kept = {name: value for name, value in members.items() if name not in names}
        request = request.with_body(write_json(kept).encode())
    return without_parameters(request, names)


def _cipher(key: bytes) -> Cipher[modes.ECB]:
    return Cipher(algorithms.AES(key), modes.ECB())  # noqa: S305 - the wire format's choice


def _unwrap(wrapped_key: bytes, private_key: rsa.RSAPrivateKey) -> bytes:
    """Return the AES key, or a stand-in that behaves just as a wrong key does.

    A stranger must not be able to compute it, or a message encrypted under it would be accepted
    exactly when the padding is wrong. And it must be the same each time, as a real key is.
    """
    secret = private_key.private_numbers().d.to_bytes((private_key.key_size + 7) // 8)
    stand_in = hmac.digest(secret, wrapped_key, "sha256")[:_BLOCK]
    try:
        aes_key = private_key.decrypt(wrapped_key, padding.PKCS1v15())
    except ValueError:
        aes_key = b""
    return aes_key if len(aes_key) == _BLOCK else stand_in


def _open(ciphertext: bytes, aes_key: bytes, sender: rsa.RSAPublicKey) -> tuple[bytes, bytes]:
    """Return the message and its signature, or a stand-in signature that cannot verify."""
    size = (sender.key_size + 7) // 8
    stand_in = b"\0" + os.urandom(size - 1)
    is_intact = len(ciphertext) % _BLOCK == 0
    padded = _cipher(aes_key).decryptor().update(ciphertext)
    unpadder = PKCS7(8 * _BLOCK).unpadder()
    signed = unpadder.update(padded)
    try:
        last_block = unpadder.finalize()
    except ValueError:
        last_block = b""
        is_intact = False
    signed += last_block
    # Only the end can hold a signature, so the search takes the same time for any message.
    tail = signed[-4 * size :]
    _, dollar, written = tail.rpartition(b"$")
    message = signed[: len(signed) - len(written) - len(dollar)]
    signature = from_base64(written.rstrip().decode("latin-1")) or b""
    # OpenSSL would turn down a signature of the wrong size or range without doing the work.
    is_usable = len(signature) == size and int.from_bytes(signature) < sender.public_numbers().n
    return message, signature if is_intact and dollar and is_usable else stand_in
