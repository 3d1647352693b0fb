"""Saving refused requests, so that `sigguard explain` can judge them later.

A file is JSON in ASCII, so that it is exact whatever the request held, and safe to print. Strangers
can cause these files, so everything about their folder is bounded.
"""

import base64
import hashlib
import json
import logging
import os
import re
import secrets
import sys
import threading
import time
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from ipaddress import IPv6Address
from pathlib import Path
from typing import Any, NamedTuple

from sigguard._util.concurrency import once_per_process
from sigguard.config.keyring import Keyring
from sigguard.config.settings import Settings, loaded
from sigguard.errors import Refused, describe
from sigguard.messages.http import Pair, Request, join_headers
from sigguard.pipeline.results import STEPS, Diagnostics
from sigguard.schemes.base import Provider, Scheme
from sigguard.schemes.declared import DeclaredScheme
from sigguard.schemes.declared.templates import Source
from sigguard.schemes.registry import is_built_in, runs_our_code

FORMAT = "sigguard_capture"

_CREDENTIAL_NAME = re.compile(
    r"cookie|auth|token|secret|passw|pwd|session|jwt|oidc|saml|assertion|credential|principal"
    r"|[cx]srf|otp|ticket|referer|api.?key|key\Z"
)
_CREDENTIAL_VALUE = re.compile(r"(?i:bearer|basic) |eyJ[\w-]+\.")
_SEARCHED_TEXT = 16 * 1024

logger = logging.getLogger("sigguard")

_MIB = 1024 * 1024
MOST_FILES = 1000
MOST_BYTES = 200 * _MIB
MOST_BODY = 2 * _MIB
MOST_HEAD = _MIB // 4
MOST_AGE = 30 * 86400
MOST_QUEUED_BYTES = 32 * _MIB  # beyond half of this, bodies are left out
SENDER_RATE = 20, 0.2  # how many at once, and how many more each second
OVERALL_RATE = 250, 2.0
RESERVE_RATE = 10, 1 / 600  # of each key, for when all senders together are over their rate

_MOST_SENDERS = 4096
_WRITES_BETWEEN_PRUNINGS = 10
_SECONDS_BETWEEN_ERRORS = 60
_FILE_NAME = re.compile(r"[0-9]{8}-[0-9]{6}-(?P<sender>[0-9a-f]{8})-[0-9a-f]{8}\.json(?:\.part)?")


# The file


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
        facts["body_sha256"] = hashlib.sha256(self.body).hexdigest()
        lines = [f'"{name}": {json.dumps(value)}' for name, value in facts.items()]
        return ("{\n " + ",\n ".join([*lines, body]) + "\n}\n").encode()

    @classmethod
    def from_bytes(cls, data: bytes, body: bytes | None = None) -> "SavedRequest":
        """Read the file. Raises `ValueError`, whose message names the field that is damaged.

        `body` takes the place of the saved one.
        """
        try:
            given = json.loads(data)
        except (ValueError, RecursionError):
            raise ValueError("it is not whole JSON in UTF-8") from None
        if given.get(FORMAT) != 1:
            raise ValueError(
                f"{FORMAT} is not 1, so a later version of sigguard may have written it"
            )
        facts = [each for each in fields(cls) if each.name != "body"]
        values = {each.name: _field(given, each.name, each.type) for each in facts}
        values["body"] = _field(given, "body_base64" if "body_base64" in given else "body", bytes)
        if body is not None:
            values["body"] = body
            values["body_is_saved"] = True
        elif given.get("body_sha256") not in (None, hashlib.sha256(values["body"]).hexdigest()):
            raise ValueError("the field body has changed since it was saved")
        return cls(**values)


def _field(given: dict[str, Any], name: str, kind: Any) -> Any:
    """Return one field of a saved request. One that has no reader must be of this type."""
    if name not in given:
        raise ValueError(f"the field {name} is missing")
    with suppress(ValueError, TypeError, AttributeError, OverflowError):
        if name in _READERS:
            return _READERS[name](given[name])
        if isinstance(given[name], kind):
            return given[name]
    raise ValueError(f"the field {name} has a value that the server does not write")


