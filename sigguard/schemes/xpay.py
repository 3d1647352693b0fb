"""`xpay`: RSA over the method, the target, two headers and the body's bytes."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from sigguard.errors import Refused
from sigguard.keys.key import Key
from sigguard.keys.material import PublicKey
from sigguard.messages.content import check_signed_bytes
from sigguard.messages.http import Request, Response
from sigguard.messages.percent import percent_decode
from sigguard.schemes.base import Credentials, Reading, Scheme, Signer
from sigguard.schemes.blocks import (
    decode_signature,
    encode_signature,
    is_signed_by,
    parse_timestamp,
)

if TYPE_CHECKING:
    from sigguard.schemes.drafts import Draft

ALGORITHM = "rsa-v1_5-sha1"
KEY_ID, TIMESTAMP, SIGN = "x-pay-authorization", "x-pay-timestamp", "x-pay-sign"


class XPay(Scheme):
    name = "xpay"
    window = 86400
    algorithms = (ALGORITHM,)
    headers = (KEY_ID, TIMESTAMP, SIGN)
    dialects = ("decoded",)
    min_rsa_bits = 1024

    def credentials(self, request: Request) -> Sequence[Credentials]:
        signature = decode_signature(request.header(SIGN), SIGN)
        milliseconds = parse_timestamp(request.header(TIMESTAMP), TIMESTAMP)
        return [Credentials(request.header(KEY_ID), [signature], milliseconds / 1000)]

    def readings(self, request: Request, credentials: Credentials, key: Key) -> Iterable[Reading]:
        query = check_signed_bytes(request)
        return [Reading(_signed_text(request, key.dialect), query, body=request.body)]

    def sign(self, request: Request, signer: Signer) -> Request:
        check_signed_bytes(request)
        request = request.with_headers({KEY_ID: signer.key_id, TIMESTAMP: str(signer.milliseconds)})
        signature = signer.sign(_signed_text(request, signer.dialect), request.body)
        return request.with_headers({SIGN: encode_signature(signature)})

    def confuses(self, key_id: str, other_id: str) -> bool:
        # Nothing separates the id from the body.
        return key_id.startswith(other_id) or other_id.startswith(key_id)

    def drafts(self, request: Request, credentials: Credentials, key: Key) -> Iterable["Draft"]:
        from sigguard.schemes import mistakes as m
        from sigguard.schemes.drafts import Draft, named_lines

        names = ("method", "path", "query", "timestamp", "key id")
        yield Draft(
            named_lines(names, _signed_text(request, key.dialect)),
            body=request.body,
            mistakes=(*m.OF_LINES, *m.OF_BODIES, *m.OF_TARGETS, m.charset),
        )


def _signed_text(request: Request, dialect: str | None) -> bytes:
    target = f"{request.path}\n{request.query}".encode("latin-1")
    if dialect == "decoded":
        target = percent_decode(target)
    if target.count(b"\n") != 1:
        raise Refused("malformed", "The path or query holds a line feed. Send it in the body.")
    tail = f"\n{request.headers[TIMESTAMP]}\n{request.headers[KEY_ID]}"
    return request.method.upper().encode("latin-1") + b"\n" + target + tail.encode("latin-1")


def sign_response(response: Response, signer: Signer) -> Response:
    """Add the X-Pay headers, which the callers of every scheme can get."""
    timestamp = str(signer.milliseconds)
    signature = signer.sign(_response_text(timestamp, signer.key_id), response.body)
    return response.with_headers(
        {
            "X-Pay-Timestamp": timestamp,
            "X-Pay-Authorization": signer.key_id,
            "X-Pay-Sign": encode_signature(signature),
        }
    )


def verify_response(
    response: Response, key_id: str, server_key: PublicKey, now: float
) -> bool | None:
    signature, timestamp = response.header(SIGN), response.header(TIMESTAMP)
    if signature is None:
        return None
    try:
        age = now - parse_timestamp(timestamp, TIMESTAMP) / 1000
    except Refused:
        return False
    if abs(age) > XPay.window or response.header(KEY_ID) != key_id:
        return False
    text = _response_text(str(timestamp), key_id) + response.body
    return is_signed_by(server_key, ALGORITHM, signature, text)


def _response_text(timestamp: str, key_id: str) -> bytes:
    return f"{timestamp}\n{key_id}".encode()
