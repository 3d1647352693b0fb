import pytest

from tests.support.by_hand import MS, b64, key, rsa_sign, xpay
from tests.support.gate import FORM, NOW, with_headers

TEXT = f'POST\n/pay\n\n{MS}\np1{{"a":1}}'


def test_signs_the_target_as_sent_and_the_body_as_bytes(gate):
    body = b"\xff\x00 not JSON"
    text = f"PUT\n/a%2Fb/%e4%b8%ad\nz=%2f+1&a=2&a=1;x\n{MS}\np1".encode() + body
    reply = gate(key("xpay"))(xpay(text, "PUT", "/a%2Fb/%e4%b8%ad?z=%2f+1&a=2&a=1;x", body))
    assert (reply.seen.query, reply.seen.body) == ("z=%2f+1&a=2&a=1;x", body)
    assert (reply.caller.params["z"], reply.caller.params.getlist("a")) == ("/ 1", ["2", "1;x"])
    assert (reply.caller.timestamp, reply.caller.nonce) == (NOW, None)


def test_decoded_dialect(gate):
    request = xpay(f"GET\n/中\nn=文+x\n{MS}\np1", "GET", "/%E4%B8%AD?n=%E6%96%87+x")
    assert gate(key("xpay"))(request).outcome == "bad_signature"
    decoded = gate(key("xpay", dialect="decoded"))
    assert decoded(request).outcome == "accept"
    assert decoded(xpay(f"GET\n/a\nb\n\n{MS}\np1", "GET", "/a%0Ab")).outcome == "malformed"


def test_a_respelled_signature_is_the_same_request(gate):
    standard = b64(rsa_sign(TEXT, "sha1"))
    url_safe = standard.translate(str.maketrans("+/", "-_")).rstrip("=")
    spellings = (url_safe, standard, standard.replace("+", " "))
    requests = [xpay(TEXT, body='{"a":1}', signature=each) for each in spellings]
    assert gate(key("xpay")).outcomes(*requests) == ["accept", "replayed", "replayed"]


@pytest.mark.parametrize(
    "timestamp", ["", "0" + MS, "-1", "1.5", "1" * 16, "\xb2", "1_0", f"{MS}, {MS}"]
)
def test_a_timestamp_is_plain_digits(gate, timestamp):
    assert gate(key("xpay"))(xpay(TEXT, timestamp=timestamp)).outcome == "malformed"


@pytest.mark.parametrize("header", ["x_pay_sign", "x_pay_timestamp", "x_pay_authorization"])
def test_each_header_is_required(gate, header):
    assert gate(key("xpay"))(with_headers(xpay(TEXT), **{header: None})).outcome == "malformed"


@pytest.mark.parametrize(
    ("body", "outcome"), [('{"a":"b"}', "accept"), ('{"a":"&amount=9&"}', "malformed")]
)
def test_json_labelled_as_a_form(gate, body, outcome):
    request = xpay(f"POST\n/pay\n\n{MS}\np1{body}", body=body, headers=FORM)
    assert gate(key("xpay"))(request).outcome == outcome


def test_refusals_are_problem_documents(gate):
    reply = gate(key("xpay"))(xpay(TEXT))
    assert reply.headers["content-type"] == "application/problem+json"
    assert (reply.status, reply.json()["reason"]) == (401, "bad_signature")
    assert "www-authenticate" in reply.headers
    assert "x-pay-sign" not in reply.headers
