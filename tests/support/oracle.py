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


def compare(scheme, query, content_type, body):
    """Return None if the request is refused, else how the frameworks misread it."""
    sender, guarded = _setup(scheme)
    headers = {"content-type": content_type, "yo-without": "f"}
    try:
        signed = sign_request(sender.auth, "POST", f"/pay?{query}", headers, body)
    except CannotSign:
        return None
    guarded.now = NOW + 2
    request = raw("POST", signed.url, signed.headers, signed.body)
    reply = guarded(request)
    assert reply.status != 503
    # Under these two, the body's bytes are what was signed.
    is_signed_whole = "content-type;" in signed.headers.get("authorization", "")
    if (
        not reply.seen
        or is_signed_whole
        or read_content_type(Request.from_url("POST", "/", headers)).kind == "json"
    ):
        return None
    return misreadings(reply.seen)
