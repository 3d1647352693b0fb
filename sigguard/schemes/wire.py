"""Reading and writing what several wire formats share: times, nonces, signatures, sorted text."""

import base64
import re
import uuid
from collections.abc import Collection, Mapping
from datetime import datetime

from sigguard._util import zone_of
from sigguard.errors import Refused
from sigguard.keys.algorithms import ALGORITHMS
from sigguard.keys.formats import decode_base64
from sigguard.keys.material import PublicKey
from sigguard.messages.http import Request
from sigguard.messages.json_text import Json, scalar_text
from sigguard.messages.parameters import Parameters

_NONCE = re.compile(r"[A-Za-z0-9_.+/-]{1,128}={0,2}")
_AUTHORITY = re.compile(r"[A-Za-z0-9._~%:\[\]-]+")
ISO_TIME = (
    r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}:[0-9]{2}(?:\.[0-9]{1,9})?"
    r"(?:Z|[+-][0-9]{2}(?::?[0-9]{2})?)?"
)
_LONGEST_SIGNATURE = 4096
_LONGEST_TIMESTAMP = 15


def single_header(request: Request, name: str) -> str:
    """Return a header that must be there once, and never holds a comma.

    A WSGI server joins a repeated header with a comma (RFC 9110, section 5.3), so a comma is all
    that shows a repeat there.
    """
    value = request.headers.get(name)
    if value and "," in value:
        raise Refused("malformed", f"Send the header {name} once, with no comma in it.")
    return value or request.header(name)


def checked_origin(origin: str) -> str:
    """Return the request's origin, or refuse one whose authority is not a plain host and port.

    A slash in `Host` would move the start of a signed path into the authority.
    """
    if not _AUTHORITY.fullmatch(origin.partition("://")[2]):
        raise Refused("malformed", "The Host header is missing or is not a host. Send it once.")
    return origin


def parse_timestamp(text: object, name: str) -> int:
    """Read 1 to 15 digits, or refuse the request as malformed. `name` is for the message.

    A leading zero is refused because `yo` puts nothing between the nonce and the time, so a zero
    could move from one to the other.
    """
    if isinstance(text, str) and text.isascii() and text.isdigit():
        has_leading_zero = text[0] == "0" and text != "0"
        if len(text) <= _LONGEST_TIMESTAMP and not has_leading_zero:
            return int(text)
    raise Refused("malformed", f"Write {name} as 1 to 15 digits with no leading zero.")


def parse_nonce(text: str, name: str) -> str:
    """Check a nonce's form, or refuse the request as malformed. `name` is for the message."""
    if not _NONCE.fullmatch(text):
        raise Refused("malformed", f"Write {name} as 1 to 128 letters, digits and _.+/-")
    return text


def iso_seconds(text: str, utc_offset: str | None, name: str) -> float:
    """Turn an ISO 8601 time into Unix seconds. `utc_offset` is its zone, unless it names one."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise Refused("malformed", f"Write {name} as a real date and time.") from None
    return moment.replace(tzinfo=moment.tzinfo or zone_of(utc_offset)).timestamp()


def read_time(text: str, unit: str, utc_offset: str | None, name: str) -> float:
    """Return Unix seconds, or refuse the request. `name` is for the message.

    `utc_offset` is the zone of a date and time that names none.
    """
    if unit != "auto":
        count = parse_timestamp(text, name)
        return count / 1000 if unit == "ms" else count
    if text.isdigit() and len(text) in (10, 13):
        return read_time(text, "s" if len(text) == 10 else "ms", None, name)
    if not re.fullmatch(ISO_TIME, text):
        raise Refused("malformed", f"Write {name} as 10 digits, 13 digits or 2027-06-30T12:00:00Z.")
    return iso_seconds(text, utc_offset, name)


def write_time(milliseconds: int, unit: str, utc_offset: str | None) -> str:
    """Under `auto`, a sender that has a zone writes its local time."""
    if unit == "auto" and utc_offset:
        moment = datetime.fromtimestamp(milliseconds // 1000, zone_of(utc_offset))
        return f"{moment:%Y-%m-%d %H:%M:%S}"
    return str(milliseconds // 1000 if unit == "s" else milliseconds)


def from_base64(text: str) -> bytes | None:
    """Decode base64 in any of the forms that `decode_signature` takes, or return None."""
    try:
        return decode_base64(text.replace(" ", "+"))
    except ValueError:
        return None


def decode_signature(text: str, name: str) -> bytes:
    """Decode base64: standard or URL-safe, padded or not, with a space for `+`.

    A `+` arrives as a space from senders that do not encode their form. The spelling is free
    because a replay is known by the signed text, and never by the signature.
    """
    if 0 < len(text) <= _LONGEST_SIGNATURE:
        signature = from_base64(text)
        if signature is not None:
            return signature
    raise Refused("malformed", f"{name} is not base64. Send the signature's bytes in base64.")


def encode_signature(signature: bytes) -> str:
    """Write standard base64."""
    return base64.b64encode(signature).decode()


def encode_url_safe(data: bytes) -> str:
    """Write URL-safe base64 with no padding."""
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def is_signed_by(key: PublicKey, algorithm: str, signature: str, text: bytes) -> bool:
    """Check a response's signature, as a client."""
    try:
        raw = decode_signature(signature, "the signature")
    except Refused:
        return False
    method = ALGORITHMS[algorithm]
    return method.fits(key) and method.verify(key, [raw], text, b"") is not None


def signable_values(
    parameters: Parameters, without: Collection[str] = ()
) -> tuple[dict[str, str], set[str]]:
    """Return the parameters as text, less `without`, and the names of the nulls left out.

    A file, an object, an array or a body that holds no parameters is refused as unsigned.
    """
    parameters.require_parameter_body()
    for name in parameters.files:
        if name not in without:
            raise Refused("unsigned_content", "The signature does not cover the file {}.", name)
    texts, others = split_scalars(parameters.values)
    for name in without:
        texts.pop(name, None)
        others.pop(name, None)
    for name, value in others.items():
        if value is not None:
            raise Refused(
                "unsigned_content", "{} is an object or array. Send it as a JSON string.", name
            )
    return texts, set(others)


def split_scalars(values: Mapping[str, Json]) -> tuple[dict[str, str], dict[str, Json]]:
    """Separate strings, numbers and booleans, as text, from nulls, objects and arrays."""
    texts = {name: value for name, value in values.items() if isinstance(value, str)}
    others: dict[str, Json] = {}
    if len(texts) < len(values):
        for name, value in values.items():
            text = scalar_text(value)
            if text is None:
                others[name] = value
            else:
                texts[name] = text
    return texts, others


def sorted_text(values: Mapping[str, str]) -> str:
    """Write raw `name=value`, sorted by name and joined by `&`."""
    return "&".join([name + "=" + values[name] for name in sorted(values)])


def echoed_request_id(request: Request, header: str) -> str:
    """Return a request's id if it is safe to repeat in a refusal, or else make one up."""
    sent = request.headers.get(header, "").partition(",")[0]
    if _NONCE.fullmatch(sent):
        return sent
    return str(uuid.uuid4())
