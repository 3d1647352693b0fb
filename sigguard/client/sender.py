"""One partner's signing, free of any HTTP client."""

import re
import secrets
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from urllib.parse import unquote_plus

from sigguard.client.timestamps import TimestampAllocator
from sigguard.errors import BadResponseSignature, CannotSign, Refused, printable
from sigguard.keys.algorithms import digest_of
from sigguard.keys.material import PrivateKey, PublicKey
from sigguard.messages.http import HeaderSource, Request, Response
from sigguard.schemes import common_signature
from sigguard.schemes.base import Scheme, Signer


@dataclass(frozen=True)
class SignedRequest:
    """Send all four exactly as they are. Signing may have changed the URL and the body."""

    method: str
    url: str = field(repr=False)
    headers: dict[str, str] = field(repr=False)
    body: bytes = field(repr=False)


@dataclass(repr=False)
class Sender:
    scheme: Scheme
    key_id: str
    algorithm: str
    material: PrivateKey | bytes
    server_keys: tuple[PublicKey, ...]  # several while the server rotates its key
    dialect: str | None
    utc_offset: str | None
    nonce_length: int
    clock: Callable[[], float]
    encryption_key: PublicKey | bytes | None = None
    ignore_params: tuple[str, ...] = ()
    _timestamps: TimestampAllocator = field(default_factory=TimestampAllocator)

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
        own = self.scheme.verify_response(response, request, key, self.dialect)
        if "xpay" not in self.scheme.response_signatures:
            return own, None
        return own, common_signature.verify_response(response, self.key_id, key, self.clock())

    def _sign_at(self, request: Request, milliseconds: int) -> tuple[Request, bytes]:
        nonce = secrets.token_hex(self.nonce_length)[: self.nonce_length]
        signer = _NotingSigner(
            self.key_id, self.algorithm, self.material, milliseconds, nonce,
            self.dialect, self.utc_offset, self.encryption_key,
        )  # fmt: skip
        return self.scheme.sign(request.with_body(request.body), signer), signer.digest


class _NotingSigner(Signer):
    digest = b""  # of the text that was signed

    def sign(self, text: bytes, body: bytes = b"") -> bytes:
        self.digest = digest_of("sha256", text, body)
        return super().sign(text, body)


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
