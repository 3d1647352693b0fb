"""The `auth` object for httpx and requests, and a function for any other client."""

import os
import time
from collections.abc import AsyncGenerator, Callable, Generator
from typing import Any, cast

import httpx

from sigguard import fields
from sigguard.client.sender import Sender, SignedRequest
from sigguard.config.keyring import choose_algorithm
from sigguard.config.scheme_lookup import scheme_to_sign_with
from sigguard.errors import ConfigError
from sigguard.keys.key import check_key_id, is_cipher_key, read_cipher_file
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
from sigguard.messages.http import HeaderSource, Response
from sigguard.schemes.base import Scheme


class SigGuardAuth(httpx.Auth):
    """Signs each request. Pass it as `auth=` to httpx, sync or async, or to requests.

    A key is a path or the key's text. With `server_public_key`, a wrongly signed response, or a
    2xx that is not signed, raises `BadResponseSignature`. `encryption_key` is for a scheme that
    encrypts: the receiver's `decryption_key`, or its public half.
    """

    def __init__(
        self,
        scheme: str | Scheme,
        key_id: str,
        *,
        private_key: KeySource | None = None,
        secret: str | bytes | None = None,
        server_public_key: KeySource | None = None,
        dialect: str | None = None,
        algorithm: str | None = None,
        utc_offset: str | None = None,
        nonce_length: int = 32,
        encryption_key: KeySource | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        scheme = scheme_to_sign_with(scheme)
        material = _material(scheme, private_key, secret)
        with fields.blame("server_public_key"):
            server_key = None
            if server_public_key is not None:
                server_key = load_public_key(read_key_source(server_public_key))
        if dialect is not None and dialect not in scheme.dialects:
            raise ConfigError(f"dialect: {scheme.name} has {', '.join(scheme.dialects) or 'none'}.")
        with fields.blame("key_id"):
            check_key_id(key_id)
        with fields.blame("utc_offset"):
            utc_offset = utc_offset and fields.utc_offset(utc_offset)
        with fields.blame("nonce_length"):
            fields.whole_number(nonce_length)
        algorithm = choose_algorithm(scheme, material, algorithm)
        self._sender = Sender(
            scheme,
            key_id,
            algorithm,
            material,
            server_key,
            dialect,
            utc_offset,
            nonce_length,
            clock,
            _encryption_key(scheme, encryption_key),
        )

    def __repr__(self) -> str:
        return f"SigGuardAuth({self._sender.scheme.name!r}, {self._sender.key_id!r})"

    def sync_auth_flow(
        self, request: httpx.Request
    ) -> Generator[httpx.Request, httpx.Response, None]:
        signed, outgoing = self._sign_httpx(request, request.read())
        response = yield outgoing
        body = response.read() if self._needs_body(response.headers) else b""
        self._check(signed, response.status_code, response.headers.multi_items(), body)

    async def async_auth_flow(
        self, request: httpx.Request
    ) -> AsyncGenerator[httpx.Request, httpx.Response]:
        signed, outgoing = self._sign_httpx(request, await request.aread())
        response = yield outgoing
        body = await response.aread() if self._needs_body(response.headers) else b""
        self._check(signed, response.status_code, response.headers.multi_items(), body)

    def __call__(self, request: Any) -> Any:
        """Sign a `requests.PreparedRequest`, or a request of Starlette's test client."""
        if hasattr(request, "extensions"):
            # Forks of httpx take this for a plain function, and never show it the response.
            if self._sender.server_key is not None:
                raise ConfigError("server_public_key works only with httpx and requests.")
            return self._sign_httpx(request, request.read())[1]
        headers = [(_latin1(name), _latin1(value)) for name, value in request.headers.items()]
        signed = self._sender.sign(request.method, request.url, headers, _read_all(request.body))
        request.url, request.body = signed.url, signed.body or None
        request._body_position = None  # the stream is spent, so a redirect must not rewind it
        request.headers.clear()
        request.headers.update(signed.headers)

        def check(response: Any, **_: object) -> None:
            body = response.content if self._needs_body(response.headers) else b""
            self._check(signed, response.status_code, response.headers.items(), body)

        request.register_hook("response", check)
        return request

    def _sign_httpx(
        self, request: httpx.Request, body: bytes
    ) -> tuple[SignedRequest, httpx.Request]:
        # The original stays as it is, so that sending it again signs it afresh.
        headers = [(_latin1(name), _latin1(value)) for name, value in request.headers.raw]
        signed = self._sender.sign(request.method, str(request.url), headers, body)
        raw = [(name.encode(), value.encode("latin-1")) for name, value in signed.headers.items()]
        return signed, type(request)(
            signed.method,
            signed.url,
            headers=raw,
            content=signed.body,
            extensions=request.extensions,
        )

    def _needs_body(self, headers: Any) -> bool:
        # A stream that says it is unsigned may never end.
        return self._sender.server_key is not None and "sigguard-unsigned" not in headers

    def _check(self, sent: SignedRequest, status: int, headers: Any, body: bytes) -> None:
        self._sender.check(sent, Response(status, list(headers), body))


def sign_request(
    auth: SigGuardAuth, method: str, url: str, headers: HeaderSource = (), body: bytes = b""
) -> SignedRequest:
    """Sign a request for any HTTP client. Give the `Content-Type` that will be sent."""
    return auth._sender.sign(method, url, headers, body)


def _material(
    scheme: Scheme, private_key: KeySource | None, secret: str | bytes | None
) -> PrivateKey | bytes:
    if (private_key is None) == (secret is None):
        raise ConfigError("Give either private_key or secret.")
    if private_key is not None:
        with fields.blame("private_key"):
            return load_private_key(read_key_source(private_key))
    with fields.blame("secret"):
        return scheme.prepare_secret(decode_secret(secret))


def _encryption_key(scheme: Scheme, source: KeySource | None) -> PublicKey | bytes | None:
    if source is None:
        return None
    with fields.blame("encryption_key"):
        if "decryption_key" not in scheme.key_fields:
            raise ConfigError(f"{scheme.name} encrypts nothing. Leave this out.")
        is_path = isinstance(source, os.PathLike) or (
            isinstance(source, str) and os.path.isfile(source)
        )
        content: Any = read_cipher_file(cast(FilePath, source)) if is_path else source
        return decode_secret(content) if is_cipher_key(content) else public_half(load_key(content))


def _latin1(text: str | bytes) -> str:
    return text if isinstance(text, str) else text.decode("latin-1")


def _read_all(body: Any) -> bytes:
    if hasattr(body, "read"):
        body = body.read()
    chunks = [body or b""] if isinstance(body, str | bytes | bytearray | None) else body
    return b"".join(chunk.encode() if isinstance(chunk, str) else chunk for chunk in chunks)
