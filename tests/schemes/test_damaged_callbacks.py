"""However a callback is damaged, it never gets a 503, and never changes what is signed."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.gate import Gate, partner

SENDERS = [
    *(
        partner(name)
        for name in ("wechatpay", "yop-notify", "stripe", "square", "shopify", "slack")
    ),
    partner("rsa2", dialect="alipay-notify"),
]
PIECES = st.sampled_from(
    [*',;=$%&{}\\"/ .0', "", "%24", "%FF", "\xe9", "\0", "v1=", "; charset=gbk"]
)


def content_of(caller):
    return caller.event_id, caller.plaintext, dict(caller.params)


@pytest.mark.parametrize("sender", SENDERS, ids=lambda sender: sender.key.scheme)
def test_damage(sender):
    guarded = Gate("wsgi", sender.key.changed(on_repeat="deliver"), sign_responses="off")
    fields = {"id": "ev1", "event_id": "ev1", "notify_id": "ev1", "note": "中"}
    content = {"json": fields | {"resource": {"paid": 5}}}
    request = sender.sign("POST", "/hook", **{"data": fields} if sender.key.dialect else content)
    original = content_of(guarded(request).caller)

    @given(st.sampled_from(["body", *request.headers]), st.floats(0, 1), st.integers(0, 3), PIECES)
    def check(place, fraction, removed, piece):
        text = request.body.decode("latin-1") if place == "body" else request.headers[place]
        at = int(len(text) * fraction)
        text = text[:at] + piece + text[at + removed :]
        if place == "body":
            reply = guarded(replace(request, body=text.encode("latin-1")))
        else:
            reply = guarded(replace(request, headers=request.headers | {place: text}))
        assert reply.status < 500
        assert reply.seen is None or content_of(reply.caller) == original

    check()
