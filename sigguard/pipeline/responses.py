"""What is done to the app's response: keeping it from shared caches, holding it, signing it."""

import re
import zlib
from io import BytesIO

from sigguard.config.signing_keys import ResponsePolicy
from sigguard.messages.http import Pair, Response
from sigguard.pipeline.results import Signed
from sigguard.schemes import common_signature
from sigguard.schemes.base import Signer

_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS
_QUOTED = re.compile(r'"[^"]*"')


def made_private(headers: list[Pair]) -> list[Pair]:
    """Add `Cache-Control: private`, unless the app has said that all may share the response.

    A shared cache sees no difference between a signed request and an unsigned one, and would
    give a partner's response to both.
    """
    values = [value for name, value in headers if name.lower() == "cache-control"]
    if not values:
        return [*headers, ("Cache-Control", "private")]
    directives = [each.strip() for each in _QUOTED.sub("", ",".join(values)).lower().split(",")]
    if any(each in ("private", "public") or each.startswith("s-maxage=") for each in directives):
        return headers
    others = [line for line in headers if line[0].lower() != "cache-control"]
    return [*others, ("Cache-Control", ", ".join(filter(None, ("private", *values))))]


class HeldResponse:
    """Collects a response, until it turns out that it must stream."""

    def __init__(self, method: str, status: int, headers: list[Pair], limit: int) -> None:
        self.status, self._headers, self._limit = status, headers, limit
        self._buffer = BytesIO()
        self.size = 0
        self.has_body = method != "HEAD" and status not in (204, 304)
        # The body of an answer to HEAD is dropped, and may never end. Any other is read to its
        # end, even under a 204, since a generator may commit after its last chunk.
        self.awaits_end = method != "HEAD"
        self.streams_because = ""  # as `SigGuard-Unsigned` names it
        by_name = {name.lower(): value.strip().lower() for name, value in headers}
        length = by_name.get("content-length", "")
        if by_name.get("content-type", "").startswith("text/event-stream"):
            self.streams_because = "event_stream"
        elif self.has_body and length.isdecimal() and int(length) > limit:
            self.streams_because = "too_large"

    @property
    def wants_more(self) -> bool:
        """Whether to go on collecting, if the app has more."""
        return self.awaits_end and not self.streams_because

    def add(self, chunk: bytes) -> None:
        if self.has_body:
            self.size += self._buffer.write(chunk)
            if self.size > self._limit:
                self.streams_because = "too_large"

    def collected(self) -> Response:
        return Response(self.status, self._headers, self._buffer.getvalue())

    def uncompressed(self) -> Response | None:
        """Return the response as a client will read it, or None if we cannot tell how."""
        response = self.collected()
        encoding = (response.header("content-encoding") or "identity").strip().lower()
        if not self.has_body or encoding == "identity":
            return response
        if (body := _inflate(response.body, self._limit)) is None:
            return None
        return response.with_headers({"content-encoding": None}).with_body(body)


def marked_unsigned(response: Response, why: str) -> Response:
    return response.with_headers({"SigGuard-Unsigned": why})


def signed_response(
    held: HeldResponse, signed: Signed, policy: ResponsePolicy, now: float
) -> Response:
    if (response := held.uncompressed()) is None:
        return marked_unsigned(held.collected(), "compressed")
    if held.has_body and not (response.header("content-length") or response.header("trailer")):
        response = response.with_body(response.body)
    return _sign(response, signed, policy, int(now * 1000))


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
