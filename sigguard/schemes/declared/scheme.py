"""The one scheme that carries out every declaration."""

import base64
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from sigguard.errors import ConfigError, Refused
from sigguard.keys.algorithms import takes_secret
from sigguard.keys.key import Key
from sigguard.keys.secrets import decode_secret
from sigguard.messages.content import check_signed_bytes
from sigguard.messages.http import Request
from sigguard.schemes.base import Credentials, Reading, Scheme, Signer
from sigguard.schemes.declared.declaration import Declaration, check_rules
from sigguard.schemes.declared.formats import decode_signatures, out_of_der, write_signature
from sigguard.schemes.declared.templates import Source
from sigguard.schemes.declared.texts import Texts
from sigguard.schemes.declared.values import Values
from sigguard.schemes.events import id_in
from sigguard.schemes.wire import read_time, single_header, write_time

_WEBHOOK_SECRET_IN_BASE64 = base64.b64encode(b"whsec_")
# Other kinds of credentials come in these too.
_COMMON_HEADERS = ("authorization", "signature")
# Under some public keys, each signature costs a pass over the whole text.
_MOST_UNDER_A_PUBLIC_KEY = 8
_STAMP = re.compile(r"[ -~]{1,256}")


class DeclaredScheme(Scheme):
    """A declared sender. The keywords are the fields of a `[schemes.<name>]` table."""

    response_signatures = ()
    _tries_each_algorithm = True

    def __init__(self, name: str, /, **fields: object) -> None:
        if not re.fullmatch(r"[a-z0-9][a-z0-9-]*", name):
            raise ConfigError("name a scheme with lower-case letters, digits and hyphens.")
        declared = Declaration(fields)
        check_rules(declared, fields.keys())
        self._declaration = declared
        self._fields = fields
        self._takes_public_keys = not all(map(takes_secret, declared.algorithms))
        credentials = (*declared.signatures, *declared.stamps.values())
        # For other schemes these belong to the class.
        vars(self).update(
            name=name,
            window=declared.window,
            algorithms=declared.algorithms,
            headers=tuple(each.name for each in declared.signatures if each.is_header),
            key_fields=_key_fields(declared),
            _credentials_need_body=not all(each.is_header for each in credentials),
            _signs_url="url" in declared.signed_text.names,
        )

    def _with_escapes_read(self) -> Declaration | None:
        """Return what was probably meant, if the text has a backslash and an `n`, `r` or `t`."""
        written = {name: self._fields.get(name) for name in ("signed_text", "params")}
        meant = {name: _unescaped(v) for name, v in written.items() if _unescaped(v) != v}
        return Declaration(self._fields | meant) if meant else None

    # Its keys

    def prepare_key(self, key: Key) -> Key:
        declared = self._declaration
        for source in (*declared.signatures, *declared.must_be_signed):
            if not source.is_header and source.name in key.ignore_params:
                raise ConfigError(
                    f"ignore_params cannot name {source.name}, which {self.name} needs."
                )
        window = (key.window or 0) if self.window else 0
        return key.changed(
            on_repeat=key.on_repeat or declared.on_repeat,
            remember=key.remember or (declared.remember and max(declared.remember, window)),
            utc_offset=key.utc_offset or declared.utc_offset,
        )

    def prepare_secret(self, secret: bytes) -> bytes:
        encoding = self._declaration.secret_encoding
        return _checked(decode_secret(secret, encoding) if encoding else secret)

    def _secrets_to_try(self, secret: bytes, encoding: str | None) -> Sequence[bytes]:
        """A key's own `secret_encoding` has been applied already, and wins."""
        if encoding and self._declaration.secret_encoding:
            return [_checked(secret)]
        return [self.prepare_secret(secret)]

    def _has_events(self, key: Key) -> bool:
        return True

    def _names_events(self, key: Key) -> bool:
        return any(map(self._declaration.can_sign, self._declaration.event_ids))

    def _is_handshake(self, request: Request) -> bool:
        return self.name == "slack" and id_in(request.body, ["type"]) == "url_verification"

    def confuses(self, key_id: str, other_id: str) -> bool:
        declared = self._declaration
        if not declared.signs_stamp("key_id"):
            return True
        if "ambiguous" in declared.allow:
            return other_id.lower().startswith(key_id.lower())
        return key_id.lower() == other_id.lower()  # a filter may drop the case

    # Which requests are its own

    def recognises(self, request: Request) -> bool:
        """Whether the request has this sender's signature, and not other credentials."""
        declared = self._declaration
        if not self.headers:
            return self._has(declared.signatures[0], request)
        name = self._signature_header(request)
        if name in _COMMON_HEADERS:
            return declared.signature_format.resembles(request.headers[name])
        return True

    def _has(self, source: Source, request: Request) -> bool:
        """Whether the request has a value there. It is parsed only if it holds the name."""
        if source.is_header:
            return source.name in request.headers
        if not source.may_be_in(request):
            return False
        return Values(self._declaration, request).find(source) is not None

    def _signature_header(self, request: Request) -> str:
        """Return the first signature header that the request has, or else the first of all."""
        for name in self.headers:
            if name in request.headers:
                return name
        return self.headers[0]

    # Verifying and signing

    def credentials(self, request: Request) -> Sequence[Credentials]:
        """Their `detail` has the time, the nonce and the key id as they are written."""
        declared = self._declaration
        values = Values(declared, request) if self._credentials_need_body else None
        where = self._signature_header(request) if self.headers else declared.signatures[0].name
        signatures, stamps = self._read_signatures(request, values, where)
        sources = declared.stamps_beside[where]
        for name, source in sources.items():
            if name == "nonce" and declared.optional_nonce:
                if not (values.find(source) if values else request.headers.get(source.name)):
                    continue
            stamps[name] = _required(source, request, values)
        seconds = None
        if "timestamp" in stamps:
            time = sources.get("timestamp")
            place = f"the time in {time.name if time else where}"
            unit = declared.timestamp_unit
            seconds = read_time(stamps["timestamp"], unit, declared.utc_offset, place)
        key_id = stamps.get("key_id")
        nonce = stamps.get("nonce")
        if (key_id and not _STAMP.fullmatch(key_id)) or (nonce and not _STAMP.fullmatch(nonce)):
            raise Refused("malformed", "Write a key id or a nonce as 1 to 256 ASCII characters.")
        return [Credentials(key_id, signatures, seconds, nonce, None, stamps)]

    def _read_signatures(
        self, request: Request, values: Values | None, where: str
    ) -> tuple[list[bytes], dict[str, str]]:
        """Return the signatures, and the stamps that come with them."""
        declared = self._declaration
        form = declared.signature_format
        if not self.headers:
            text = _required(declared.signatures[0], request, values)
        elif form.stamps:
            text = request.header(where)
        else:
            text = request.headers.get(where, "")  # It may come on several lines.
        written, stamps = form.read(text)
        encoding = declared.signature_encoding
        signatures = decode_signatures(written, encoding)
        if not signatures and form.template == "{signature}":
            # There is no form to get wrong, only the signature. Shopify demands a 401 for that.
            raise Refused("bad_signature", f"Send {where} once, with the signature in {encoding}.")
        if not signatures:
            raise Refused(
                "malformed",
                f"Send {where} once, as {form.template}, with the signature in {encoding}.",
            )
        if self._takes_public_keys:
            if len(signatures) > _MOST_UNDER_A_PUBLIC_KEY:
                raise Refused("malformed", f"Send at most {_MOST_UNDER_A_PUBLIC_KEY} signatures.")
            signatures = [out_of_der(each, self.algorithms) for each in signatures]
        return signatures, stamps

    def apply_key(self, credentials: Credentials, key: Key) -> Credentials:
        """A date and time that names no zone is in the key's."""
        declared = self._declaration
        if key.utc_offset == declared.utc_offset or not self.window:
            return credentials
        written = credentials.detail["timestamp"]
        seconds = read_time(written, declared.timestamp_unit, key.utc_offset, "the time")
        return replace(credentials, timestamp=seconds)

    def readings(self, request: Request, credentials: Credentials, key: Key) -> Iterable[Reading]:
        """Return a reading for each declared text, filled with the request's values."""
        stamps = {"key_id": key.id, **credentials.detail}
        return Texts(self._declaration, request, stamps, key.ignore_params).readings(key)

    def sign(self, request: Request, signer: Signer) -> Request:
        """Return the request with its stamps and its signature in their places."""
        declared = self._declaration
        check_signed_bytes(request)
        offset = signer.utc_offset or declared.utc_offset
        stamps = {
            "timestamp": write_time(signer.milliseconds, declared.timestamp_unit, offset),
            "nonce": signer.nonce,
            "key_id": signer.key_id,
        }
        for name, source in declared.stamps.items():
            own = _callers_own(declared, request, name)
            if own:
                stamps[name] = own
            else:
                request = _put(declared, request, source, stamps[name])
        # A real sender gives each event an id. To send one again, give that header yourself.
        id_headers = [source.name for source in declared.event_ids if source.is_header]
        if id_headers and request.headers.keys().isdisjoint(id_headers):
            request = request.with_headers({id_headers[0]: signer.nonce})

        secret = signer.material if isinstance(signer.material, bytes) else b""
        signature = signer.sign(
            Texts(declared, request, stamps).real_text(declared.signed_text, secret)
        )
        written = write_signature(signature, declared.signature_encoding)
        text = declared.signature_format.write({**stamps, "signature": written})
        return _put(declared, request, declared.signatures[0], text)


