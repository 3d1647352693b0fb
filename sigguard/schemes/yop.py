"""`yop`: YeePay's RSA signature over a canonical request, in versions 3 and 2.

The official SDKs disagree on encoding and on order. Each form is tried, and the app is given the
values of the one that verified, so it never reads anything but what was signed.
"""

import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

from sigguard._util import iso_time
from sigguard.errors import ConfigError, Refused
from sigguard.keys.key import Key
from sigguard.keys.material import PublicKey
from sigguard.messages.content import (
    FORM,
    STARTS_LIKE_JSON,
    Content,
    normalise,
    read_content,
    read_content_type,
)
from sigguard.messages.http import LOWER_CASE_HEADER_NAME, Pair, Request, Response
from sigguard.messages.limits import check_text_size
from sigguard.messages.percent import RFC3986, form_decode
from sigguard.schemes.base import Credentials, Reading, Scheme, Signer
from sigguard.schemes.wire import (
    decode_signature,
    echoed_request_id,
    encode_url_safe,
    is_signed_by,
    iso_seconds,
    parse_nonce,
    single_header,
)

ALGORITHM = "YOP-RSA2048-SHA256"
V3 = "yop-auth-v3"
V2 = "yop-auth-v2"
APP_KEY = "x-yop-appkey"
DIGEST = "x-yop-content-sha256"
REQUEST_ID = "x-yop-request-id"
MUST_SIGN = {V3: (APP_KEY, DIGEST, REQUEST_ID), V2: (REQUEST_ID,)}

_RESPONSE_SIGN = "x-yop-sign"
_LIFETIME = "1800"
_WRONG_DIGEST = (
    f"{DIGEST} does not match the content. Send the hex SHA-256 of a JSON body's exact bytes, "
    "or of a form's canonical fields."
)
_HOW_TO_WRITE = (
    f"Write Authorization as {ALGORITHM} {V3}/<app key>/<time>/<seconds>/<signed "
    "headers>/<signature>$SHA256."
)
_DATE = "x-yop-date"
_SECONDS = re.compile(r"[0-9]{1,15}")
_TIME = re.compile(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d|\d{8}T\d{6})Z", re.ASCII)

_SPACES = re.compile(" {2,}")
_NEEDS_NO_ENCODING = re.compile(r"[A-Za-z0-9._~-]*")


class Yop(Scheme):
    """YeePay's request signature. Only version 3 signs a digest of the content."""

    name = "yop"
    window = 3600
    algorithms = ("rsa-v1_5-sha256",)
    headers = ("authorization",)
    _credentials_need_body = False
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
            return replace(credentials, timestamp=given.timestamp(key.utc_offset))
        return credentials

    def readings(self, request: Request, credentials: Credentials, key: Key) -> Iterator[Reading]:
        """Yield each canonical request that an official SDK could have made of this one."""
        given: Authorization = credentials.detail
        layout = read_layout(request, given)
        files = [name for name, _ in layout.content.files()]  # They are never signed.
        claimed = given.signed_headers.get(DIGEST, "").lower()
        for query, digests, pairs in covers(layout, given.version):
            mismatch = "" if given.version == V2 or claimed in digests else _WRONG_DIGEST
            for block in header_blocks(given.signed_headers):
                text = signed_text(request, given.prefix, query, block)
                for_app = partial(layout.for_app, pairs)
                yield Reading(text, pairs, files, for_app, mismatch=mismatch)

    def sign(self, request: Request, signer: Signer) -> Request:
        """Add `Authorization` and the headers that it covers."""
        version = V2 if signer.dialect == "v2" else V3
        headers = {APP_KEY: signer.key_id, REQUEST_ID: signer.nonce}
        if request.body and read_content_type(request).kind == "opaque":
            headers["content-type"] = request.headers.get(
                "content-type", "application/octet-stream"
            )
        given = Authorization(version, signer.key_id, iso_time(signer.seconds), _LIFETIME, headers)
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


def _sha256(data: bytes) -> str:
    """Return the SHA-256 in lower-case hex."""
    return hashlib.sha256(data).hexdigest()


def _response_text(response: Response) -> bytes:
    """Return the body less its spaces, tabs and line feeds, as YeePay's SDKs verify it."""
    return response.body.translate(None, b" \t\n")