def _wire_text(text: str) -> str:
    """What came over the wire has one character for each byte."""
    return text.encode("latin-1").decode("latin-1")


def _time(value: float) -> float:
    if not 0 <= value < 10**11:
        raise ValueError
    return float(value)


_READERS: dict[str, Callable[[Any], object]] = {
    "arrived_at": _time,
    "step": lambda step: STEPS[STEPS.index(step)],
    "path": _wire_text,
    "query": _wire_text,
    "headers": lambda lines: [(_wire_text(name), _wire_text(value)) for name, value in lines],
    "headers_left_out": lambda names: [str.strip(name) for name in names],
    "values_left_out": lambda names: [str.strip(name) for name in names],
    "body": str.encode,
    "body_base64": partial(base64.b64decode, validate=True),
}


# What is kept of a request


def saved_request(refusal: Refused, diagnostics: Diagnostics, settings: Settings) -> SavedRequest:
    """Take what is worth keeping from a refusal, less the credentials that no scheme signs."""
    request, keys, scheme = diagnostics.request, settings.keys, diagnostics.scheme
    enabled = loaded(settings).schemes.values()
    schemes = [scheme] if scheme else [s for s in enabled if s.headers and _claims(s, request)]
    emptied = _credentials_in_query(diagnostics, loaded(settings).keys.keyring)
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
        scheme=scheme.name if scheme else "",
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


def _claims(scheme: Scheme, request: Request) -> bool:
    """Whether the headers or the query have this scheme's signature.

    A user's scheme is not asked, since its code may be why the request failed.
    """
    if not request.headers.keys().isdisjoint(scheme.headers):
        return not runs_our_code(scheme) or scheme.recognises(request)
    names = [each.name for each in _sources_of(scheme)[:1] if each.kind == "param"]
    return any(f"&{name}=" in f"&{request.query}" for name in names)


def _unsigned_credentials(
    request: Request, schemes: Sequence[Scheme], diagnostics: Diagnostics
) -> set[str]:
    """A header is signed if the signature's own headers list it, or its value is in the text."""
    headers, credentials, reading = request.headers, diagnostics.credentials, diagnostics.reading
    own = {name for scheme in schemes for name in scheme.headers}
    own.update(each.name for scheme in schemes for each in _sources_of(scheme) if each.is_header)
    listing = " ".join(headers.get(name, "") for name in own)[:_SEARCHED_TEXT].lower()
    listed = set(re.findall(r'(?<=[";/])[\w-]+(?=[";/])', listing))
    text = reading.text[:_SEARCHED_TEXT].decode("latin-1") if reading else ""
    if diagnostics.scheme and not is_built_in(diagnostics.scheme):
        listed |= _headers_read_by(diagnostics.scheme, diagnostics)
    identifiers = (credentials.key_id, credentials.nonce) if credentials else ()
    return {
        name
        for name, value in headers.items()
        if _CREDENTIAL_VALUE.match(value) or (_CREDENTIAL_NAME.search(name) and name not in own)
        if not (name in listed or value in identifiers or (value and value in text))
    }


def _credentials_in_query(diagnostics: Diagnostics, keyring: Keyring) -> set[str]:
    """Name the query parameters that look like credentials, and are known not to be signed.

    A callback's URL often holds a token of the merchant's own.
    """
    request = diagnostics.request
    items = (item.partition("=") for item in request.query[:_SEARCHED_TEXT].split("&"))
    names = {name for name, _, value in items if value and _CREDENTIAL_NAME.search(name.lower())}
    if diagnostics.scheme:
        names.difference_update(each.name for each in _sources_of(diagnostics.scheme))
    if not names:
        return names
    if diagnostics.reading:
        return names.intersection(diagnostics.reading.unsigned)
    if diagnostics.scheme:
        return names.intersection(_unsigned_by(diagnostics.scheme, names, diagnostics, keyring))
    # It may still be signed with a scheme that has no key yet.
    if "&sign=" in f"&{request.query}":
        return set()
    for scheme in keyring.schemes.values():
        if _claims(scheme, request):
            names = names.intersection(_unsigned_by(scheme, names, diagnostics, keyring))
    return names


