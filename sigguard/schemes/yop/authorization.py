"""The `Authorization` header of `yop`, and the headers that it says are signed."""

import re
from dataclasses import dataclass
from functools import lru_cache

from sigguard.errors import Refused
from sigguard.messages.http import LOWER_CASE_HEADER_NAME, Request
from sigguard.schemes.wire import local_time, parse_nonce, single_header

ALGORITHM = "YOP-RSA2048-SHA256"
V3 = "yop-auth-v3"
V2 = "yop-auth-v2"
APP_KEY = "x-yop-appkey"
DIGEST = "x-yop-content-sha256"
REQUEST_ID = "x-yop-request-id"
MUST_SIGN = {V3: (APP_KEY, DIGEST, REQUEST_ID), V2: (REQUEST_ID,)}

_HOW_TO_WRITE = (
    f"Write Authorization as {ALGORITHM} {V3}/<app key>/<time>/<seconds>/<signed "
    "headers>/<signature>$SHA256."
)
_DATE = "x-yop-date"
_LIFETIME = re.compile(r"[0-9]{1,15}")
_EXTENDED_TIME = re.compile(r"(\d{4})-(\d\d)-(\d\d)T(\d\d):(\d\d):(\d\d)Z", re.ASCII)
_BASIC_TIME = re.compile(r"(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)Z", re.ASCII)


@dataclass(slots=True, repr=False)
class Authorization:
    """The parts of the header. Each stays as it was written, since that text is signed."""

    version: str
    key_id: str
    time: str
    lifetime: str
    signed_headers: dict[str, str]  # sorted by name, the values trimmed
    signature: str = ""

    @property
    def prefix(self) -> str:
        """The first line of the signed text."""
        return f"{self.version}/{self.key_id}/{self.time}/{self.lifetime}"

    def header(self) -> str:
        """Write the header's value, for a client."""
        return f"{ALGORITHM} {self.prefix}/{';'.join(self.signed_headers)}/{self.signature}$SHA256"

    def timestamp(self, utc_offset: str | None) -> float:
        """Return the signed time in Unix seconds.

        The TypeScript, Node and Go SDKs write local time before the `Z`, which `utc_offset` undoes.
        """
        signed_at = _parse_time(self.time, utc_offset)
        date = self.signed_headers.get(_DATE)
        if date is not None and _parse_time(date, utc_offset) != signed_at:
            raise Refused("malformed", f"{_DATE} and Authorization give different times.")
        return signed_at


def parse_authorization(request: Request) -> Authorization:
    """Read the header and the headers that it lists, or refuse the request as malformed."""
    algorithm, _, credentials = single_header(request, "authorization").partition(" ")
    if algorithm != ALGORITHM:
        raise Refused(
            "malformed", f"The algorithm {{}} is not supported. Use {ALGORITHM}.", algorithm
        )
    parts = credentials.lstrip(" ").split("/", 5)
    if len(parts) != 6:
        raise Refused("malformed", _HOW_TO_WRITE)
    version, key_id, time, lifetime, names, signature = parts
    if not (
        version in MUST_SIGN
        and key_id
        and _LIFETIME.fullmatch(lifetime)
        and signature.endswith("$SHA256")
    ):
        raise Refused("malformed", _HOW_TO_WRITE)
    signed = {}
    for name in _header_names(version, names):
        value = request.headers.get(name)
        if value is None:
            raise Refused("malformed", "The signed header {} is absent. Send it.", name)
        if name in (request.repeated_headers or ()) and name != REQUEST_ID:
            raise Refused("malformed", "The signed header {} is repeated. Send it once.", name)
        signed[name] = value.strip(" \t")
    signed[REQUEST_ID] = _request_id(signed[REQUEST_ID])
    if request.headers.get(APP_KEY, key_id).strip(" \t") != key_id:
        raise Refused("malformed", f"{APP_KEY} and Authorization name different keys.")
    return Authorization(version, key_id, time, lifetime, signed, signature.removesuffix("$SHA256"))


@lru_cache(maxsize=32)  # An SDK lists the same ones each time.
def _header_names(version: str, listed: str) -> tuple[str, ...]:
    """Return the signed headers' names, sorted. They must include those of `MUST_SIGN`."""
    names = sorted(set(listed.lower().split(";")))
    if not all(map(LOWER_CASE_HEADER_NAME.fullmatch, names)):
        raise Refused("malformed", "List the signed headers by name, separated by semicolons.")
    if not set(MUST_SIGN[version]).issubset(names):
        raise Refused("malformed", f"{version} must sign {', '.join(MUST_SIGN[version])}.")
    return tuple(names)


def _request_id(header: str) -> str:
    """Return the request id, which serves as the nonce."""
    if "," in header:  # the PHP SDK sends it twice
        values = set(map(str.strip, header.split(",")))
        if len(values) > 1:
            raise Refused("malformed", f"{REQUEST_ID} has two values. Send one.")
        header = values.pop()
    return parse_nonce(header, REQUEST_ID)


def _parse_time(text: str, utc_offset: str | None) -> float:
    """Read a time in the extended or the basic format of ISO 8601."""
    match = _EXTENDED_TIME.fullmatch(text) or _BASIC_TIME.fullmatch(text)
    if not match:
        raise Refused("malformed", "Write the time as 2021-12-08T11:59:16Z or 20211208T115916Z.")
    return local_time(match.groups(), utc_offset, "The timestamp")