@dataclass(slots=True, repr=False)
class Authorization:
    """The parts of the header. Each stays as it was written, since that text is signed."""

    version: str
    key_id: str
    time: str
    lifetime: str
    signed_headers: dict[str, str]  # sorted by name, the values trimmed
    signature: str = ""

    @property
    def prefix(self) -> str:
        """The first line of the signed text."""
        return f"{self.version}/{self.key_id}/{self.time}/{self.lifetime}"

    def header(self) -> str:
        """Write the header's value, for a client."""
        return f"{ALGORITHM} {self.prefix}/{';'.join(self.signed_headers)}/{self.signature}$SHA256"

    def timestamp(self, utc_offset: str | None) -> float:
        """Return the signed time in Unix seconds.

        The TypeScript, Node and Go SDKs write local time before the `Z`, which `utc_offset` undoes.
        """
        signed_at = _parse_time(self.time, utc_offset)
        date = self.signed_headers.get(_DATE)
        if date is not None and _parse_time(date, utc_offset) != signed_at:
            raise Refused("malformed", f"{_DATE} and Authorization give different times.")
        return signed_at


def parse_authorization(request: Request) -> Authorization:
    """Read the header and the headers that it lists, or refuse the request as malformed."""
    algorithm, _, credentials = single_header(request, "authorization").partition(" ")
    if algorithm != ALGORITHM:
        raise Refused(
            "malformed", f"The algorithm {{}} is not supported. Use {ALGORITHM}.", algorithm
        )
    parts = credentials.lstrip(" ").split("/", 5)
    if len(parts) != 6:
        raise Refused("malformed", _HOW_TO_WRITE)
    version, key_id, time, lifetime, names, signature = parts
    if not (
        version in MUST_SIGN
        and key_id
        and _SECONDS.fullmatch(lifetime)
        and signature.endswith("$SHA256")
    ):
        raise Refused("malformed", _HOW_TO_WRITE)
    signed = {}
    for name in _header_names(version, names):
        value = request.headers.get(name)
        if value is None:
            raise Refused("malformed", "The signed header {} is absent. Send it.", name)
        if name in (request.repeated_headers or ()) and name != REQUEST_ID:
            raise Refused("malformed", "The signed header {} is repeated. Send it once.", name)
        signed[name] = value.strip(" \t")
    signed[REQUEST_ID] = _request_id(signed[REQUEST_ID])
    if request.headers.get(APP_KEY, key_id).strip(" \t") != key_id:
        raise Refused("malformed", f"{APP_KEY} and Authorization name different keys.")
    return Authorization(version, key_id, time, lifetime, signed, signature.removesuffix("$SHA256"))


@lru_cache(maxsize=32)  # An SDK lists the same ones each time.
def _header_names(version: str, listed: str) -> tuple[str, ...]:
    """Return the signed headers' names, sorted. They must include those of `MUST_SIGN`."""
    names = sorted(set(listed.lower().split(";")))
    if not all(map(LOWER_CASE_HEADER_NAME.fullmatch, names)):
        raise Refused("malformed", "List the signed headers by name, separated by semicolons.")
    if not set(MUST_SIGN[version]).issubset(names):
        raise Refused("malformed", f"{version} must sign {', '.join(MUST_SIGN[version])}.")
    return tuple(names)


def _request_id(header: str) -> str:
    """Return the request id, which serves as the nonce."""
    if "," in header:  # the PHP SDK sends it twice
        values = set(map(str.strip, header.split(",")))
        if len(values) > 1:
            raise Refused("malformed", f"{REQUEST_ID} has two values. Send one.")
        header = values.pop()
    return parse_nonce(header, REQUEST_ID)


def _parse_time(text: str, utc_offset: str | None) -> float:
    """Read a time in the extended or the basic format of ISO 8601."""
    match = _TIME.fullmatch(text)
    if not match:
        raise Refused("malformed", "Write the time as 2021-12-08T11:59:16Z or 20211208T115916Z.")
    return iso_seconds(match[1], utc_offset, "the time")


@dataclass(slots=True, repr=False)
class Layout:
    """Where a request's parameters are, and which part of the signed text covers them."""

    request: Request
    content: Content
    pairs: list[Pair]
    is_form: bool

    def for_app(self, pairs: Sequence[Pair]) -> Request:
        """Return an ordinary request that carries the values that were signed."""
        request = self.request
        content = self.content
        if not self.is_form:
            return normalise(request, content, pairs, ())
        if content.kind == "empty" and pairs:
            # The fields came in the URL, but were signed as a form.
            request = replace(request, query="", body=RFC3986.encode_pairs(pairs))
            return request.with_headers({"content-type": FORM})
        return normalise(request, content, (), pairs)


