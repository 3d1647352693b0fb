"""What is kept of a refused request, so that `sigguard explain` can judge it later.

The file is JSON in ASCII, so that it is exact whatever the request held, and safe to print.
"""

import base64
import json
import os
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any

from sigguard.config.keyring import Keyring
from sigguard.config.settings import Settings, loaded
from sigguard.errors import Refused
from sigguard.messages.http import Pair, Request, join_headers
from sigguard.pipeline.results import STEPS, Diagnostics
from sigguard.schemes.base import Scheme
from sigguard.schemes.registry import is_built_in, runs_our_code

FORMAT = "sigguard_capture"

_CREDENTIAL_NAME = re.compile(
    r"cookie|auth|token|secret|passw|pwd|session|jwt|oidc|saml|assertion|credential|principal"
    r"|[cx]srf|otp|ticket|referer|api.?key|key\Z"
)
_CREDENTIAL_VALUE = re.compile(r"(?i:bearer|basic) |eyJ[\w-]+\.")
_SIGNATURE_PARAMETER = re.compile(r"(?:\A|&)sign=")
_SEARCHED_TEXT = 16 * 1024


@dataclass(frozen=True, repr=False, kw_only=True)
class SavedRequest:
    """A request as the checks saw it, and what they made of it."""

    arrived_at: float
    reason: str
    step: str
    detail: str  # what the sender was told
    note: str  # what the operator was told besides
    scheme: str
    key_file: str
    enabled_schemes: str  # as in SIGGUARD_SCHEMES
    path_prefix: str
    public_origin: str
    max_body: int
    method: str
    origin: str
    path: str
    query: str
    route: str
    headers: list[Pair]
    headers_left_out: list[str]
    values_left_out: list[str]  # the query parameters that were saved empty
    body_was_read: bool
    body_is_saved: bool
    body: bytes

    @property
    def request(self) -> Request:
        """The request to run the checks on."""
        headers, repeated = join_headers(self.headers)
        return Request(
            self.method, self.path, self.query, headers, self.body, self.route, self.origin,
            self.max_body, repeated,
        )  # fmt: skip

    @property
    def head_size(self) -> int:
        """About how many bytes there are besides the body."""
        texts = (self.method, self.origin, self.path, self.query, self.route)
        names = sum(map(len, self.headers_left_out + self.values_left_out))
        return sum(map(len, texts)) + names + sum(len(n) + len(v) + 16 for n, v in self.headers)

    def to_bytes(self) -> bytes:
        """Write the file. A body stays readable unless that would double its size."""
        body = f'"body_base64": "{base64.b64encode(self.body).decode()}"'
        with suppress(UnicodeDecodeError):
            if len(text := json.dumps(self.body.decode())) <= 2 * len(self.body) + 100:
                body = f'"body": {text}'
        facts = {FORMAT: 1} | {name: value for name, value in vars(self).items() if name != "body"}
        lines = [f'"{name}": {json.dumps(value)}' for name, value in facts.items()]
        return ("{\n " + ",\n ".join([*lines, body]) + "\n}\n").encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> "SavedRequest":
        """Read the file. Raises `ValueError` if it is damaged, or of a later format."""
        try:
            given: dict[str, Any] = json.loads(data)
            text = given.get("body")
            given["body"] = (
                base64.b64decode(given["body_base64"]) if text is None else text.encode()
            )
            given["headers"] = [(name, value) for name, value in given["headers"]]
            given["arrived_at"] = float(given["arrived_at"])
            saved = cls(**{each.name: given[each.name] for each in fields(cls)})
            # What came over the wire has one character for each byte.
            "".join([saved.path, saved.query, *map("".join, saved.headers)]).encode("latin-1")
            "".join(saved.headers_left_out + saved.values_left_out)
        except (LookupError, TypeError, AttributeError, OverflowError, RecursionError):
            raise ValueError("a field is missing or damaged") from None
        is_typed = all(
            isinstance(given[each.name], each.type)
            for each in fields(cls)
            if each.type in (str, int, bool)
        )
        if not (given[FORMAT] == 1 and is_typed and saved.step in STEPS):
            raise ValueError("a field has an unknown value")
        if not 0 <= saved.arrived_at < 10**11:
            raise ValueError("the time is out of range")
        return saved


