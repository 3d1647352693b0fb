"""The `Authorization` header of `yop`, and the headers that it says are signed."""

import re
from dataclasses import dataclass

from sigguard.errors import Refused
from sigguard.messages.http import LOWER_CASE_HEADER_NAME, Request
from sigguard.schemes.wire import local_time, parse_nonce, single_header

ALGORITHM = "YOP-RSA2048-SHA256"
V3, V2 = "yop-auth-v3", "yop-auth-v2"
APP_KEY, DIGEST, REQUEST_ID = "x-yop-appkey", "x-yop-content-sha256", "x-yop-request-id"
MUST_SIGN = {V3: (APP_KEY, DIGEST, REQUEST_ID), V2: (REQUEST_ID,)}

_DATE = "x-yop-date"
_LIFETIME = re.compile(r"[0-9]{1,15}")
_EXTENDED_TIME = re.compile(r"(\d{4})-(\d\d)-(\d\d)T(\d\d):(\d\d):(\d\d)Z", re.ASCII)
_BASIC_TIME = re.compile(r"(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)Z", re.ASCII)


@dataclass(slots=True, repr=False)
class Authorization:
    version: str
    key_id: str
    time: str
    lifetime: str
    signed_headers: dict[str, str]  # sorted by name, the values trimmed
    signature: str = ""

    @property
    def prefix(self) -> str:
        return f"{self.version}/{self.key_id}/{self.time}/{self.lifetime}"

    def header(self) -> str:
        return f"{ALGORITHM} {self.prefix}/{';'.join(self.signed_headers)}/{self.signature}$SHA256"

    def timestamp(self, utc_offset: str | None) -> float:
        signed_at = _parse_time(self.time, utc_offset)
        date = self.signed_headers.get(_DATE)
        if date is not None and _parse_time(date, utc_offset) != signed_at:
            raise Refused("malformed", f"{_DATE} and Authorization give different times.")
        return signed_at


def parse_authorization(request: Request) -> Authorization:
    algorithm, _, credentials = single_header(request, "authorization").partition(" ")
    if algorithm != ALGORITHM:
        raise Refused(
            "malformed", f"The algorithm {{}} is not supported. Use {ALGORITHM}.", algorithm
        )
    parts = credentials.lstrip(" ").split("/", 5)
    if not (
        len(parts) == 6
        and parts[0] in MUST_SIGN
        and parts[1]
        and _LIFETIME.fullmatch(parts[3])
        and parts[5].endswith("$SHA256")
    ):
        raise Refused(
            "malformed",
            f"Write Authorization as {ALGORITHM} {V3}/<app key>/<time>/<seconds>/<signed "
            "headers>/<signature>$SHA256.",
        )
    version, key_id, time, lifetime, names, signature = parts
    signed = {}
    for name in _header_names(version, names):
        if (value := request.headers.get(name)) is None:
            raise Refused("malformed", "The signed header {} is absent. Send it.", name)
        if name in (request.repeated_headers or ()) and name != REQUEST_ID:
            raise Refused("malformed", "The signed header {} is repeated. Send it once.", name)
        signed[name] = value.strip(" \t")
    signed[REQUEST_ID] = _request_id(signed[REQUEST_ID])
    if request.headers.get(APP_KEY, key_id).strip(" \t") != key_id:
        raise Refused("malformed", f"{APP_KEY} and Authorization name different keys.")
    return Authorization(version, key_id, time, lifetime, signed, signature[: -len("$SHA256")])


def _header_names(version: str, listed: str) -> tuple[str, ...]:
    names = sorted(set(listed.lower().split(";")))
    if not all(map(LOWER_CASE_HEADER_NAME.fullmatch, names)):
        raise Refused("malformed", "List the signed headers by name, separated by semicolons.")
    if not set(MUST_SIGN[version]).issubset(names):
        raise Refused("malformed", f"{version} must sign {', '.join(MUST_SIGN[version])}.")
    return tuple(names)


def _request_id(header: str) -> str:
    if "," in header:  # the PHP SDK sends it twice
        values = set(map(str.strip, header.split(",")))
        if len(values) > 1:
            raise Refused("malformed", f"{REQUEST_ID} has two values. Send one.")
        header = values.pop()
    return parse_nonce(header, REQUEST_ID)


def _parse_time(text: str, utc_offset: str | None) -> float:
    match = _EXTENDED_TIME.fullmatch(text) or _BASIC_TIME.fullmatch(text)
    if not match:
        raise Refused("malformed", "Write the time as 2021-12-08T11:59:16Z or 20211208T115916Z.")
    return local_time(match.groups(), utc_offset, "The timestamp")
