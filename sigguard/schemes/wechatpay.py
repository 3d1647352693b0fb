"""`wechatpay`: WeChat Pay's v3 notifications, signed with RSA and holding an encrypted resource."""

import secrets
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from sigguard.errors import ConfigError, Refused
from sigguard.keys.key import Key
from sigguard.keys.secrets import typo_in
from sigguard.messages.content import check_signed_bytes
from sigguard.messages.http import Request
from sigguard.messages.json_text import parse_object, write_json
from sigguard.schemes.base import NO_EXCUSES, Credentials, Event, Probe, Provider, Reading, Signer
from sigguard.schemes.events import id_at, json_document
from sigguard.schemes.wire import (
    decode_signature,
    encode_signature,
    from_base64,
    parse_nonce,
    parse_timestamp,
    single_header,
)

_KEY_LENGTH = 32
_NOT_THE_KEY = f"give the APIv3 key, which has exactly {_KEY_LENGTH} characters."


def _headers_of(name: str) -> tuple[str, ...]:
    return (f"{name}-timestamp", f"{name}-nonce", f"{name}-signature", f"{name}-serial")


class WeChatPay(Provider):
    """The serial is not signed, so it does not choose the key: each is tried."""

    name = "wechatpay"
    window = 300
    algorithms = ("rsa-v1_5-sha256",)
    headers = _headers_of(name)
    key_fields = ("decryption_key",)
    _title = "WeChat Pay"
    _fixed_headers: ClassVar[Mapping[str, str]] = {
        "wechatpay-signature-type": "WECHATPAY2-SHA256-RSA2048"
    }

    def prepare_key(self, key: Key) -> Key:
        if key.decryption_key is not None and not _is_api_key(key.decryption_key):
            slip = typo_in(key.decryption_key)
            raise ConfigError(
                f"decryption_key: {_NOT_THE_KEY}" + (f" This {slip}." if slip else "")
            )
        return super().prepare_key(key)

    def _new_decryption_key(self) -> str:
        return secrets.token_hex(_KEY_LENGTH // 2)

    def credentials(self, request: Request) -> Sequence[Credentials]:
        time_header, nonce_header, signature_header, serial_header = self.headers
        if request.header(signature_header).startswith(f"{self.name.upper()}/SIGNTEST/"):
            raise Probe("bad_signature", f"This is {self._title}'s probe, which must be refused.")
        single_header(request, serial_header)
        signature = decode_signature(single_header(request, signature_header), signature_header)
        timestamp = parse_timestamp(single_header(request, time_header), time_header)
        nonce = parse_nonce(single_header(request, nonce_header), nonce_header)
        return [Credentials(None, [signature], timestamp, nonce)]

    def readings(self, request: Request, credentials: Credentials, key: Key) -> Iterable[Reading]:
        unsigned = [name for name, _ in check_signed_bytes(request)]
        event = partial(_event, request.body, key)
        text, body = _signed_text(
            int(credentials.timestamp or 0), str(credentials.nonce), request.body
        )
        return [Reading(text, (), unsigned, body=body, event=event, _gaps=NO_EXCUSES)]

    def sign(self, request: Request, signer: Signer) -> Request:
        check_signed_bytes(request)
        if signer.encryption_key is not None:
            request = request.with_body(_with_resource_encrypted(request.body, signer))
        signature = signer.sign(*_signed_text(signer.seconds, signer.nonce, request.body))
        serial = request.headers.get(self.headers[-1], "PUB_KEY_ID_TEST")
        values = (str(signer.seconds), signer.nonce, encode_signature(signature), serial)
        headers = dict(zip(self.headers, values, strict=True))
        return request.with_headers({**headers, **self._fixed_headers})

    def refusal_body(self, refusal: Refused, request: Request, key: Key | None) -> object:
        return {"code": "FAIL", "message": refusal.detail}


class DouyinPay(WeChatPay):
    """`douyinpay`: the same notifications, under headers that start with `Douyinpay-`."""

    name = "douyinpay"
    headers = _headers_of(name)
    _title = "Douyin Pay"
    _fixed_headers: ClassVar[Mapping[str, str]] = {}


def _signed_text(seconds: int, nonce: str, body: bytes) -> tuple[bytes, bytes]:
    return f"{seconds}\n{nonce}\n".encode("latin-1"), body + b"\n"


def _is_api_key(key: object) -> bool:
    return isinstance(key, bytes) and len(key) == _KEY_LENGTH


def _event(body: bytes, key: Key) -> Event:
    document = json_document(body)
    resource = document.get("resource") if isinstance(document, dict) else None
    plaintext = None
    if resource is not None and isinstance(key.decryption_key, bytes):
        plaintext = _decrypt(resource, key.decryption_key)
        if plaintext is None:
            # WeChat Pay did sign it, so the fault is ours, and it must be sent again.
            raise ConfigError(
                f"The decryption_key of the key {key.id} does not decrypt a verified "
                "notification. Set it to the merchant's current APIv3 key."
            )
    # A retry has a new nonce as well as a new time.
    return Event(id=id_at(document, ["id"]), text=body, plaintext=plaintext)


def _decrypt(resource: Any, key: bytes) -> bytes | None:
    try:
        nonce, associated = resource["nonce"], resource.get("associated_data") or ""
        ciphertext = from_base64(resource["ciphertext"]) or b""
        return AESGCM(key).decrypt(nonce.encode(), ciphertext, associated.encode())
    except (InvalidTag, AttributeError, KeyError, TypeError, ValueError):
        return None


def _with_resource_encrypted(body: bytes, signer: Signer) -> bytes:
    """Encrypt a `resource` that is written in the clear. Any other body stays as it is."""
    members = parse_object(body) or {}
    resource, key = members.get("resource"), signer.encryption_key
    if not isinstance(resource, dict) or "ciphertext" in resource:
        return body
    if not (isinstance(key, bytes) and _is_api_key(key)):
        raise ConfigError(f"encryption_key: {_NOT_THE_KEY}")
    nonce, associated = secrets.token_hex(6), "transaction"
    plaintext = write_json(resource).encode(errors="backslashreplace")
    ciphertext = AESGCM(key).encrypt(nonce.encode(), plaintext, associated.encode())
    members["resource"] = {
        "algorithm": "AEAD_AES_256_GCM",
        "ciphertext": encode_signature(ciphertext),
        "associated_data": associated,
        "nonce": nonce,
    }
    return write_json(members).encode(errors="backslashreplace")
