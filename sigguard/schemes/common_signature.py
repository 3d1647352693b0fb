"""The X-Pay response signature: `xpay`'s own, which the callers of other schemes get too.

Some schemes sign no response, and `rsa2` signs only a JSON object. These three headers cover any
body. SHA-1 is the rule of the X-Pay specification.
"""

from sigguard.errors import Refused
from sigguard.keys.material import PublicKey
from sigguard.messages.http import Response
from sigguard.schemes.base import Signer
from sigguard.schemes.wire import encode_signature, is_signed_by, parse_timestamp

ALGORITHM = "rsa-v1_5-sha1"
KEY_ID = "x-pay-authorization"
TIMESTAMP = "x-pay-timestamp"
SIGN = "x-pay-sign"
_GOOD_FOR_SECONDS = 86400


def sign_response(response: Response, signer: Signer) -> Response:
    """Return the response with the three X-Pay headers."""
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
    """Check the X-Pay headers for a client. None means that the response has no signature."""
    signature = response.header(SIGN)
    timestamp = response.header(TIMESTAMP)
    if signature is None:
        return None
    try:
        age = now - parse_timestamp(timestamp, TIMESTAMP) / 1000
    except Refused:
        return False
    if abs(age) > _GOOD_FOR_SECONDS or response.header(KEY_ID) != key_id:
        return False
    text = _response_text(str(timestamp), key_id) + response.body
    return is_signed_by(server_key, ALGORITHM, signature, text)


def _response_text(timestamp: str, key_id: str) -> bytes:
    """Return the text that is signed before the body. The id is the caller's, not the server's."""
    return f"{timestamp}\n{key_id}".encode()
