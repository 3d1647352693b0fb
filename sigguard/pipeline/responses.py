"""The responses that leave a guard: its own refusals, and the app's, held back and signed."""

import json
import re
import zlib
from collections.abc import Callable
from http import HTTPStatus
from io import BytesIO
from typing import Any

from sigguard.config.signing_keys import ResponsePolicy
from sigguard.errors import ConfigError, Refused, describe
from sigguard.messages.http import LOWER_CASE_HEADER_NAME, Pair, Response
from sigguard.pipeline.ports import Log
from sigguard.pipeline.results import Diagnostics, Signed
from sigguard.schemes import xpay
from sigguard.schemes.base import Event, Scheme, Signer

PHRASES = {status.value: status.phrase for status in HTTPStatus}
_SHOWN_IN_DEBUG = 8192
_COMPRESSIONS = re.compile(r"gzip|deflate|br|zstd|compress")
_MAY_COME_OF_COMPRESSION = ("missing_signature", "malformed", "unsigned_content", "bad_signature")
_GZIP_MAGIC = b"\x1f\x8b\x08"
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS
_QUOTED = re.compile(r'"[^"]*"')


# Refusals. They are never signed, so a stranger cannot make the server use its private key.


def refusal_response(
    refusal: Refused, diagnostics: Diagnostics, log: Log, *, debug: bool = False
) -> Response:
    """Return a refusal as its scheme's clients expect it, or else as problem details.

    With `debug`, it shows the text that the server took to be signed.
    """
    reading = diagnostics.reading
    shown: dict[str, Any] = {}
    if debug and reading:
        text = (reading.text[:_SHOWN_IN_DEBUG] + reading.body[:_SHOWN_IN_DEBUG])[:_SHOWN_IN_DEBUG]
        shown["signed_text"] = text.decode(errors="backslashreplace")
    document = _body_of_scheme(refusal, diagnostics, log)
    if document is None:
        return problem_response(refusal, diagnostics.scheme, **shown)
    if isinstance(document, dict):
        document = {**document, **shown}
    return _json_response(refusal, diagnostics.scheme, "application/json", document)


def problem_response(refusal: Refused, scheme: Scheme | None = None, **more: str) -> Response:
    """Return a refusal as problem details (RFC 9457). `more` are further members."""
    document = {
        "title": PHRASES[refusal.status],
        "status": refusal.status,
        "reason": refusal.reason,
        "detail": refusal.detail,
    }
    return _json_response(refusal, scheme, "application/problem+json", document | more)


def _json_response(
    refusal: Refused, scheme: Scheme | None, media_type: str, document: object
) -> Response:
    """Return a refusal with this body, and with the headers that its status calls for."""
    # Request text stays text even if something shows the body as a page.
    body = json.dumps(document).replace("<", "\\u003c").encode()
    headers = [
        ("content-type", media_type),
        ("content-length", str(len(body))),
        ("cache-control", "no-store"),
        ("SigGuard-Reason", refusal.reason),
    ]
    if refusal.status == 401:
        challenge = f'SigGuard scheme="{scheme.name}"' if scheme else "SigGuard"
        headers.append(("WWW-Authenticate", challenge))
    return Response(refusal.status, headers, body)


def _body_of_scheme(refusal: Refused, diagnostics: Diagnostics, log: Log) -> object:
    """Return the scheme's own JSON for a refusal, or None if it has none or fails."""
    scheme = diagnostics.scheme
    if scheme is None:
        return None
    try:
        return scheme.refusal_body(refusal, diagnostics.request, diagnostics.key)
    except Exception as error:
        log.error("The refusal body of %s failed: %s", scheme.name, describe(error))
        return None


def plain_response(status: int, body: bytes = b"", media_type: str = "text/plain") -> Response:
    """Return a response that no cache keeps."""
    headers = [("content-type", media_type), ("cache-control", "no-store")]
    return Response(status, headers).with_body(body)


def replaced_by_hook(
    response: Response, reason: str, hook: Callable[[], object], log: Log
) -> Response:
    """Return the user's response in place of ours. If the hook fails, the refusal stands."""
    try:
        theirs = hook()
        if theirs is None:
            return response
        theirs = _checked_sendable(theirs)
    except Exception as error:
        log.error("The on_refusal hook failed: %s", describe(error))
        return response
    kept = {
        "SigGuard-Reason": reason,
        "cache-control": theirs.header("cache-control") or "no-store",
    }
    return theirs.with_headers(kept).with_body(theirs.body)


def _checked_sendable(response: object) -> Response:
    """Raise `ConfigError` for a response that a server would choke on, or that splits a header."""
    if not (
        isinstance(response, Response)
        and isinstance(response.body, bytes)
        and response.status in range(200, 600)
    ):
        raise ConfigError("it must return None, or a Response with a status and a body of bytes.")
    for name, value in response.headers:
        is_one_line = value.isprintable() and max(value, default="") <= "\xff"
        if not (is_one_line and LOWER_CASE_HEADER_NAME.fullmatch(name.lower())):
            raise ConfigError("a header of its response is not one line of Latin-1 text.")
    return response


