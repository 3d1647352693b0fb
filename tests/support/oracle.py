"""A partner that will sign any bytes, as the middleware itself reads them.

That turns every query and body that the parsers take into a request that is accepted.
"""

from functools import cache

from sigguard.client import CannotSign, sign_request
from sigguard.messages.content_type import read_content_type
from sigguard.messages.http import Request
from tests.support.frameworks import misreadings
from tests.support.gate import NOW, Gate, partner, raw


@cache
def _setup(scheme):
    sender = partner(
        scheme, on_repeat="deliver", **{"dialect": "rfc3986"} if scheme == "yo" else {}
    )
    return sender, Gate("wsgi", sender, sign_responses="off")


def signed_anyhow(sender, query, content_type, body):
    headers = {"content-type": content_type, "yo-without": "f"}
    try:
        signed = sign_request(sender.auth, "POST", f"/pay?{query}", headers, body)
    except CannotSign:
        return None
    return raw("POST", signed.url, signed.headers, signed.body)


def is_parsed(request):
    """Whether the signature covers fields. Otherwise it covers JSON, or the body's bytes."""
    is_signed_whole = "content-type;" in request.headers.get("authorization", "")
    label = read_content_type(Request.from_url("POST", "/", request.headers))
    return not is_signed_whole and label.kind != "json"


def compare(scheme, query, content_type, body):
    """Return None if the request is refused, else how the frameworks misread it."""
    sender, guarded = _setup(scheme)
    if (request := signed_anyhow(sender, query, content_type, body)) is None:
        return None
    guarded.now = NOW + 2
    reply = guarded(request)
    assert reply.status != 503
    return misreadings(reply.seen) if reply.seen and is_parsed(request) else None
