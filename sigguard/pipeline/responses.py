"""Holding back an app's response, and signing it."""

import zlib
from collections.abc import Callable
from io import BytesIO

from sigguard.config.signing_keys import ResponsePolicy
from sigguard.messages.http import Pair, Response
from sigguard.pipeline.results import Signed
from sigguard.schemes import common_signature
from sigguard.schemes.base import Signer

_TOO_LARGE = "too_large"
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS


class HeldResponse:
    """Collects a response for signing, until it turns out that it must stream unsigned."""

    def __init__(self, method: str, status: int, headers: list[Pair], limit: int) -> None:
        self._status, self._headers, self._limit = status, headers, limit
        self._by_name = {name.lower(): value.strip().lower() for name, value in headers}
        self._buffer = BytesIO()
        self.size = 0
        self.has_body = method != "HEAD" and status not in (204, 304)
        self.unsigned_because = ""
        length = self._by_name.get("content-length", "")
        if self._by_name.get("content-type", "").startswith("text/event-stream"):
            self.unsigned_because = "event_stream"
        elif self.has_body and length.isdecimal() and int(length) > limit:
            self.unsigned_because = _TOO_LARGE

    def add(self, chunk: bytes) -> None:
        if self.has_body:
            self.size += self._buffer.write(chunk)
            if self.size > self._limit:
                self.unsigned_because = _TOO_LARGE

    def unsigned(self) -> Response:
        """Return what has been collected, marked as unsigned."""
        return self._collected().with_headers({"SigGuard-Unsigned": self.unsigned_because})

    def signed(
        self, signed: Signed, policy: ResponsePolicy, clock: Callable[[], float]
    ) -> Response:
        response = self._collected()
        if self.has_body and self._by_name.get("content-encoding", "identity") != "identity":
            if (body := _inflate(response.body, self._limit)) is None:
                self.unsigned_because = "compressed"
                return self.unsigned()
            response = response.with_headers({"content-encoding": None}).with_body(body)
        elif (
            self.has_body
            and "content-length" not in self._by_name
            and "trailer" not in self._by_name
        ):
            response = response.with_body(response.body)
        return _sign(response, signed, policy, int(clock() * 1000))

    def _collected(self) -> Response:
        return Response(self._status, self._headers, self._buffer.getvalue())


def _inflate(data: bytes, limit: int) -> bytes | None:
    """Clients verify what they have decompressed, and some apps compress unasked."""
    inflater = zlib.decompressobj(_GZIP_OR_ZLIB)
    try:
        body = inflater.decompress(data, limit)
    except zlib.error:
        return None
    return body if inflater.eof and not inflater.unused_data else None


def _sign(response: Response, signed: Signed, policy: ResponsePolicy, now: int) -> Response:
    scheme, key, credentials = signed.scheme, signed.key, signed.credentials
    own = None
    if policy.native:
        signer = Signer(key.id, policy.algorithm, policy.key, now, dialect=key.dialect)
        own = scheme.sign_response(response, signed.request, credentials, signer)
    if policy.xpay and (policy.always_xpay or own is None):
        return common_signature.sign_response(
            own or response, Signer(key.id, common_signature.ALGORITHM, policy.key, now)
        )
    return own or response