def naming_compression(refusal: Refused, diagnostics: Diagnostics) -> Refused:
    """Add to a refusal that the body is compressed, where that may be its cause."""
    request = diagnostics.request
    is_about_content = diagnostics.step in ("credentials", "content", "signature")
    if not (request.body and is_about_content and refusal.reason in _MAY_COME_OF_COMPRESSION):
        return refusal
    label = request.headers.get("content-encoding", "").lower()
    named = _COMPRESSIONS.search("gzip" if request.body.startswith(_GZIP_MAGIC) else label)
    if not named:
        return refusal
    sentence = (
        f"The body is compressed with {named[0]}, and this server checks it as it arrives. Send "
        "it uncompressed."
    )
    if diagnostics.note:
        diagnostics.note += f" {sentence}"
    return refusal.followed_by(sentence)


# The app's response to a verified request


def made_private(headers: list[Pair]) -> list[Pair]:
    """Add `Cache-Control: private`, unless the app has said that all may share the response.

    A shared cache sees no difference between a signed request and an unsigned one, and would
    give a partner's response to both.
    """
    values = []
    for name, value in headers:
        if name.lower() == "cache-control":
            values.append(value)
    if not values:
        return [*headers, ("Cache-Control", "private")]
    directives = [each.strip() for each in _QUOTED.sub("", ",".join(values)).lower().split(",")]
    if any(each in ("private", "public") or each.startswith("s-maxage=") for each in directives):
        return headers
    others = [line for line in headers if line[0].lower() != "cache-control"]
    return [*others, ("Cache-Control", ", ".join(filter(None, ("private", *values))))]


class Replaced(Exception):
    """Raised at a checkpoint: send this response, and nothing of the app's."""

    def __init__(self, response: Response) -> None:
        self.response = response


class HeldResponse:
    """A response that is collected before it is sent, until it turns out that it must stream."""

    def __init__(self, method: str, status: int, headers: list[Pair], limit: int) -> None:
        """`method` is the request's, and `limit` is the most bytes to hold."""
        self.status = status
        self._headers = headers
        self._limit = limit
        self._buffer = BytesIO()
        self.size = 0
        self.has_body = method != "HEAD" and status not in (204, 304)
        # The body of an answer to HEAD is dropped, and may never end. Any other is read to its
        # end, even under a 204, since a generator may commit after its last chunk.
        self.awaits_end = method != "HEAD"
        self.streams_because = ""  # as `SigGuard-Unsigned` names it
        media_type = ""
        length = ""
        for name, value in headers:
            match name.lower():
                case "content-type":
                    media_type = value.lstrip().lower()
                case "content-length":
                    length = value.strip()
        if media_type.startswith("text/event-stream"):
            self.streams_because = "event_stream"
        elif self.has_body and length.isdecimal() and int(length) > limit:
            self.streams_because = "too_large"

    @property
    def wants_more(self) -> bool:
        """Whether to go on collecting, if the app has more."""
        return self.awaits_end and not self.streams_because

    def add(self, chunk: bytes) -> None:
        """Collect one more piece of the body."""
        if self.has_body:
            self.size += self._buffer.write(chunk)
            if self.size > self._limit:
                self.streams_because = "too_large"

    def collected(self) -> Response:
        """Return the response with as much of its body as there is so far."""
        return Response(self.status, self._headers, self._buffer.getvalue())

    def is_success(self, event: Event) -> bool:
        """Whether the event's sender takes this for success. Some also demand a text."""
        if not 200 <= self.status < 300:
            return False
        if not event.success_text or (event._success and not event._success.is_demanded):
            return True
        response = None if self.streams_because else self.uncompressed()
        if response is None:
            return False
        if event._success:
            return event._success.agrees_with(response.body)
        return response.body.strip().lower() == event.success_text.lower()

    def uncompressed(self) -> Response | None:
        """Return the response as a client will read it, or None if we cannot tell how."""
        response = self.collected()
        encoding = (response.header("content-encoding") or "identity").strip().lower()
        if not self.has_body or encoding == "identity":
            return response
        body = _inflate(response.body, self._limit)
        if body is None:
            return None
        return response.with_headers({"content-encoding": None}).with_body(body)


def marked_unsigned(response: Response, why: str) -> Response:
    """Return the response with a header that says why it has no signature."""
    return response.with_headers({"SigGuard-Unsigned": why})


def signed_response(
    held: HeldResponse, signed: Signed, policy: ResponsePolicy, now: float
) -> Response:
    """Return a whole response, signed as the policy says. `now` is in Unix seconds."""
    response = held.uncompressed()
    if response is None:
        return marked_unsigned(held.collected(), "compressed")
    if held.has_body and not (response.header("content-length") or response.header("trailer")):
        response = response.with_body(response.body)
    return _sign(response, signed, policy, int(now * 1000))


def _inflate(data: bytes, limit: int) -> bytes | None:
    """Undo gzip or deflate, or return None.

    Clients verify what they have decompressed, and some apps compress unasked.
    """
    inflater = zlib.decompressobj(_GZIP_OR_ZLIB)
    try:
        body = inflater.decompress(data, limit)
    except zlib.error:
        return None
    return body if inflater.eof and not inflater.unused_data else None


def _sign(response: Response, signed: Signed, policy: ResponsePolicy, now: int) -> Response:
    """Add the scheme's own signature, the X-Pay headers, or both. `now` is in milliseconds."""
    key = signed.key
    own = None
    if policy.native:
        signer = Signer(key.id, policy.algorithm, policy.key, now, dialect=key.dialect)
        own = signed.scheme.sign_response(response, signed.request, signed.credentials, signer)
    if policy.xpay and (policy.always_xpay or own is None):
        signer = Signer(key.id, xpay.ALGORITHM, policy.key, now)
        return xpay.sign_response(own or response, signer)
    return own or response
