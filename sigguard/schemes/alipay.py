"""What the `alipay` and `alipay-notify` dialects change in `rsa2`."""

import json
import re
from datetime import datetime

from sigguard.errors import Refused
from sigguard.keys.key import Key
from sigguard.messages.parameters import Parameters
from sigguard.schemes.base import Signer
from sigguard.schemes.wire import encode_signature, local_time
from sigguard.times import zone_of

GATEWAY, NOTIFY = "alipay", "alipay-notify"

_BEIJING = "+08:00"
# Alipay keeps resending a notification for a little over a day.
_NOTIFY_WINDOW = 25 * 3600
_TIME = re.compile(r"(\d{4})-(\d\d)-(\d\d) (\d\d):(\d\d):(\d\d)", re.ASCII)
_ENVELOPE = re.compile(rb'\{"[^"\\]*_response":(\{.*\}),"sign":"[^"]*"\}\s*', re.DOTALL)
_INVALID = ("40002", "Invalid Arguments")
_CODES = {
    "unavailable": ("20000", "Service Currently Unavailable"),
    "forbidden": ("40006", "Insufficient Permissions"),
}
_SUB_CODES = {
    "bad_signature": "isv.invalid-signature",
    "stale_timestamp": "isv.invalid-timestamp",
    "future_timestamp": "isv.invalid-timestamp",
}


def with_defaults(key: Key) -> Key:
    key = key.changed(utc_offset=key.utc_offset or _BEIJING)
    if key.dialect == NOTIFY:
        return key.changed(
            window=key.window or _NOTIFY_WINDOW, on_repeat=key.on_repeat or "deliver"
        )
    return key


def read_time(parameters: Parameters, key: Key) -> float:
    if key.dialect == GATEWAY:
        parameters.text("method")
    name = _time_field(key.dialect)
    match = _TIME.fullmatch(parameters.text(name))
    if not match:
        raise Refused("malformed", f"Write {name} as yyyy-MM-dd HH:mm:ss.")
    return local_time(match.groups(), key.utc_offset, name)


def write_time(signer: Signer) -> dict[str, object]:
    now = datetime.fromtimestamp(signer.seconds, zone_of(signer.utc_offset or _BEIJING))
    return {_time_field(signer.dialect): f"{now:%Y-%m-%d %H:%M:%S}"}


def envelope(body: bytes, parameters: Parameters, signer: Signer) -> bytes:
    # The SDKs verify from brace to brace, so a final newline must not be signed.
    body = body[body.index(b"{") : body.rindex(b"}") + 1]
    name = json.dumps(parameters.text("method").replace(".", "_") + "_response")
    signature = encode_signature(signer.sign(body))
    return b'{%s:%s,"sign":"%s"}' % (name.encode(), body, signature.encode())


def enveloped_bytes(body: bytes) -> bytes | None:
    match = _ENVELOPE.fullmatch(body)
    return match[1] if match else None


def refusal_body(refusal: Refused) -> object:
    code, message = _CODES.get(refusal.reason, _INVALID)
    sub_code = _SUB_CODES.get(refusal.reason, refusal.reason)
    error = {"code": code, "msg": message, "sub_code": sub_code, "sub_msg": refusal.detail}
    return {"error_response": error}


def _time_field(dialect: str | None) -> str:
    return "notify_time" if dialect == NOTIFY else "timestamp"
