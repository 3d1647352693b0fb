"""One partner's signing, free of any HTTP client."""

import re
import secrets
import sys
import threading
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, TypeVar
from urllib.parse import parse_qsl, unquote_plus, urlsplit

from sigguard.errors import BadResponseSignature, CannotSign, Refused, printable
from sigguard.keys.algorithms import digest_of
from sigguard.keys.material import PrivateKey, PublicKey, load_key, private_pem, public_pem
from sigguard.messages.http import HeaderSource, Pair, Request, Response
from sigguard.schemes import xpay
from sigguard.schemes.base import Scheme, Signer
from sigguard.schemes.registry import find_scheme, is_built_in

T = TypeVar("T")

# A text is forgotten once its time is this many milliseconds ago, since it cannot come again.
_KEPT_FOR = 2000
_FEW = 256


@dataclass(frozen=True)
class SignedRequest:
    """Send all four exactly as they are. Signing may have changed the URL and the body."""

    method: str
    url: str = field(repr=False)
    headers: dict[str, str] = field(repr=False)
    body: bytes = field(repr=False)


@dataclass
class _Series:
    """Like requests, and the latest time that one of them was given."""

    latest: int


class TimestampAllocator:
    """Chooses each request's time so that one sender never signs the same text twice.

    Under a scheme with no nonce, two like requests of one millisecond, or of one second where the
    scheme writes seconds, have one signed text. The server would take the second for a replay.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._used: dict[bytes, tuple[int, _Series]] = {}
        self._prune_at = _FEW

    def sign(self, sign_at: Callable[[int], tuple[T, bytes]], now: int) -> T:
        """Sign at the earliest time that gives a new text. `sign_at` also returns its digest."""
        time = now
        signed, digest = sign_at(time)
        while (series := self._take(digest, time, None, now)) is not None:
            repeated = digest
            for step in (1, 1000):
                with self._lock:
                    time = series.latest = (series.latest // step + 1) * step
                signed, digest = sign_at(time)
                if self._take(digest, time, series, now) is None:
                    return signed
            if digest == repeated:
                break  # the time is the caller's own, or is not signed
        return signed

    def _take(self, digest: bytes, time: int, series: _Series | None, now: int) -> _Series | None:
        """Note a text as used. If it already was, return the series that it belongs to."""
        with self._lock:
            if digest in self._used:
                return self._used[digest][1]
            if len(self._used) >= self._prune_at:
                kept = (item for item in self._used.items() if item[1][0] > now - _KEPT_FOR)
                self._used = dict(kept)
                self._prune_at = _FEW + 2 * len(self._used)
            self._used[digest] = time, series or _Series(time)
            return None


class NotingSigner(Signer):
    """A signer that notes what it has signed, so that no text is signed twice."""

    digest = b""  # of the text that was signed

    def sign(self, text: bytes, body: bytes = b"") -> bytes:
        self.digest = digest_of("sha256", text, body)
        return super().sign(text, body)


@dataclass(repr=False)
class Sender:
    """A partner's key and settings. It signs requests, and checks the responses to them."""

    scheme: Scheme
    signer: NotingSigner  # Each request gets a copy, with a time and a nonce of its own.
    server_keys: tuple[PublicKey, ...]  # several while the server rotates its key
    nonce_length: int
    clock: Callable[[], float]
    ignore_params: tuple[str, ...] = ()
    _timestamps: TimestampAllocator = field(default_factory=TimestampAllocator, init=False)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled `requests.Session` holds its `auth`, and so the key, as it would a password."""
        values = tuple(getattr(self, each.name) for each in fields(self) if each.init)
        return Sender, _picklable(values)

    def sign(self, method: str, url: str, headers: HeaderSource, body: bytes) -> SignedRequest:
        url = url.partition("#")[0]
        request = _as_sent(method, url, headers, body)
        request.max_body = sys.maxsize // 8  # the limit is the server's to set
        unsigned_items = self._take_ignored(request)
        try:
            signed = self._timestamps.sign(
                partial(self._sign_at, request), int(self.clock() * 1000)
            )
        except Refused as refusal:
            raise CannotSign(f"{self.scheme.name}: {refusal.detail}") from None
        if unsigned_items:
            signed.query = "&".join(filter(None, (*unsigned_items, signed.query)))
        sent = {name: text for name, text in signed.headers.items() if name != "transfer-encoding"}
        if signed.body or "content-length" in sent:
            sent["content-length"] = str(len(signed.body))
        origin = "" if url.startswith("/") else Request.from_url(method, url).origin
        return SignedRequest(signed.method, origin + signed.target, sent, signed.body)

    def check(self, sent: SignedRequest, response: Response) -> None:
        """Raise unless every signature on the response holds, and a success has one."""
        if not self.server_keys:
            return
        request = _as_sent(sent.method, sent.url, sent.headers, sent.body)
        # One key must fit all of the signatures. Failing that, the error is about the closest key.
        results = (self._verify(response, request, key) for key in self.server_keys)
        own, common = min(results, key=lambda result: result.count(False))
        if own is False or common is False:
            raise BadResponseSignature(
                f"The {response.status} response's signature does not verify under "
                "server_public_key. It was altered, is stale, or comes from another key. "
                f"The signature covers {_covered(response, own is False)}."
            )
        # The body of a response that says it is unsigned has not been read. A signature that
        # holds on it is that of some earlier, empty response.
        why = response.header("sigguard-unsigned")
        is_signed, is_success = bool(own or common), 200 <= response.status < 300
        if (is_signed and why is not None) or (is_success and not is_signed):
            because = f" ({printable(why)})" if why else ""
            raise BadResponseSignature(f"The {response.status} response is not signed{because}.")

    def _take_ignored(self, request: Request) -> list[str]:
        """Take the receiver's own parameters out of the query, to be put back after signing."""
        items = request.query.split("&")
        own = [each for each in items if unquote_plus(each.partition("=")[0]) in self.ignore_params]
        if own:
            request.query = "&".join(each for each in items if each not in own)
        return own

    def _verify(
        self, response: Response, request: Request, key: PublicKey
    ) -> tuple[bool | None, bool | None]:
        """Check the scheme's own signature, and the X-Pay one. None means that there is none."""
        own = self.scheme.verify_response(response, request, key, self.signer.dialect)
        if "xpay" not in self.scheme.response_signatures:
            return own, None
        return own, xpay.verify_response(response, self.signer.key_id, key, self.clock())

    def _sign_at(self, request: Request, milliseconds: int) -> tuple[Request, bytes]:
        nonce = secrets.token_hex(self.nonce_length)[: self.nonce_length]
        signer = replace(self.signer, milliseconds=milliseconds, nonce=nonce)
        return self.scheme.sign(request.with_body(request.body), signer), signer.digest


