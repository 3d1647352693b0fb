"""The `auth` object for httpx and requests, and a function for any other client."""

import base64
import os
import time
from collections.abc import AsyncGenerator, Callable, Generator, Iterable, Sequence
from typing import Any, cast

import httpx

from sigguard._util import validators
from sigguard.client.sender import Exchange, NotingSigner, Sender, SignedRequest, is_refusal
from sigguard.config.key_file import scheme_to_sign_with
from sigguard.config.keyring import algorithms_for
from sigguard.errors import BadResponseSignature, ConfigError
from sigguard.keys.key import Key, check_key_id, is_cipher_key, read_cipher_file
from sigguard.keys.material import (
    FilePath,
    KeySource,
    PrivateKey,
    PublicKey,
    load_key,
    load_private_key,
    load_public_key,
    public_half,
    read_key_source,
)
from sigguard.keys.secrets import decode_secret
from sigguard.messages.http import HeaderSource, Pair
from sigguard.schemes.base import Scheme
from sigguard.schemes.declared import DeclaredScheme
from sigguard.schemes.webhooks import MAX_SIGNATURES, StandardWebhooks

_FIELDS_OF_A_KEY = ("algorithm", "dialect", "utc_offset", "nonce_length")


class SigGuardAuth(httpx.Auth):
    """Signs each request. Pass it as `auth=` to httpx, sync or async, or to requests.

    A key is a path or the key's text. With `server_public_key`, a wrongly signed response, or a
    2xx that is not signed, raises `BadResponseSignature`. Give a list of keys while the server
    rotates its own. `encryption_key` is for a scheme that encrypts: the receiver's
    `decryption_key`, or its public half. Under `standard-webhooks`, `secret` may be a list, and
    each of them signs.
    """

    def __init__(
        self,
        scheme: str | Scheme,
        key_id: str,
        *,
        private_key: KeySource | None = None,
        secret: str | bytes | Sequence[str | bytes] | None = None,
        server_public_key: KeySource | Sequence[KeySource] | None = None,
        dialect: str | None = None,
        algorithm: str | None = None,
        utc_offset: str | None = None,
        nonce_length: int = 32,
        encryption_key: KeySource | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        scheme = scheme_to_sign_with(scheme)
        material, other_secrets = _material(scheme, private_key, secret)
        server_keys = _server_keys(server_public_key)
        if dialect is not None and dialect not in scheme.dialects:
            raise ConfigError(f"dialect: {scheme.name} has {', '.join(scheme.dialects) or 'none'}.")
        with validators.error_context("key_id"):
            check_key_id(key_id)
        with validators.error_context("utc_offset"):
            utc_offset = utc_offset and validators.utc_offset(utc_offset)
        with validators.error_context("nonce_length"):
            validators.whole_number(nonce_length)
        signer = NotingSigner(
            key_id,
            algorithms_for(scheme, material, algorithm)[0],
            material,
            milliseconds=0,
            dialect=dialect,
            utc_offset=utc_offset,
            encryption_key=_encryption_key(scheme, encryption_key),
            _other_secrets=other_secrets,
        )
        self._sender = Sender(scheme, signer, server_keys, nonce_length, clock)

    def __repr__(self) -> str:
        return f"SigGuardAuth({self._sender.scheme.name!r}, {self._sender.signer.key_id!r})"

    def sync_auth_flow(
        self, request: httpx.Request
    ) -> Generator[httpx.Request, httpx.Response, None]:
        """Sign a request of `httpx.Client`, and check its response."""
        exchange = self._exchange(request, request.read())
        response = yield (sent := _outgoing(exchange, request))
        while _is_signed_again(exchange, sent, response):
            response = yield (sent := _outgoing(exchange, request))
        body = response.read() if exchange.needs_body(response.headers) else b""
        exchange.check(response.status_code, response.headers.multi_items(), body)

    async def async_auth_flow(
        self, request: httpx.Request
    ) -> AsyncGenerator[httpx.Request, httpx.Response]:
        """Sign a request of `httpx.AsyncClient`, and check its response."""
        exchange = self._exchange(request, await request.aread())
        response = yield (sent := _outgoing(exchange, request))
        while _is_signed_again(exchange, sent, response):
            response = yield (sent := _outgoing(exchange, request))
        body = await response.aread() if exchange.needs_body(response.headers) else b""
        exchange.check(response.status_code, response.headers.multi_items(), body)

    def __call__(self, request: Any) -> Any:
        """Sign a `requests.PreparedRequest`, or a request of Starlette's test client."""
        if hasattr(request, "extensions"):
            # Forks of httpx take this for a plain function, and never show it the response.
            if self._sender.server_keys:
                raise ConfigError("server_public_key works only with httpx and requests.")
            return _outgoing(self._exchange(request, request.read()), request)
        _sign_prepared(self._sender, request)
        return request

    def _exchange(self, request: httpx.Request, body: bytes) -> Exchange:
        headers = _as_text(request.headers.raw)
        return Exchange(self._sender, request.method, str(request.url), headers, body)


def sign_request(
    auth: SigGuardAuth, method: str, url: str, headers: HeaderSource = (), body: bytes = b""
) -> SignedRequest:
    """Sign a request for any HTTP client. Give the `Content-Type` that will be sent."""
    return auth._sender.sign(method, url, headers, body)


def auth_for_key(scheme: Scheme, key: Key, **given: Any) -> SigGuardAuth:
    """Return an auth that signs as the server's entry for this key expects, except as `given`."""
    fields = {name: getattr(key, name) for name in _FIELDS_OF_A_KEY if getattr(key, name)}
    if "decryption_key" in scheme.key_fields:
        fields["encryption_key"] = key.decryption_key
    fields |= {name: value for name, value in given.items() if value is not None}
    if "private_key" not in fields and isinstance(key.material, bytes):
        secret = key.material
        if "secret" in fields:
            with validators.error_context("secret"):
                secret = decode_secret(fields["secret"], key.secret_encoding or "utf-8")
        fields["secret"] = _as_senders_write_it(secret, scheme) if key.secret_encoding else secret
    auth = SigGuardAuth(scheme, key.id, **fields)
    signs_url = isinstance(scheme, DeclaredScheme) and scheme._declaration.signed_text.covers_query
    if "ignore_params" in scheme.key_fields and not signs_url:
        auth._sender.ignore_params = key.ignore_params
    return auth


def _as_senders_write_it(secret: bytes, scheme: Scheme) -> bytes:
    """A key's `secret_encoding` has decoded the secret, and some schemes decode it themselves."""
    encoding = scheme._declaration.secret_encoding if isinstance(scheme, DeclaredScheme) else None
    if isinstance(scheme, StandardWebhooks) and not secret.startswith(b"whsec_"):
        encoding = "base64"
    if encoding == "base64":
        return base64.b64encode(secret)
    return secret.hex().encode() if encoding == "hex" else secret


def _material(
    scheme: Scheme, private_key: KeySource | None, secret: object
) -> tuple[PrivateKey | bytes, tuple[bytes, ...]]:
    """Return the private key or the first secret, and any other secrets."""
    if (private_key is None) == (secret is None):
        raise ConfigError("Give either private_key or secret.")
    if private_key is not None:
        with validators.error_context("private_key"):
            return load_private_key(read_key_source(private_key)), ()
    with validators.error_context("secret"):
        given = secret if isinstance(secret, list | tuple) else [secret]
        if given is secret and not isinstance(scheme, StandardWebhooks):
            raise ConfigError(f"{scheme.name} signs with one secret. Give it, and not a list.")
        if not 0 < len(given) <= MAX_SIGNATURES:
            raise ConfigError(f"give a list of 1 to {MAX_SIGNATURES} secrets.")
        first, *others = (scheme.prepare_secret(decode_secret(each)) for each in given)
        return first, tuple(others)


def _server_keys(given: KeySource | Sequence[KeySource] | None) -> tuple[PublicKey, ...]:
    """Load one key or several. An empty list is refused, since it would turn the check off."""
    if given is None:
        return ()
    sources = given if isinstance(given, list | tuple) else [cast(KeySource, given)]
    with validators.error_context("server_public_key"):
        if not sources:
            raise ConfigError("the list is empty. Give at least one key.")
        return tuple(load_public_key(read_key_source(source)) for source in sources)


def _encryption_key(scheme: Scheme, source: KeySource | None) -> PublicKey | bytes | None:
    if source is None:
        return None
    with validators.error_context("encryption_key"):
        if "decryption_key" not in scheme.key_fields:
            raise ConfigError(f"{scheme.name} encrypts nothing. Leave this out.")
        is_path = isinstance(source, os.PathLike) or (
            isinstance(source, str) and os.path.isfile(source)
        )
        content: Any = read_cipher_file(cast(FilePath, source)) if is_path else source
        return decode_secret(content) if is_cipher_key(content) else public_half(load_key(content))


def _as_text(headers: Iterable[tuple[str | bytes, str | bytes]]) -> list[Pair]:
    def text(part: str | bytes) -> str:
        return part if isinstance(part, str) else part.decode("latin-1")

    return [(text(name), text(value)) for name, value in headers]


def _outgoing(exchange: Exchange, original: httpx.Request) -> httpx.Request:
    """The original stays as it is, so that sending it again signs it afresh."""
    signed = exchange.signed
    raw = [(name.encode(), value.encode("latin-1")) for name, value in signed.headers.items()]
    return type(original)(
        signed.method, signed.url, headers=raw, content=signed.body, extensions=original.extensions
    )


def _is_signed_again(exchange: Exchange, sent: httpx.Request, response: httpx.Response) -> bool:
    """httpx counts each round against its `max_redirects`, so this cannot go on for ever."""
    last = response.request
    if last is sent or not (
        response.history and is_refusal(response.status_code, response.headers)
    ):
        return False
    return exchange.sign_redirected(last.method, str(last.url), _as_text(last.headers.raw))


# Signing a `requests.PreparedRequest`, and seeing its responses

_SAFE_METHODS = ("GET", "HEAD", "OPTIONS")


def _sign_prepared(sender: Sender, request: Any) -> None:
    url, body = _as_urllib3_sends(request.url), _read_all(request.body)
    exchange = Exchange(sender, request.method, url, _as_text(request.headers.items()), body)
    _apply(exchange.signed, request)
    others = [hook for hook in request.hooks["response"] if not isinstance(hook, _ResponseHook)]
    request.hooks["response"] = [*others, _ResponseHook(exchange, bool(sender.server_keys))]


class _ResponseHook:
    """Checks each response, and sends afresh what a redirect or a retry sent with an old signature.

    A response keeps its request, and so this hook. Pickling leaves the keys behind.
    """

    def __init__(self, exchange: Exchange | None, must_check: bool) -> None:
        self._exchange, self._must_check = exchange, must_check
        self._was_redirected = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _ResponseHook, (None, self._must_check)

    def __deepcopy__(self, memo: object) -> "_ResponseHook":
        return self

    def __call__(self, response: Any, **options: Any) -> Any:
        if (exchange := self._exchange) is None:
            if self._must_check:
                raise BadResponseSignature(
                    "The request was pickled, so it has no server_public_key. Sign it again."
                )
            return response
        sent = response.request
        if self._was_redirected and is_refusal(response.status_code, response.headers):
            if sent.url != exchange.signed.url or sent.method != exchange.signed.method:
                url = _as_urllib3_sends(sent.url)
                if exchange.sign_redirected(sent.method, url, _as_text(sent.headers.items())):
                    response = _sent_again(response, exchange.signed, options)
        for _ in range(_retries_allowed(response)):
            if not _is_refused_retry(response):
                break
            exchange.sign_again()
            response = _sent_again(response, exchange.signed, options)
        self._was_redirected = response.is_redirect
        body = response.content if exchange.needs_body(response.headers) else b""
        exchange.check(response.status_code, response.headers.items(), body)
        return response


def _is_refused_retry(response: Any) -> bool:
    """Whether urllib3 retried a request that the app had failed, and the copy was refused.

    After a time-out or a lost connection the app may have succeeded. The refusal then stands.
    """
    earlier = getattr(getattr(response.raw, "retries", None), "history", ())
    reason = response.headers.get("sigguard-reason")
    if not earlier or reason not in ("replayed", "stale_timestamp"):
        return False
    return response.request.method in _SAFE_METHODS or all(each.status for each in earlier)


def _retries_allowed(response: Any) -> int:
    policy = getattr(getattr(response, "connection", None), "max_retries", None)
    limits = [getattr(policy, name, None) for name in ("total", "status")]
    return min((each for each in limits if isinstance(each, int)), default=0)


def _sent_again(refusal: Any, signed: SignedRequest, options: dict[str, Any]) -> Any:
    _ = refusal.content  # frees the connection
    refusal.close()
    request = refusal.request.copy()
    _apply(signed, request)
    return refusal.connection.send(request, **options)


def _apply(signed: SignedRequest, request: Any) -> None:
    request.url, request.body = signed.url, signed.body or None
    request._body_position = None  # the stream is spent, so a redirect must not rewind it
    request.headers.clear()
    request.headers.update(signed.headers)


def _as_urllib3_sends(url: str) -> str:
    """urllib3 escapes the target once more after us. Doing that first leaves it nothing to do."""
    from urllib3.util import parse_url  # comes with requests, which is not required

    return parse_url(url).url


def _read_all(body: Any) -> bytes:
    if hasattr(body, "read"):
        body = body.read()
    is_whole = isinstance(body, str | bytes | bytearray | memoryview | None)
    chunks = [body or b""] if is_whole else body
    return b"".join(chunk.encode() if isinstance(chunk, str) else chunk for chunk in chunks)
