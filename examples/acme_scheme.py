"""A partner's home-made scheme: a hex HMAC over the method, the path and sorted parameters."""

from sigguard import Refused
from sigguard.schemes import (
    Credentials,
    Reading,
    Scheme,
    add_parameters,
    parse_nonce,
    parse_timestamp,
    peek_parameters,
    read_parameters,
    signable_values,
    sorted_text,
)


class Acme(Scheme):
    name = "acme"
    window = 300
    algorithms = ("hmac-sha256",)

    def recognises(self, request):
        return "acme_mac" in peek_parameters(request)

    def credentials(self, request):
        sent = read_parameters(request)
        try:
            mac = bytes.fromhex(sent.text("acme_mac"))
        except ValueError:
            raise Refused("malformed", "Send acme_mac in hex.") from None
        seconds = parse_timestamp(sent.text("time"), "time")
        nonce = parse_nonce(sent.text("nonce"), "nonce")
        return [Credentials(sent.text("shop"), [mac], seconds, nonce)]

    def readings(self, request, credentials, key):
        return [reading_of(request)]

    def sign(self, request, signer):
        added = {"shop": signer.key_id, "time": str(signer.seconds), "nonce": signer.nonce}
        request = add_parameters(request, added)
        return add_parameters(request, {"acme_mac": signer.sign(reading_of(request).text).hex()})


def reading_of(request):
    sent = read_parameters(request)
    values, nulls = signable_values(sent, without=["acme_mac"])
    text = f"{request.method} {request.path} {sorted_text(values)}"
    return Reading(text.encode(), values.items(), unsigned=nulls, for_app=sent.for_app)
