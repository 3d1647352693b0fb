"""The `yop` scheme. `authorization.py` reads its header, and `canonical.py` builds its text."""

import hashlib
import time
from collections.abc import Iterator, Sequence
from functools import partial

from sigguard.errors import ConfigError, Refused
from sigguard.keys.key import Key
from sigguard.keys.material import PublicKey
from sigguard.messages.content_type import read_content_type
from sigguard.messages.http import Request, Response
from sigguard.schemes.base import Credentials, Reading, Scheme, Signer, signed_at
from sigguard.schemes.wire import decode_signature, echoed_request_id, encode_url_safe, is_signed_by
from sigguard.schemes.yop.authorization import (
    APP_KEY,
    DIGEST,
    MUST_SIGN,
    REQUEST_ID,
    V2,
    V3,
    Authorization,
    parse_authorization,
)
from sigguard.schemes.yop.canonical import (
    Layout,
    canonical_forms,
    header_blocks,
    read_layout,
    signed_text,
)

_RESPONSE_SIGN = "x-yop-sign"
_LIFETIME = "1800"
_WRONG_DIGEST = (
    f"{DIGEST} does not match the content. Send the hex SHA-256 of a JSON body's exact bytes, "
    "or of a form's canonical fields."
)


class Yop(Scheme):
    """YeePay's request signature. Only version 3 signs a digest of the content."""

    name = "yop"
    window = 3600
    algorithms = ("rsa-v1_5-sha256",)
    headers = ("authorization",)
    # A key's "v3" refuses version 2. A client's "v2" sends it.
    dialects = ("v3", "v2")
    key_fields = ("utc_offset", "nonce_length")
    response_signatures = ("native", "xpay")

    def recognises(self, request: Request) -> bool:
        """Whether `Authorization` is YeePay's, and not a bearer token or the like."""
        return request.headers["authorization"].startswith("YOP-")

    def near_miss(self, request: Request) -> str:
        """Advise a sender whose `Authorization` was dropped on the way."""
        if "authorization" in request.headers or request.headers.keys().isdisjoint(MUST_SIGN[V3]):
            return ""
        return (
            "The x-yop headers arrived without Authorization, so something on the way dropped "
            "it. Under mod_wsgi, set WSGIPassAuthorization On."
        )

    def prepare_key(self, key: Key) -> Key:
        if key.dialect == "v2":
            raise ConfigError("dialect: remove it to accept both versions, or write v3.")
        return key

    def credentials(self, request: Request) -> Sequence[Credentials]:
        """Read `Authorization`. Its time is taken as UTC until the key is known."""
        given = parse_authorization(request)
        signatures = [decode_signature(given.signature, "The signature in Authorization")]
        timestamp = given.timestamp(None)
        nonce = given.signed_headers[REQUEST_ID]
        lifetime = int(given.lifetime)
        return [Credentials(given.key_id, signatures, timestamp, nonce, lifetime, given)]

    def apply_key(self, credentials: Credentials, key: Key) -> Credentials:
        """Refuse a version that the key does not take, and read the time in the key's zone."""
        given: Authorization = credentials.detail
        if key.dialect == "v3" and given.version == V2:
            raise Refused("malformed", f"This key does not accept {V2}. Use {V3}.")
        if key.utc_offset:
            return signed_at(credentials, given.timestamp(key.utc_offset))
        return credentials

    def readings(self, request: Request, credentials: Credentials, key: Key) -> Iterator[Reading]:
        """Yield each canonical request that an official SDK could have made of this one."""
        given: Authorization = credentials.detail
        layout = read_layout(request, given)
        claimed = given.signed_headers.get(DIGEST, "").lower()
        for query, digests, pairs in covers(layout, given.version):
            mismatch = "" if given.version == V2 or claimed in digests else _WRONG_DIGEST
            for block in header_blocks(given.signed_headers):
                text = signed_text(request, given.prefix, query, block)
                for_app = partial(layout.for_app, pairs)
                yield Reading(text, pairs, layout.files, for_app, mismatch=mismatch)

    def sign(self, request: Request, signer: Signer) -> Request:
        """Add `Authorization` and the headers that it covers."""
        version = V2 if signer.dialect == "v2" else V3
        now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(signer.seconds))
        headers = {APP_KEY: signer.key_id, REQUEST_ID: signer.nonce}
        if request.body and read_content_type(request).kind == "opaque":
            headers["content-type"] = request.headers.get(
                "content-type", "application/octet-stream"
            )
        given = Authorization(version, signer.key_id, now, _LIFETIME, headers)
        query, digests, _ = next(covers(read_layout(request, given), version))
        if version == V3:
            headers[DIGEST] = digests[0]
        given.signed_headers = dict(sorted(headers.items()))
        text = signed_text(request, given.prefix, query, header_blocks(given.signed_headers)[0])
        given.signature = encode_url_safe(signer.sign(text))
        return request.with_headers({**headers, "authorization": given.header()})

    def refusal_body(self, refusal: Refused, request: Request, key: Key | None) -> object:
        """Return a refusal in the form that YeePay's SDKs parse."""
        if refusal.status == 401:
            code = "40047"
            sub_code = "isv.authentication.digest.verify-failure"
        else:
            code = str(refusal.status)
            sub_code = refusal.reason
        return {
            "requestId": echoed_request_id(request, REQUEST_ID),
            "code": code,
            "message": refusal.reason,
            "subCode": sub_code,
            "subMessage": refusal.detail,
        }

    def sign_response(
        self, response: Response, request: Request, credentials: Credentials, signer: Signer
    ) -> Response:
        """Add `x-yop-sign`, and repeat the request's id."""
        signature = encode_url_safe(signer.sign(_response_text(response)))
        return response.with_headers({_RESPONSE_SIGN: signature, REQUEST_ID: credentials.nonce})

    def verify_response(
        self, response: Response, request: Request, server_key: PublicKey, dialect: str | None
    ) -> bool | None:
        """Check `x-yop-sign`, for a client."""
        signature = response.header(_RESPONSE_SIGN)
        if signature is None:
            return None
        signature = signature.removesuffix("$SHA256")
        return is_signed_by(server_key, self.algorithms[0], signature, _response_text(response))


def covers(
    layout: Layout, version: str
) -> Iterator[tuple[bytes, Sequence[str], list[tuple[str, str]]]]:
    """Yield each canonical query, the digests that may go with it, and the values it means."""
    body = layout.request.body
    of_body = "" if layout.is_form else _sha256(body)
    for form, pairs in canonical_forms(layout.pairs, layout.request.max_text):
        if version == V2:
            yield form, (), pairs
        elif layout.is_form:
            yield b"", [_sha256(form)], pairs
        else:
            # With no body, the TypeScript SDK digests the query.
            yield form, [of_body] if body else [of_body, _sha256(form)], pairs


def _sha256(data: bytes) -> str:
    """Return the SHA-256 in lower-case hex."""
    return hashlib.sha256(data).hexdigest()


def _response_text(response: Response) -> bytes:
    """Return the body less its spaces, tabs and line feeds, as YeePay's SDKs verify it."""
    return response.body.translate(None, b" \t\n")