def read_layout(request: Request, authorization: Authorization) -> Layout:
    """Sort a request into the kinds that `yop` can cover, and refuse any other."""
    content = read_content(request)
    query, fields = content.decode()
    if request.method in ("GET", "HEAD"):
        if request.body:
            raise _uncovered("A body on GET or HEAD is not signed. Send none.")
    elif content.label.kind in ("form", "multipart"):
        if query and request.body:
            raise _uncovered("A query beside a form is not signed. Send everything in the form.")
        return Layout(request, content, fields or query, is_form=True)
    elif authorization.version == V2 and (request.body or query):
        raise _uncovered(f"{V2} signs only a GET's query or a form. Use yop-auth-v3.")
    elif content.kind == "json" and not STARTS_LIKE_JSON.match(request.body):
        raise Refused(
            "malformed", "A JSON body must start with { or [. Send its true Content-Type."
        )
    elif content.kind == "opaque" and "content-type" not in authorization.signed_headers:
        raise _uncovered("Such a body is covered only if content-type is a signed header. Add it.")
    return Layout(request, content, query, is_form=False)


def covers(layout: Layout, version: str) -> Iterator[tuple[bytes, Sequence[str], list[Pair]]]:
    """Yield each canonical query, the digests that may go with it, and the values it means."""
    body = layout.request.body
    of_body = "" if layout.is_form else _sha256(body)
    forms = canonical_forms(layout.pairs, layout.request.max_text) if layout.pairs else [(b"", [])]
    for form, pairs in forms:
        if version == V2:
            yield form, (), pairs
        elif layout.is_form:
            yield b"", [_sha256(form)], pairs
        else:
            # With no body, the TypeScript SDK digests the query.
            yield form, [of_body] if body else [of_body, _sha256(form)], pairs


def canonical_forms(pairs: list[Pair], limit: int) -> Iterator[tuple[bytes, list[Pair]]]:
    """Yield each distinct canonical form, with the values that it stands for.

    They come one at a time, since each may be large, and the first usually verifies.
    """
    for values in value_readings(pairs):
        seen = set()
        encoded = [RFC3986.encode(value.encode(), limit) for _, value in values]
        names = [name.encode() for name, _ in values]
        spellings = [[RFC3986.encode(name, limit) for name in names]]
        # Some SDKs leave names unencoded. With one of these in it, a name could pass for others.
        if spellings[0] != names and not re.search(b"[%&=]", b"".join(names)):
            spellings.append(names)
        by_name = sorted(range(len(values)), key=values.__getitem__)
        for spelling in spellings:
            fields = [spelling[index] + b"=" + encoded[index] for index in by_name]
            check_text_size(sum(map(len, fields)) + len(fields), limit)
            # Some SDKs sort by name, and some sort the whole `name=value` strings.
            for order in (fields, sorted(fields)):
                form = b"&".join(order)
                digest = hashlib.sha256(form).digest()  # kept in place of a form of megabytes
                if digest not in seen:
                    seen.add(digest)
                    yield form, values


def value_readings(pairs: list[Pair]) -> Iterator[list[Pair]]:
    """Yield the values as HTTP has them, then decoded once more if that gives others.

    Some SDKs encode each value twice on the wire, and sign it encoded once.
    """
    yield pairs
    try:
        decoded = [(name, form_decode(value.encode()).decode()) for name, value in pairs]
    except UnicodeDecodeError:
        return
    if decoded != pairs:
        yield decoded


def header_blocks(headers: dict[str, str]) -> list[str]:
    """Return the signed headers' lines: as they are, then with runs of spaces collapsed."""
    blocks = [_header_lines(headers)]
    if "  " in ",".join(headers.values()):
        collapsed = {name: _SPACES.sub(" ", value) for name, value in headers.items()}
        blocks.append(_header_lines(collapsed))
    return blocks


def signed_text(request: Request, prefix: str, query: bytes, header_block: str) -> bytes:
    """Return the canonical request. The SDKs do not sign the gateway's `/yop-center` prefix."""
    path = request.path
    if path == "/yop-center" or path.startswith("/yop-center/"):
        path = path.removeprefix("/yop-center")
    start = f"{prefix}\n{request.method}\n{path}\n".encode("latin-1")
    return b"%s%s\n%s" % (start, query, header_block.encode())


def _header_lines(headers: dict[str, str]) -> str:
    """Write `name:value` for each signed header, with the value percent-encoded."""
    if not _NEEDS_NO_ENCODING.fullmatch("".join(headers.values())):
        headers = {n: RFC3986.encode(v.encode("latin-1")).decode() for n, v in headers.items()}
    return "\n".join(map(":".join, headers.items()))


def _uncovered(sentence: str) -> Refused:
    return Refused("unsigned_content", sentence)