def _unescaped(value: object) -> object:
    """Return a field's value with the characters that its escapes would stand for."""
    if isinstance(value, str):
        return value.replace(r"\n", "\n").replace(r"\r", "\r").replace(r"\t", "\t")
    if isinstance(value, Mapping):
        return {name: _unescaped(each) for name, each in value.items()}
    return type(value)(map(_unescaped, value)) if isinstance(value, list | tuple) else value


def _key_fields(declared: Declaration) -> tuple[str, ...]:
    """Return those of a key's optional fields that mean something under this declaration."""
    honoured = {
        "utc_offset": declared.timestamp_unit == "auto",
        "ignore_params": "params" in declared.signed_text.names or not declared.signs_body,
        "nonce_length": declared.reads("nonce"),
    }
    return tuple(name for name in honoured if honoured[name])


def _required(source: Source, request: Request, values: Values | None) -> str:
    if source.is_header or values is None:
        return single_header(request, source.name)
    text = values.find(source)
    if not text:
        raise Refused("malformed", f"{source.name} is missing or empty. Send it.")
    return text


def _checked(secret: bytes) -> bytes:
    if secret.startswith(_WEBHOOK_SECRET_IN_BASE64):
        raise ConfigError(
            "this is a whsec_ secret under a second layer of base64. Give it as the sender "
            'shows it, or set secret_encoding = "base64".'
        )
    return secret


# Writing the stamps and the signature into a request, for the client and for tests


def _callers_own(declared: Declaration, request: Request, stamp: str) -> str | None:
    """Return a nonce or a time that the request already has, perhaps in a form of its own."""
    source = declared.stamps[stamp]
    if stamp == "key_id":
        return None
    if not source.is_header:
        return Values(declared, request).find(source)
    has_one_form = stamp == "timestamp" and declared.timestamp_unit != "auto"
    return None if has_one_form else request.headers.get(source.name)


def _put(declared: Declaration, request: Request, source: Source, text: str) -> Request:
    """Write a value where its source will find it, in place of any that is there."""
    if source.is_header:
        return request.with_headers({source.name: text})
    return Values(declared, request).with_value(source, text)