def _sources_of(scheme: Scheme) -> tuple[Source, ...]:
    """Return the places that a declaration reads by name, starting with the signature's."""
    if not isinstance(scheme, DeclaredScheme):
        return ()
    declared = scheme._declaration
    return (
        *declared.signatures,
        *declared.stamps.values(),
        *declared.timestamps,
        *declared.named_in_text,
    )


def _unsigned_by(
    scheme: Scheme, names: set[str], diagnostics: Diagnostics, keyring: Keyring
) -> Collection[str]:
    """Name query parameters that a scheme leaves out, for a request whose text was never built."""
    key = diagnostics.key or next(iter(keyring.get(scheme.name, None)), None)
    ignored = key.ignore_params if key else ()
    if not runs_our_code(scheme):
        return ignored
    if isinstance(scheme, DeclaredScheme):
        text = scheme._declaration.signed_text
        if text.covers_query:
            return ()
        if "params" in text.names:
            return {*ignored, *scheme._declaration.params.skip}
        return names.difference(each.name for each in _sources_of(scheme))
    # Our schemes with headers need no body to say what they leave out, and any key will do.
    if key and diagnostics.credentials and scheme.headers:
        with suppress(Refused):
            head = diagnostics.request.with_body(b"")
            for reading in scheme.readings(head, diagnostics.credentials, key):
                return reading.unsigned
    # A callback's query is the merchant's own, so a provider signs it only as part of the URL.
    is_never_signed = isinstance(scheme, Provider) and scheme.headers and not scheme._signs_url
    return names if is_never_signed else ignored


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


# The folder


class Sender(NamedTuple):
    """Whose allowance a capture uses. Only an id with a key counts: anyone can make one up."""

    network: str
    scheme: str
    key_id: str

    @classmethod
    def of(cls, diagnostics: Diagnostics) -> "Sender":
        """One IPv6 customer has a whole /64."""
        network = diagnostics.client
        with suppress(ValueError):
            if ":" in network and not (address := IPv6Address(network)).ipv4_mapped:
                network = address.packed[:8].hex()
        scheme, key = diagnostics.scheme, diagnostics.key
        return cls(network, scheme.name if scheme else "", key.id if key else "")

    @property
    def tag(self) -> str:
        """What stands for this sender in a file's name."""
        return hashlib.sha256(ascii(tuple(self)).encode()).hexdigest()[:8]


@dataclass
class _TokenBucket:
    """A rate limit that allows a burst."""

    most: float
    per_second: float
    used: float = 0
    judged_at: float = 0

    def has_room(self, now: float) -> bool:
        self.used = max(0, self.used - (now - self.judged_at) * self.per_second)
        self.judged_at = now
        return self.used + 1 <= self.most


