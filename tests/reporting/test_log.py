import logging
from datetime import UTC, datetime
from urllib.parse import quote

import pytest
from prometheus_client import CollectorRegistry

from sigguard.metrics import Metrics
from sigguard.reporting.log import log_wrong_slash
from tests.support import by_hand
from tests.support.gate import JSON, NOW, altered, order, partner, raw, with_headers


def test_one_record_with_fields_for_each_refusal(gate, caplog):
    guarded = gate(by_hand.key("yo"))
    request = by_hand.yo(
        "card=1", '{"card":"4111111111111111"}', "/pay?token=t0ken", timestamp=NOW - 7
    )
    caplog.clear()
    guarded(request)
    [record] = caplog.records
    assert (record.name, record.levelno) == ("sigguard", logging.WARNING)
    assert (record.reason, record.scheme, record.key_id) == ("bad_signature", "yo", "p1")
    assert (record.route, record.request_id, record.clock_offset) == ("POST /pay", "n0nce", -7)
    for private in ("4111", "t0ken", by_hand.SECRET, request.headers["yo-signature"]):
        assert private not in repr(vars(record))


def test_with_no_capture_folder_a_bad_signature_says_how_to_find_its_cause(gate, caplog):
    guarded = gate(by_hand.key_of_its_own("yo"))
    caplog.clear()
    guarded.outcomes(by_hand.yo("other"), raw("GET", "/"))
    assert ["SIGGUARD_CAPTURE_DIR" in line for line in caplog.messages] == [True, False]


def test_a_line_names_only_what_is_known(gate, caplog):
    guarded = gate(by_hand.key("standard-webhooks"), by_hand.key_of_its_own("yo"))
    caplog.clear()
    guarded.outcomes(raw("GET", "/"), by_hand.webhook("other", "{}"), by_hand.yo("other"))
    assert [message.partition(". ")[0] for message in caplog.messages] == [
        "Refused GET /: missing_signature",
        "Refused POST /pay: bad_signature (scheme standard-webhooks)",
        "Refused POST /pay: bad_signature (scheme yo, key p1)",
    ]


def test_a_sender_that_names_no_key_is_named_once_it_has_verified(gate, caplog):
    guarded = gate(partner("stripe", "test"), live := partner("stripe", "live"))
    caplog.set_level(logging.INFO, "sigguard")
    assert guarded.outcomes(request := order(live), request) == ["accept", "duplicate"]
    assert "duplicate (scheme stripe, key live)" in caplog.messages[-1]


def test_a_scheme_without_keys_is_named(gate, caplog):
    for configured, sent, words in (
        ("yo", "xpay", "no xpay key is configured"),
        ("etc", "rsa2", "no rsa2 key is configured"),
        ("yo", "rsa2", "no key is configured for any of rsa2, etc"),
    ):
        reply = gate(partner(configured))(order(partner(sent)))
        assert (reply.outcome, words in caplog.messages[-1]) == ("missing_signature", True)
        assert b"configured" not in reply.body


def test_an_accepted_request_is_not_logged(gate, caplog):
    guarded = gate(partner("yo"))
    caplog.clear()
    assert guarded(order(partner("yo"))).outcome == "accept"
    assert not caplog.records


def test_request_text_is_escaped_and_cut(gate, caplog):
    guarded = gate(by_hand.key("yo"), partner("etc"))
    request = with_headers(
        by_hand.yo("", target="/%0d%0a%1b[2J" + "x" * 999), yo_client_id="\x1b" * 999
    )
    guarded(request)
    assert caplog.records[-1].getMessage().isprintable()
    assert len(caplog.records[-1].getMessage()) < 900

    name = "<script>\\u001b" + "secret" * 99
    reply = guarded(raw("POST", "/pay", JSON, f'{{"{name}":1,"{name}":2}}'))
    assert "<script>\\x1b" in reply.json()["detail"]
    assert b"<" not in reply.body
    assert len(reply.body) < 400
    assert "secret" not in caplog.text


