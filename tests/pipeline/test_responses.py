import gzip

import pytest

from sigguard.keys.generation import new_private_key
from tests.support.by_hand import MS, has_xpay_signature
from tests.support.gate import FIVE, order, partner


@pytest.mark.parametrize("scheme", FIVE)
@pytest.mark.parametrize("status", [200, 404, 500])
def test_every_answer_of_the_app_gets_xpay_headers(gate, scheme, status):
    sender = partner(scheme)
    guarded = gate(sender)
    guarded.status, guarded.reply_headers["x-pay-sign"] = status, "the app's own"
    reply = guarded(order(sender))
    assert (reply.headers["x-pay-timestamp"], reply.headers["x-pay-authorization"]) == (MS, "p1")
    assert has_xpay_signature(reply)


@pytest.mark.parametrize(
    ("mode", "scheme", "signatures"),
    [
        ("both", "yop", {"x-pay-sign", "x-yop-sign"}),
        ("native", "yop", {"x-yop-sign"}),
        ("native", "yo", {"x-pay-sign"}),
        ("xpay", "yop", {"x-pay-sign"}),
        ("xpay", "rfc9421", set()),
        ("both", "rfc9421", {"signature"}),
        ("off", "yop", set()),
    ],
)
def test_modes(gate, mode, scheme, signatures):
    sender = partner(scheme)
    reply = gate(sender, sign_responses=mode)(order(sender, headers={"accept-encoding": "gzip"}))
    assert reply.headers.keys() & {"x-pay-sign", "x-yop-sign", "signature"} == signatures
    assert ("accept-encoding" in reply.seen.headers) == (not signatures)


def test_a_scheme_can_have_its_own_signing_key(gate):
    senders = partner("yo"), partner("xpay")
    guarded = gate(*senders, signing_keys={"yo": new_private_key()})
    assert [has_xpay_signature(guarded(order(sender))) for sender in senders] == [False, True]


@pytest.mark.parametrize(("method", "status"), [("HEAD", 200), ("GET", 204), ("GET", 304)])
def test_bodiless_responses_are_signed_over_nothing(gate, method, status):
    sender = partner("rsa2")
    guarded = gate(sender, max_response=5)
    guarded.status, guarded.reply_headers["content-length"] = status, "12"
    reply = guarded(sender.sign(method, "/pay"))
    assert (reply.body, reply.headers["content-length"]) == (b"", "12")
    assert has_xpay_signature(reply)


@pytest.mark.parametrize(
    ("headers", "limit", "why"),
    [
        ({"content-type": "Text/Event-Stream; charset=utf-8"}, 99, "event_stream"),
        ({"content-length": "12"}, 11, "too_large"),
        ({}, 11, "too_large"),
        ({}, 2, "too_large"),
        ({"content-encoding": "br"}, 99, "compressed"),
    ],
)
def test_what_cannot_be_signed_goes_through_marked(gate, headers, limit, why):
    sender = partner("xpay")
    guarded = gate(sender, max_response=limit)
    guarded.reply_headers |= headers
    reply = guarded(order(sender))
    assert (reply.body, reply.headers["sigguard-unsigned"]) == (guarded.reply, why)
    assert "x-pay-sign" not in reply.headers


def test_an_app_that_compresses_unasked_is_signed_uncompressed(gate):
    sender = partner("xpay")
    guarded = gate(sender)
    guarded.reply, guarded.reply_headers["content-encoding"] = gzip.compress(b"hello"), "gzip"
    reply = guarded(order(sender))
    assert (reply.body, reply.headers.get("content-encoding")) == (b"hello", None)
    assert has_xpay_signature(reply)


@pytest.mark.parametrize("damage", [lambda data: data[:-8], lambda data: data + data])
def test_only_one_whole_gzip_stream_is_signed(gate, damage):
    sender = partner("xpay")
    guarded = gate(sender)
    guarded.reply = damage(gzip.compress(b"{}"))
    guarded.reply_headers["content-encoding"] = "gzip"
    reply = guarded(order(sender))
    assert (reply.headers["sigguard-unsigned"], reply.body) == ("compressed", guarded.reply)
