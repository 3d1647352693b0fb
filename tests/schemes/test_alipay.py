from urllib.parse import urlencode

import pytest

from tests.support.by_hand import b64, key, rsa2, rsa2_text, rsa_sign, server_signed
from tests.support.gate import FORM, NOW, raw

BEIJING_TIME = "2027-01-15 16:00:00"


def query(timestamp=BEIJING_TIME):
    text = rsa2_text("method=alipay.trade.query&", timestamp=timestamp)
    return rsa2(text, '"method":"alipay.trade.query",', timestamp=timestamp)


def notification(signed_type=""):
    text = f"app_id=p1&notify_time={BEIJING_TIME}{signed_type}"
    fields = {"app_id": "p1", "notify_time": BEIJING_TIME, "sign_type": "RSA2"}
    return raw("POST", "/notify", FORM, urlencode(fields | {"sign": b64(rsa_sign(text))}))


def test_the_response_is_enveloped_and_signed_over_its_own_bytes(gate):
    guarded = gate(key("rsa2", dialect="alipay"))
    guarded.reply = b'{"code": "10000"}\n'
    reply = guarded(query())
    assert reply.caller.timestamp == NOW
    assert reply.body.startswith(b'{"alipay_trade_query_response":{"code": "10000"},"sign":"')
    assert server_signed(reply.json()["sign"], '{"code": "10000"}', "sha256")


@pytest.mark.parametrize(
    ("request_", "outcome"),
    [
        (query("2027-01-15 08:00:00"), "stale_timestamp"),
        (query("2027-02-30 16:00:00"), "malformed"),
        (query(f"{NOW}000"), "malformed"),
        (rsa2(rsa2_text(timestamp=BEIJING_TIME), timestamp=BEIJING_TIME), "malformed"),
    ],
)
def test_refusals_use_the_error_envelope(gate, request_, outcome):
    reply = gate(key("rsa2", dialect="alipay"))(request_)
    assert reply.outcome == outcome
    assert set(reply.json()["error_response"]) == {"code", "msg", "sub_code", "sub_msg"}


def test_the_error_envelope_is_used_before_the_key_is_known(gate):
    assert "error_response" in gate(key("rsa2", "p2"))(query()).json()


def test_utc_offset_names_the_zone(gate):
    guarded = gate(key("rsa2", dialect="alipay", utc_offset="-03:30"))
    assert guarded(query("2027-01-15 04:30:00")).caller.timestamp == NOW


@pytest.mark.parametrize(
    ("signed_type", "unsigned"), [("", {"sign_type"}), ("&sign_type=RSA2", set())]
)
def test_notifications_are_delivered_again_for_25_hours(gate, signed_type, unsigned):
    guarded, request = gate(key("rsa2", dialect="alipay-notify")), notification(signed_type)
    first = guarded(request)
    assert (first.caller.unsigned, first.caller.repeated, first.body) == (
        unsigned,
        False,
        guarded.reply,
    )
    guarded.now += 25 * 3600
    assert guarded(request).caller.repeated
    guarded.now += 1
    assert guarded(request).outcome == "stale_timestamp"


def test_a_plain_key_does_not_take_a_notification(gate):
    assert gate(key("rsa2"))(notification()).outcome == "malformed"