def saved_request(refusal: Refused, diagnostics: Diagnostics, settings: Settings) -> SavedRequest:
    """Take what is worth keeping from a refusal, less the credentials that no scheme signs."""
    request, keys, enabled = diagnostics.request, settings.keys, loaded(settings).schemes
    schemes = (
        [diagnostics.scheme] if diagnostics.scheme else _claimants(request, [*enabled.values()])
    )
    emptied = _credentials_in_query(refusal, diagnostics, loaded(settings).keys.keyring)
    left_out = _unsigned_credentials(request, schemes, diagnostics)
    if emptied:  # proxies repeat the URL in headers of their own
        left_out |= {name for name, value in request.headers.items() if request.query in value}
    repeated = request.repeated_headers or {}
    return SavedRequest(
        arrived_at=diagnostics.arrived_at,
        reason=refusal.reason,
        step=diagnostics.step,
        detail=refusal.detail,
        note=diagnostics.note,
        scheme=diagnostics.scheme.name if diagnostics.scheme else "",
        key_file=os.path.abspath(keys) if isinstance(keys, str | os.PathLike) else "",
        enabled_schemes=",".join(settings.schemes or ()),
        path_prefix=settings.path_prefix,
        public_origin=settings.public_origin,
        max_body=request.max_body,
        method=request.method,
        origin=request.origin,
        path=request.path,
        query=_without_values(request.query, emptied),
        route=request.route,
        headers=[
            (name, each)
            for name, value in request.headers.items()
            if name not in left_out
            for each in repeated.get(name, [value])
        ],
        headers_left_out=sorted(left_out),
        values_left_out=sorted(emptied),
        body_was_read=diagnostics.body_was_read,
        body_is_saved=diagnostics.body_was_read,
        body=request.body,
    )


def _claimants(request: Request, schemes: Sequence[Scheme]) -> list[Scheme]:
    """A user's scheme is not asked, since its code may be why the request failed."""
    return [
        scheme
        for scheme in schemes
        if not request.headers.keys().isdisjoint(scheme.headers)
        and (not runs_our_code(scheme) or scheme.recognises(request))
    ]


def _unsigned_credentials(
    request: Request, schemes: Sequence[Scheme], diagnostics: Diagnostics
) -> set[str]:
    """A header is signed if the signature's own headers list it, or its value is in the text."""
    headers, credentials = request.headers, diagnostics.credentials
    own = {name for scheme in schemes for name in scheme.headers}
    listing = " ".join(headers.get(name, "") for name in own)[:_SEARCHED_TEXT].lower()
    listed = set(re.findall(r'(?<=[";/])[\w-]+(?=[";/])', listing))
    text = (
        diagnostics.reading.text[:_SEARCHED_TEXT].decode("latin-1") if diagnostics.reading else ""
    )
    if diagnostics.scheme and not is_built_in(diagnostics.scheme):
        listed |= _headers_read_by(diagnostics.scheme, diagnostics)
    identifiers = (credentials.key_id, credentials.nonce) if credentials else ()
    return {
        name
        for name, value in headers.items()
        if _CREDENTIAL_VALUE.match(value) or (_CREDENTIAL_NAME.search(name) and name not in own)
        if not (name in listed or value in identifiers or (value and value in text))
    }


def _credentials_in_query(refusal: Refused, diagnostics: Diagnostics, keyring: Keyring) -> set[str]:
    """Name the query parameters that look like credentials, and are known not to be signed.

    A callback's URL often holds a token of the merchant's own.
    """
    request = diagnostics.request
    items = (item.partition("=") for item in request.query[:_SEARCHED_TEXT].split("&"))
    names = {name for name, _, value in items if value and _CREDENTIAL_NAME.search(name.lower())}
    if not names:
        return names
    if diagnostics.scheme:
        return names.intersection(_known_as_unsigned(diagnostics.scheme, diagnostics, keyring))
    # It may still be signed with a scheme that has no key yet.
    may_be_signed = (
        refusal.reason != "missing_signature"
        or _claimants(request, [*keyring.schemes.values()])
        or _SIGNATURE_PARAMETER.search(request.query)
    )
    return set() if may_be_signed else names


def _known_as_unsigned(
    scheme: Scheme, diagnostics: Diagnostics, keyring: Keyring
) -> Collection[str]:
    if diagnostics.reading:
        return diagnostics.reading.unsigned
    # The request was refused before its text was built. Our schemes with headers need no body to
    # say what they leave out, and any of their keys will do.
    key = diagnostics.key or next(iter(keyring.get(scheme.name, None)), None)
    if key and diagnostics.credentials and scheme.headers and runs_our_code(scheme):
        with suppress(Refused):
            head = diagnostics.request.with_body(b"")
            for reading in scheme.readings(head, diagnostics.credentials, key):
                return reading.unsigned
    return diagnostics.key.ignore_params if diagnostics.key else ()


def _without_values(query: str, names: Collection[str]) -> str:
    items = ((item, item.partition("=")[0]) for item in query.split("&"))
    return "&".join(f"{name}=" if name in names else item for item, name in items)


class _WatchedHeaders(dict[str, str]):
    def __init__(self, headers: dict[str, str]) -> None:
        super().__init__(headers)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> str:
        self.read.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        self.read.add(name)
        return super().get(name, default)


def _headers_read_by(scheme: Scheme, diagnostics: Diagnostics) -> set[str]:
    """A user's scheme need not list all of its headers, so it is watched as it reads them."""
    headers = _WatchedHeaders(diagnostics.request.headers)
    head = replace(diagnostics.request, headers=headers, body=b"")
    with suppress(Exception):  # what it read before it failed still counts
        credentials = scheme.credentials(head)[0]
        if diagnostics.key:
            next(iter(scheme.readings(head, credentials, diagnostics.key)))
    return headers.read
