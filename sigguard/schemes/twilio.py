"""`twilio`: an HMAC over the whole URL, and then a form's sorted names and values."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from hashlib import sha256

from sigguard.errors import Refused
from sigguard.keys.key import Key
from sigguard.messages.content import (
    check_query_charset,
    check_signed_bytes,
    normalise,
    read_content,
    read_content_type,
)
from sigguard.messages.http import Request
from sigguard.messages.parameters import with_query
from sigguard.schemes.base import Credentials, Provider, Reading, Signer
from sigguard.schemes.wire import checked_origin, decode_signature, encode_signature, single_header

_SIGNATURE = "x-twilio-signature"
_BODY_HASH = "bodySHA256"
_PORT = re.compile(r":[0-9]+\Z")


class Twilio(Provider):
    """Twilio's webhooks. A repeat reaches the view, since a call goes on only with its TwiML."""

    name = "twilio"
    window = None
    algorithms = ("hmac-sha1", "hmac-sha256")
    headers = (_SIGNATURE,)
    _on_repeat = "deliver"
    _tries_each_algorithm = True
    _signs_url = True

    def _names_events(self, key: Key) -> bool:
        return False

    def credentials(self, request: Request) -> Sequence[Credentials]:
        signature = decode_signature(single_header(request, _SIGNATURE), _SIGNATURE)
        return [Credentials(None, [signature], None)]

    def readings(self, request: Request, credentials: Credentials, key: Key) -> Iterable[Reading]:
        """Twilio signs some URLs with their port, and some without."""
        reading = _reading(request)
        yield reading
        origin = request.origin
        usual_port = ":443" if origin.startswith("https") else ":80"
        other = _PORT.sub("", origin) if _PORT.search(origin) else origin + usual_port
        yield replace(reading, text=other.encode() + reading.text[len(origin) :])

    def sign(self, request: Request, signer: Signer) -> Request:
        """Add the signature, and before that the hash of a body that is no form."""
        is_form = read_content_type(request).kind == "form"
        if request.body and not is_form and _BODY_HASH not in dict(check_signed_bytes(request)):
            request = with_query(request, {_BODY_HASH: sha256(request.body).hexdigest()})
        signature = signer.sign(_reading(request).text)
        return request.with_headers({_SIGNATURE: encode_signature(signature)})


def _reading(request: Request) -> Reading:
    """Return the reading with the URL as it arrived."""
    url = (checked_origin(request.origin) + request.target).encode("latin-1")
    query = check_signed_bytes(request)
    hashes = {text.lower() for name, text in query if name == _BODY_HASH}
    if hashes:
        check_query_charset(request, query)
        fits = hashes == {sha256(request.body).hexdigest()}
        return Reading(url, query, mismatch="" if fits else f"The body does not fit {_BODY_HASH}.")
    if request.body and read_content_type(request).kind != "form":
        raise Refused(
            "unsigned_content",
            f"This body is not signed. Send a form, or put {_BODY_HASH} into the URL.",
        )
    content = read_content(request)
    query, fields = content.decode()
    signed = sorted(set(fields))
    text = url + "".join(name + value for name, value in signed).encode()
    return Reading(text, query + signed, for_app=lambda: normalise(request, content, query, fields))
