"""The one scheme that carries out every declaration."""

import base64
import re
from collections.abc import Iterable, Sequence
from functools import partial

from sigguard.errors import ConfigError, Refused
from sigguard.keys.key import Key
from sigguard.messages.content import check_query_charset, check_signed_bytes
from sigguard.messages.content_type import read_content_type
from sigguard.messages.http import Request
from sigguard.schemes.base import Credentials, Event, Reading, Scheme, Signer
from sigguard.schemes.declared.declaration import Declaration, read_declaration
from sigguard.schemes.event_ids import id_at, json_document
from sigguard.schemes.wire import encode_signature, from_base64, parse_timestamp, single_header

_HEX = re.compile(r"(?:[0-9A-Fa-f]{2})++")
_WEBHOOK_SECRET_IN_BASE64 = base64.b64encode(b"whsec_")


class DeclaredScheme(Scheme):
    """An HMAC sender. The keywords are the fields of a `[schemes.<name>]` table in the key file."""

    response_signatures = ()

    def __init__(self, name: str, /, **fields: object) -> None:
        if not re.fullmatch(r"[a-z0-9][a-z0-9-]*", name):
            raise ConfigError("name a scheme with lower-case letters, digits and hyphens.")
        self._declaration: Declaration = read_declaration(fields)
        self._fields = fields
        # For other schemes these belong to the class.
        vars(self).update(
            name=name,
            window=self._declaration.window,
            algorithms=(self._declaration.algorithm,),
            headers=self._declaration.signature_headers,
        )

    def recognises(self, request: Request) -> bool:
        """Other kinds of credentials come in `Authorization` too, so there the format must fit."""
        name = self._signature_header(request)
        form = self._declaration.signature_format
        return name != "authorization" or form.resembles(request.headers[name])

    def prepare_key(self, key: Key) -> Key:
        return key.changed(on_repeat=key.on_repeat or "once")

    def prepare_secret(self, secret: bytes) -> bytes:
        if secret.startswith(_WEBHOOK_SECRET_IN_BASE64):
            raise ConfigError(
                "this is a whsec_ secret under a second layer of base64. Give it as the sender "
                'shows it, or set secret_encoding = "base64".'
            )
        return secret

    def _has_events(self, key: Key) -> bool:
        return True

    def confuses(self, key_id: str, other_id: str) -> bool:
        return True  # the request names no key

    def credentials(self, request: Request) -> Sequence[Credentials]:
        declared, name = self._declaration, self._signature_header(request)
        form = declared.signature_format
        times, written = form.read(request.header(name))
        signatures = [each for text in written if (each := self._decode(text))]
        if not signatures or len(times) != (1 if form.has_time else 0):
            layout = "" if form.template == "{signature}" else f" as {form.template},"
            encoding = declared.signature_encoding
            raise Refused(
                "malformed", f"Send {name} once,{layout} with the signature in {encoding}."
            )
        if declared.timestamp_header:
            name = declared.timestamp_header
            times = [single_header(request, name)]
        if not times:
            return [Credentials(None, signatures, None, detail="")]
        count = parse_timestamp(times[0], f"the time in {name}")
        seconds = count / 1000 if declared.timestamp_unit == "ms" else count
        return [Credentials(None, signatures, seconds, detail=times[0])]

    def readings(self, request: Request, credentials: Credentials, key: Key) -> Iterable[Reading]:
        template, query = self._declaration.signed_text, check_signed_bytes(request)
        text, body = template.render(request, credentials.detail)
        reading = Reading(text, body=body, event=partial(self._event, request))
        if template.covers_query:
            check_query_charset(read_content_type(request), query)
            reading.params = query
        else:
            reading.unsigned = [name for name, _ in query]
        return [reading]

    def sign(self, request: Request, signer: Signer) -> Request:
        declared = self._declaration
        check_signed_bytes(request)
        time = str(signer.milliseconds if declared.timestamp_unit == "ms" else signer.seconds)
        if declared.timestamp_header:
            request = request.with_headers({declared.timestamp_header: time})
        # A real sender gives each event an id. To send one again, give that header yourself.
        id_headers = [source.header for source in declared.event_ids if source.header]
        if id_headers and request.headers.keys().isdisjoint(id_headers):
            request = request.with_headers({id_headers[0]: signer.nonce})
        mac = signer.sign(*declared.signed_text.render(request, time))
        signature = mac.hex() if declared.signature_encoding == "hex" else encode_signature(mac)
        value = declared.signature_format.write({"timestamp": time, "signature": signature})
        return request.with_headers({self.headers[0]: value})

    def _signature_header(self, request: Request) -> str:
        return next((name for name in self.headers if name in request.headers), self.headers[0])

    def _decode(self, text: str) -> bytes | None:
        if self._declaration.signature_encoding == "base64":
            return from_base64(text)
        return bytes.fromhex(text) if _HEX.fullmatch(text) else None

    def _event(self, request: Request) -> Event:
        """A signed id comes before any that is not, or adding a header could hide it."""
        declared = self._declaration
        reads_json = any(source.json_path for source in declared.event_ids)
        document = json_document(request.body) if reads_json else None
        signed_id, unsigned_id = None, ""
        for json_path, header in declared.event_ids:
            if json_path:
                signed_id = signed_id or id_at(document, json_path)
            elif declared.signs_header(header):
                signed_id = signed_id or request.headers[header]
            else:
                unsigned_id = unsigned_id or request.headers.get(header, "")
        timeless = b"".join(declared.signed_text.render(request, "")) if self.window else None
        # All of Shopify's fulfilment requests have one body, and they come with no id.
        lacks_id = bool(declared.event_ids) and not (signed_id or unsigned_id)
        return Event(
            id=signed_id,
            text=timeless,
            _unsigned_id=unsigned_id,
            _is_identified=bool(self.window) or not lacks_id,
        )
