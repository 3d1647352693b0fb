"""Holding back an app's response, and signing it."""

import zlib
from collections.abc import Callable
from io import BytesIO

from sigguard.attempt import Attempt
from sigguard.keys.server import ResponsePolicy
from sigguard.messages.http import Pair, Response
from sigguard.schemes import xpay
from sigguard.schemes.base import Signer

_TOO_LARGE = "too_large"
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS


class HeldResponse:
    """Collects a response for signing, until it turns out that it must stream unsigned."""

    def __init__(self, method: str, status: int, headers: list[Pair], limit: int) -> None:
        self._head = Response(status, headers)
        self._buffer = BytesIO()
        self._limit = limit
        self.has_body = method != "HEAD" and status not in (204, 304)
        self.unsigned_because = ""
        for name, value in headers:
            name = name.lower()
            if name == "content-type" and value.lstrip().lower().startswith("text/event-stream"):
                self.unsigned_because = "event_stream"
            elif name == "content-length" and self.has_body and value.strip().isdecimal():
                if int(value) > limit:
                    self.unsigned_because = _TOO_LARGE

    @property
    def size(self) -> int:
        return self._buffer.tell()

    def add(self, chunk: bytes) -> None:
        if self.has_body:
            self._buffer.write(chunk)
            if self.size > self._limit:
                self.unsigned_because = _TOO_LARGE

    def unsigned(self) -> Response:
        """Return what has been collected, marked as unsigned."""
        return self._collected().with_headers({"SigGuard-Unsigned": self.unsigned_because})

    def signed(
        self, attempt: Attempt, policy: ResponsePolicy, clock: Callable[[], float]
    ) -> Response:
        response = self._uncompressed() if self.has_body else self._head
        if response is None:
            self.unsigned_because = "compressed"
            return self.unsigned()
        if self.has_body and response.header("content-length") is None:
            if response.header("trailer") is None:
                response = response.with_body(response.body)
        return _sign(response, attempt, policy, int(clock() * 1000))

    def _collected(self) -> Response:
        return Response(self._head.status, self._head.headers, self._buffer.getvalue())

    def _uncompressed(self) -> Response | None:
        """Clients verify what they have decompressed, and some apps compress unasked."""
        response = self._collected()
        if response.header("content-encoding") in (None, "identity"):
            return response
        inflater = zlib.decompressobj(_GZIP_OR_ZLIB)
        try:
            body = inflater.decompress(response.body, self._limit)
        except zlib.error:
            return None
        if not inflater.eof or inflater.unused_data:
            return None
        return response.with_headers({"content-encoding": None}).with_body(body)


def _sign(response: Response, attempt: Attempt, policy: ResponsePolicy, now: int) -> Response:
    scheme, key, credentials = attempt.scheme, attempt.key, attempt.credentials
    assert scheme and key and credentials
    own = None
    if policy.native:
        signer = Signer(key.id, policy.algorithm, policy.key, now, dialect=key.dialect)
        own = scheme.sign_response(response, attempt.request, credentials, signer)
    if policy.xpay and (policy.always_xpay or own is None):
        return xpay.sign_response(own or response, Signer(key.id, xpay.ALGORITHM, policy.key, now))
    return own or response