@dataclass
class _Remade:
    """Is pickled in place of an object, and comes back as `make(text)`."""

    make: Callable[[str], object]
    text: str = field(repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.make, (self.text,)


def _picklable(value: Any) -> Any:
    """A key of `cryptography` cannot be pickled itself, and a built-in scheme exists only once."""
    if isinstance(value, tuple):
        return tuple(map(_picklable, value))
    if isinstance(value, Signer):
        material, encryption_key = _picklable((value.material, value.encryption_key))
        return replace(value, material=material, encryption_key=encryption_key)
    if isinstance(value, Scheme) and is_built_in(value):
        return _Remade(find_scheme, value.name)
    if isinstance(value, PrivateKey):
        return _Remade(load_key, private_pem(value))
    return _Remade(load_key, public_pem(value)) if isinstance(value, PublicKey) else value


def _covered(response: Response, is_the_schemes_own: bool) -> str:
    """Name what a proxy must leave alone."""
    if not is_the_schemes_own:
        return "the body and the headers X-Pay-Timestamp and X-Pay-Authorization"
    if listed := re.search(r"\((.*?)\)", response.header("signature-input") or ""):
        names = ", ".join(re.findall(r'(?:^| )"([^"]+)"(?!;req)', listed[1]))
        return f"the body and these parts of the response: {printable(names, 300)}"
    return "the body and no header"


def _as_sent(method: str, url: str, headers: HeaderSource, body: bytes) -> Request:
    request = Request.from_url(method, url, headers, body)
    if host := request.headers.get("host"):
        request.origin = f"{request.origin.partition('://')[0]}://{host}"
    return request


class Exchange:
    """One request as its program made it, through the redirects and retries of an HTTP client.

    httpx and requests follow a redirect, and urllib3 retries, without asking the `auth` again. The
    old signature is then refused. So, as with digest authentication, the refusal is taken as the
    cue to sign afresh and send once more.
    """

    def __init__(
        self, sender: Sender, method: str, url: str, headers: list[Pair], body: bytes
    ) -> None:
        self._sender, self._first_url = sender, url
        self._sign(method, url, headers, body)

    def _sign(self, method: str, url: str, headers: list[Pair], body: bytes) -> None:
        self._unsigned = method, url, headers, body
        self.signed: SignedRequest = self._sender.sign(method, url, headers, body)

    def sign_again(self) -> None:
        self._sign(*self._unsigned)

    def sign_redirected(self, method: str, url: str, headers: list[Pair]) -> bool:
        """Sign the request that a redirect led to, unless that is for another server."""
        signed, (_, unsigned_url, unsigned_headers, body) = self.signed, self._unsigned
        if not _is_same_server(self._first_url, url):
            return False
        # Take out what the last signing put in, which the client has carried over.
        given = {name.lower(): value for name, value in unsigned_headers}
        lines = [
            (name, given[name.lower()] if signed.headers.get(name.lower()) == value else value)
            for name, value in headers
            if name.lower() in given or name.lower() not in signed.headers
        ]
        target = urlsplit(url)
        if _pairs(target.query) == _pairs(urlsplit(signed.url).query):
            url = target._replace(query=urlsplit(unsigned_url).query).geturl()
        self._sign(method, url, lines, body if method == signed.method else b"")
        return True

    def needs_body(self, headers: Mapping[str, str]) -> bool:
        """Whether `check` needs a response's body. A stream that is unsigned may never end."""
        return bool(self._sender.server_keys) and "sigguard-unsigned" not in headers

    def check(self, status: int, headers: Iterable[Pair], body: bytes) -> None:
        self._sender.check(self.signed, Response(status, list(headers), body))


def is_refusal(status: int, headers: Mapping[str, str]) -> bool:
    return status == 401 or (status == 400 and "sigguard-reason" in headers)


def _pairs(query: str) -> list[Pair]:
    return parse_qsl(query, keep_blank_values=True, encoding="latin-1")


def _is_same_server(first: str, second: str) -> bool:
    """The step from HTTP to HTTPS counts as staying, as it does for a password."""
    ours, theirs = urlsplit(first), urlsplit(second)
    places = [(u.scheme, u.port or {"http": 80}.get(u.scheme, 443)) for u in (ours, theirs)]
    is_upgrade = places == [("http", 80), ("https", 443)]
    return ours.hostname == theirs.hostname and (places[0] == places[1] or is_upgrade)
