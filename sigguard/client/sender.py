"""One partner's signing, free of any HTTP client."""

import secrets
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass, field

from sigguard.errors import BadResponseSignature, CannotSign, Refused, printable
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
    server_key: PublicKey | None
    dialect: str | None
    utc_offset: str | None
    nonce_length: int
    clock: Callable[[], float]
    encryption_key: PublicKey | bytes | None = None
    _last_time: int = 0
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def sign(self, method: str, url: str, headers: HeaderSource, body: bytes) -> SignedRequest:
        url = url.partition("#")[0]
        request = _as_sent(method, url, headers, body)
        request.max_body = sys.maxsize // 8  # the limit is the server's to set
        nonce = secrets.token_hex(self.nonce_length)[: self.nonce_length]
        signer = Signer(
            self.key_id, self.algorithm, self.material, self._next_time(), nonce,
            self.dialect, self.utc_offset, self.encryption_key,
        )  # fmt: skip
        try:
            signed = self.scheme.sign(request, signer)
        except Refused as refusal:
            raise CannotSign(f"{self.scheme.name}: {refusal.detail}") from None
        sent = {name: text for name, text in signed.headers.items() if name != "transfer-encoding"}
        if signed.body or "content-length" in sent:
            sent["content-length"] = str(len(signed.body))
        origin = "" if url.startswith("/") else Request.from_url(method, url).origin
        return SignedRequest(signed.method, origin + signed.target, sent, signed.body)

    def check(self, sent: SignedRequest, response: Response) -> None:
        """Raise unless every signature on the response holds, and a success has one."""
        if self.server_key is None:
            return
        request = _as_sent(sent.method, sent.url, sent.headers, sent.body)
        own = self.scheme.verify_response(response, request, self.server_key, self.dialect)
        common = None
        if "xpay" in self.scheme.response_signatures:
            common = common_signature.verify_response(
                response, self.key_id, self.server_key, self.clock()
            )
        if own is False or common is False:
            raise BadResponseSignature(
                f"The {response.status} response's signature does not verify under "
                "server_public_key. It was altered, is stale, or comes from another key."
            )
        if not (own or common) and 200 <= response.status < 300:
            why = response.header("sigguard-unsigned")
            because = f" ({printable(why)})" if why else ""
            raise BadResponseSignature(f"The {response.status} response is not signed{because}.")

    def _next_time(self) -> int:
        """Without a nonce, two like requests in one millisecond would be one and its replay."""
        with self._lock:
            now = int(self.clock() * 1000)
            self._last_time = self._last_time + 1 if 0 <= self._last_time - now < 1000 else now
            return self._last_time


def _as_sent(method: str, url: str, headers: HeaderSource, body: bytes) -> Request:
    request = Request.from_url(method, url, headers, body)
    if host := request.headers.get("host"):
        request.origin = f"{request.origin.partition('://')[0]}://{host}"
    return request