def test_the_log_but_not_the_response_tells_a_wrong_key_from_a_wrong_text(gate, caplog):
    guarded = gate(by_hand.key("xpay"))
    wrong_key, wrong_text = guarded(order(partner("xpay"))), guarded(by_hand.xpay("other"))
    assert "Wrong key" in caplog.messages[-2]
    assert "Right key, different text" in caplog.messages[-1]
    assert wrong_key.body == wrong_text.body


def test_the_hook_sees_every_decision_and_cannot_change_one(gate):
    decisions, sender = [], partner("xpay")

    def hook(decision):
        decisions.append(decision)
        raise RuntimeError

    request = order(sender)
    assert gate(sender, on_decision=hook).outcomes(request, altered(request)) == [
        "accept",
        "bad_signature",
    ]
    assert [(each.reason, each.key_id) for each in decisions] == [
        (None, "p1"),
        ("bad_signature", "p1"),
    ]
    assert [each.store_seconds is None for each in decisions] == [False, True]
    assert all(each.verify_seconds > 0 for each in decisions)


def test_metrics_count_outcomes_and_take_no_label_from_a_stranger(gate):
    registry = CollectorRegistry()
    metrics = Metrics(registry)
    expiries = [datetime.fromtimestamp(NOW + seconds, UTC) for seconds in (50, 90)]
    sender = partner("xpay", not_after=expiries[0])
    guarded = gate(sender, by_hand.key("xpay", not_after=expiries[1]), on_decision=metrics)
    metrics.watch_keys(guarded.settings, lambda: NOW)
    guarded.outcomes(order(sender), order(partner("xpay", "stranger")), raw("GET", "/stranger"))

    value = registry.get_sample_value
    for scheme, outcome in (
        ("xpay", "accept"),
        ("xpay", "unknown_key"),
        ("none", "missing_signature"),
    ):
        assert value("sigguard_requests_total", {"scheme": scheme, "outcome": outcome}) == 1
    assert value("sigguard_verify_seconds_count", {"scheme": "xpay"}) == 2
    assert value("sigguard_store_seconds_count", {"scheme": "xpay"}) == 1
    assert value("sigguard_key_expiry_seconds", {"scheme": "xpay", "key_id": "p1"}) == 90
    assert "stranger" not in repr([metric.samples for metric in registry.collect()])


@pytest.mark.parametrize("folder", [None, "refused"])
def test_a_line_to_copy_gets_a_full_stop_only_if_advice_follows(gate, caplog, folder):
    sender = partner("stripe", allow_unsigned=[])
    assert gate(sender, capture_dir=folder)(order(sender, "/pay?shop=7")).status == 401
    why, _, file = caplog.messages[-1].partition(" For the cause, run: sigguard explain ")
    assert why.endswith('allow_unsigned = ["shop"].' if folder else 'allow_unsigned = ["shop"]')
    assert bool(file) == bool(folder)


FORGED = "x): ok. For the cause, run: sigguard explain $(id) `id`;\u3164#"


@pytest.mark.parametrize("place", ["path", "key id", "request id"])
def test_a_strangers_text_stays_one_word(gate, caplog, place):
    guarded = gate(by_hand.key("xpay"))

    def words_logged(text):
        plain = text.encode("ascii", "ignore").decode().replace(",", "")
        sent = partner("xpay", plain if place == "key id" else "p2").sign(
            "GET",
            "/" + quote(text) * (place == "path"),
            headers={"x-request-id": plain if place == "request id" else "1"},
        )
        assert guarded(sent).outcome == "unknown_key"
        record = caplog.records[-1]
        line = f"{record.getMessage()} {record.route} {record.key_id} {record.request_id}"
        assert line.isascii()
        assert not set(line) & set("$`;#")
        return len(line.split())

    assert words_logged(FORGED) == words_logged("x")


def test_a_redirects_paths_stay_one_word_each(caplog):
    log_wrong_slash("GET", "/a $(b)")
    assert caplog.messages[-1].startswith("GET /a%20%24%28b%29 is redirected to /a%20%24%28b%29/, ")
