"""Callbacks: the provider signs correctly, so the advice is for the operator."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

from sigguard.explain.explanation import explain
from sigguard.explain.readers import read_capture
from sigguard.testing import make_settings
from tests.support import by_hand as h
from tests.support.commands import explained, raw_http
from tests.support.deployment import key_entry
from tests.support.gate import JSON, NOW, partner, raw

HMAC = ("stripe", "paddle", "razorpay", "square", "shopify", "github", "slack")
ALL = (*HMAC, "wechatpay", "yop-notify")
ORIGIN = "https://api.example.test"
EVENT = {"id": "evt_1", "resource": {"card": "plain text"}}


def callback(sender):
    return sender.sign("POST", f"{ORIGIN}/hook", json=EVENT)


def judged(request, *keys, now=NOW):
    return explain(read_capture(raw_http(request)), make_settings(keys=keys), now)


def causes(answer):
    assert not answer.for_partner
    return [finding.cause for finding in answer.findings]


@pytest.mark.parametrize("scheme", ALL)
def test_a_good_callback(scheme):
    answer = judged(callback(sender := partner(scheme)), sender.key)
    assert (answer.verdict, answer.key_id) == ("accept", "p1")
    assert (b"plain text" in (answer.signed_text or b"")) == (scheme in HMAC)


@pytest.mark.parametrize("scheme", ALL)
def test_the_wrong_key_is_the_operators_to_mend(scheme):
    answer = judged(callback(partner(scheme)), partner(scheme, "p2").key.changed(id="p1"))
    assert causes(answer) == ["wrong_key" if scheme == "wechatpay" else "unknown"]
    words = {"wechatpay": "PUB_KEY_ID_TEST", "yop-notify": "decryption_key", "square": ORIGIN}
    assert words.get(scheme, "secret of this very endpoint") in answer.hint


@pytest.mark.parametrize("scheme", ALL)
def test_a_key_that_is_not_in_force_or_is_for_another_route(scheme):
    request = callback(partner(scheme))
    answer = judged(request, partner(scheme, disabled=True).key)
    assert (causes(answer), "is disabled" in answer.hint) == (["other_key"], True)
    answer = judged(request, partner(scheme, routes=["/other"]).key)
    assert (len(causes(answer)), "route" in answer.hint) == (1, True)


@pytest.mark.parametrize("scheme", [*HMAC, "wechatpay"])
def test_a_body_that_a_proxy_wrote_again(scheme):
    request = callback(sender := partner(scheme))
    rewritten = replace(request, body=json.dumps(json.loads(request.body), indent=2).encode())
    assert causes(judged(rewritten, sender.key)) == ["body_rewritten"]


@pytest.mark.parametrize("scheme", ALL)
def test_a_late_copy(scheme):
    answer = judged(callback(sender := partner(scheme)), sender.key, now=NOW + 1000)
    assert causes(answer) == ["clock"] * (scheme in ("stripe", "paddle", "slack", "wechatpay"))


def test_a_signed_url_behind_a_proxy():
    request = callback(sender := partner("square"))
    headers = request.headers | {"host": "app:8000", "x-forwarded-host": "api.example.test"}
    answer = judged(raw("POST", "http://app:8000/hook", headers, request.body), sender.key)
    assert (causes(answer), "SIGGUARD_PUBLIC_ORIGIN" in answer.hint) == (["header_changed"], True)


def test_a_notification_that_does_not_decrypt():
    ours = partner("wechatpay", decryption_key="0123456789abcdefghijklmnopqrstuv").key
    answer = judged(callback(partner("wechatpay")), ours)
    assert (answer.verdict, "decryption_key" in answer.for_operator) == ("unavailable", True)


def test_an_encrypted_message_does_not_tell_which_step_failed():
    right, other = partner("yop-notify").key, partner("yop-notify", "p2").key
    keys = (
        right.changed(material=other.material),
        right.changed(decryption_key=other.decryption_key),
    )
    first, second = (vars(judged(callback(partner("yop-notify")), key)) for key in keys)
    assert (first, first["signed_text"]) == (second, None)


@pytest.mark.parametrize(
    ("configured", "words"), [(h.SECRET, "prefix"), (f" whsec_{h.SECRET} ", "white space")]
)
def test_a_typo_in_the_configured_secret(configured, words):
    signature = h.mac(f"{NOW}.{{}}", secret=f"whsec_{h.SECRET}").hex()
    request = raw("POST", "/hook", JSON | {"stripe-signature": f"t={NOW},v1={signature}"}, "{}")
    answer = judged(request, h.key("stripe", secret=configured, routes=["/hook"]))
    assert (causes(answer), words in answer.hint) == (["encoding"], True)


@pytest.mark.parametrize(
    ("template", "signed", "cause"),
    [
        ("{timestamp}.{body}", f"{NOW}:{{}}", "separator"),
        ("v0:{timestamp}:{body}", f"{NOW}:{{}}", "field_left_out"),
        ("{method} {path}|{timestamp}|{body}", f"POST /api/hook|{NOW}|{{}}", "path_prefix"),
        ("{method} {path}|{timestamp}|{body}", f"POST /hook|{NOW}{{}}", "separator"),
        ("{body}.{timestamp}", f"{{}}\n.{NOW}", "body_rewritten"),
        ("{body}.{timestamp}", "{}", "field_left_out"),
        ("{body}.{timestamp}", f"{{}}:{NOW}", "separator"),
        ("{body}.{timestamp}", f"{{}}.{NOW}", None),
    ],
)
def test_a_sender_that_the_key_file_declares(template, signed, cause):
    Path("keys.toml").write_text(
        '[schemes.acme]\nsignature_header = "Acme"\nsignature_encoding = "hex"\n'
        f'timestamp_header = "Time"\nsigned_text = "{template}"\non_repeat = "once"\n'
        + key_entry(h.key("acme", secret=h.SECRET, routes=["/hook"]))
    )
    headers = JSON | {"acme": h.mac(signed).hex(), "time": str(NOW)}
    assert explained(raw("POST", "/hook", headers, "{}"))["cause"] == cause


@pytest.mark.parametrize("origin", [ORIGIN, ORIGIN.replace("https", "http")])
def test_raw_http_may_have_come_over_tls_or_not(origin):
    request = (sender := partner("square")).sign("POST", f"{origin}/hook", json=EVENT)
    answer = judged(replace(request, url="/hook"), sender.key)
    assert (answer.verdict, f"checked as {origin}." in answer.notes[0]) == ("accept", True)
    assert judged(request, sender.key).notes == []


def test_what_a_proxy_stripped_is_not_for_the_provider_to_mend():
    sender = partner("square")
    request = sender.sign("POST", f"{ORIGIN}/api/hook", headers=JSON, content="{}\n")
    answer = judged(replace(request, url=f"{ORIGIN}/hook"), sender.key)
    assert (causes(answer), "SIGGUARD_PATH_PREFIX" in answer.hint) == (["path_prefix"], True)
    answer = judged(replace(request, body=b"{}"), sender.key)
    assert (len(causes(answer)), "changes the body" in answer.hint) == (1, True)


def test_a_callback_from_the_future_is_not_called_late():
    answer = judged(callback(sender := partner("stripe")), sender.key, now=NOW - 1000)
    assert ("17 min ahead" in answer.hint, "late" in answer.hint) == (True, False)


def test_the_merchants_own_parameters_in_alipays_return_url():
    sender = partner("rsa2", dialect="alipay-notify")
    request = sender.sign("GET", f"{ORIGIN}/back?method=alipay.trade.page.pay.return")
    answer = judged(replace(request, url=request.url.replace("?", "?order=1&lang=en&")), sender.key)
    assert 'ignore_params = ["order", "lang"]' in answer.for_operator
    assert causes(answer) == ["dialect"]


@pytest.mark.parametrize("scheme", ["xpay", "rfc9421", "stripe"])
@pytest.mark.parametrize("compression", ["br", "zstd"])
def test_a_compression_that_cannot_be_undone_is_still_named(scheme, compression):
    request = callback(sender := partner(scheme))
    headers = request.headers | {"content-encoding": compression}
    answer = judged(replace(request, headers=headers, body=b"\x1b\x04"), sender.key)
    assert answer.hint.startswith(f"The body is compressed with {compression}.")


def test_the_dialect_with_no_window_is_suggested_only_with_a_warning():
    request = partner("rsa2", dialect="notify").sign("POST", "/hook", data={"a": "1"})
    assert b"timestamp" not in request.body
    assert "only for a gateway's notifications" in judged(request, partner("rsa2").key).for_partner