class CaptureFolder:
    """One process's way into a folder. Get it from `capture_folder`.

    A request only names its file and joins a queue. A thread writes the files, so a slow or full
    disk holds up nobody. The rates hold for each process. The number and the size hold for the
    folder, since each file's name says which sender it is from, and any process may delete it.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        self._writer = ThreadPoolExecutor(1, "sigguard-capture")
        self._senders: dict[Sender, _TokenBucket] = {}  # the most recent last
        # Strangers on many addresses cannot use up what is there for senders with a key.
        self._overall = {has_key: _TokenBucket(*OVERALL_RATE) for has_key in (False, True)}
        # Nor can those who give one partner's id use up what is there for another.
        self._reserves: dict[tuple[str, str], _TokenBucket] = {}
        self._queued = self._bytes_queued = self._written = 0
        self._quiet_until = 0.0

    def save(self, sender: Sender, take: Callable[[], SavedRequest]) -> Path | None:
        """Return the file that the request is about to be saved in, or None if over a limit."""
        with self._lock:
            if self._queued >= MOST_FILES or not self._admit(sender):
                return None
        saved = take()
        moment = time.strftime("%Y%m%d-%H%M%S", time.gmtime())
        file = self._path / f"{moment}-{sender.tag}-{secrets.token_hex(4)}.json"
        with self._lock:
            waiting = self._bytes_queued
            if saved.head_size > min(MOST_HEAD, MOST_QUEUED_BYTES - waiting):
                return None
            if saved.body and len(saved.body) > min(MOST_BODY, MOST_QUEUED_BYTES // 2 - waiting):
                saved = replace(saved, body=b"", body_is_saved=False)
            self._bytes_queued += saved.head_size + len(saved.body)
            self._queued += 1
        self._writer.submit(self._save_now, file, saved)
        return file

    def _admit(self, sender: Sender) -> bool:
        own = self._senders.pop(sender, _TokenBucket(*SENDER_RATE))
        self._senders[sender] = own
        if len(self._senders) > _MOST_SENDERS:
            del self._senders[next(iter(self._senders))]
        shared, now = [self._overall[bool(sender.key_id)]], time.monotonic()
        key = sender.scheme, sender.key_id
        if sender.key_id and (key in self._reserves or len(self._reserves) < _MOST_SENDERS):
            shared.append(self._reserves.setdefault(key, _TokenBucket(*RESERVE_RATE)))
        with_room = next((each for each in shared if each.has_room(now)), None)
        if not (own.has_room(now) and with_room):
            return False
        own.used += 1
        with_room.used += 1
        return True

    def _save_now(self, file: Path, saved: SavedRequest) -> None:
        """Write one file, and prune the folder now and then. This runs in the writer's thread."""
        _on_a_real_thread(self._attempt, _write, file, saved)
        with self._lock:
            self._bytes_queued -= saved.head_size + len(saved.body)
            self._queued -= 1
        self._written += 1
        if not self._queued or self._written % _WRITES_BETWEEN_PRUNINGS == 0:
            _on_a_real_thread(self._attempt, _prune, self._path)

    def _attempt(self, work: Callable[..., None], *arguments: object) -> None:
        try:
            work(*arguments)
        except Exception as error:
            if (now := time.monotonic()) >= self._quiet_until:
                self._quiet_until = now + _SECONDS_BETWEEN_ERRORS
                why = error.strerror if isinstance(error, OSError) else describe(error)
                logger.error("Refused requests cannot be saved in %s: %s.", self._path, why)


capture_folder = once_per_process(CaptureFolder)


def make_folder(path: Path) -> None:
    """Make the folder for its owner alone. One that exists keeps its permissions."""
    path.mkdir(0o700, parents=True, exist_ok=True)


def _on_a_real_thread(work: Callable[..., None], *arguments: object) -> None:
    """Under gevent the writer is a greenlet, and its wait for the disk would stop them all."""
    monkey = sys.modules.get("gevent.monkey")
    if monkey and monkey.is_module_patched("threading"):
        sys.modules["gevent"].get_hub().threadpool.apply(work, arguments)
    else:
        work(*arguments)


def _write(file: Path, saved: SavedRequest) -> None:
    """The file appears whole or not at all."""
    make_folder(file.parent)
    part = file.with_name(f"{file.name}.part")
    with open(part, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as stream:
        try:
            stream.write(saved.to_bytes())
            stream.close()
            part.replace(file)
        except OSError:
            part.unlink()
            raise


class _File(NamedTuple):
    written_at: float
    size: int
    path: Path


def _prune(folder: Path) -> None:
    """Delete what is too old, and then the oldest files of whichever sender holds the most."""
    by_sender: dict[str, list[_File]] = {}
    for path in folder.iterdir():
        if match := _FILE_NAME.fullmatch(path.name):
            with suppress(FileNotFoundError):  # another worker was first
                facts = path.lstat()
                file = _File(facts.st_mtime, facts.st_size, path)
                by_sender.setdefault(match["sender"], []).append(file)
    groups = [sorted(files) for files in by_sender.values()]
    # Ages are taken from the newest file, since a network disk has a clock of its own.
    newest = max((files[-1].written_at for files in groups), default=0)
    for files in groups:
        while files and files[0].written_at < newest - MOST_AGE:
            files.pop(0).path.unlink(missing_ok=True)
    for weigh, limit in ((len, MOST_FILES), (_total_size, MOST_BYTES)):
        while sum(map(weigh, groups)) > limit:
            heaviest = max(filter(None, groups), key=lambda g: (weigh(g), -g[0].written_at))
            heaviest.pop(0).path.unlink(missing_ok=True)


def _total_size(files: list[_File]) -> int:
    return sum(file.size for file in files)
