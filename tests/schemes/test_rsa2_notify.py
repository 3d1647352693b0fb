"""The `notify` dialect: an `rsa2` gateway's notifications."""

import json

import pytest

from sigguard import ConfigError, Settings
from sigguard.config.settings import loaded
from sigguard.testing import Partner
from tests.support.by_hand import b64, key, rsa_sign
from tests.support.gate import JSON, raw

KEY = key("rsa2", dialect="notify")


def notification(text="app_id=p1&status=paid", **members):
    fields = {"app_id": "p1", "status": "paid", "sign": b64(rsa_sign(text)), **members}
    return raw("POST", "/notify", JSON, json.dumps(fields))


def test_it_needs_no_time_and_is_handled_once(gate):
    guarded = gate(KEY)
    guarded.reply = b'{"code": 200}'
    reply = guarded(notification())
    assert dict(reply.caller.params) == {"app_id": "p1", "status": "paid"}
    assert reply.body == b'{"code": 200}'
    guarded.now += 3 * 86400
    assert guarded(notification()).outcome == "duplicate"
    other = guarded(notification("app_id=p1&status=refunded", status="refunded"))
    assert not other.caller.repeated


def test_a_retry_with_a_new_time_is_marked_however_old_that_is(gate):
    guarded = gate(KEY)
    for time, is_repeated in [("1", False), ("2", True)]:
        request = notification(f"app_id=p1&status=paid&timestamp={time}", timestamp=time)
        assert guarded(request).caller.repeated is is_repeated


@pytest.mark.parametrize("added", [{"status": "x"}, {"sign_type": "RSA2"}, {"timestamp": "1"}])
def test_every_parameter_is_signed(gate, added):
    assert gate(KEY)(notification(**added)).outcome == "bad_signature"


@pytest.mark.parametrize("dialect", [None, "alipay", "alipay-notify"])
def test_the_other_dialects_still_need_their_fields(gate, dialect):
    assert gate(key("rsa2", dialect=dialect))(notification()).outcome == "malformed"


def test_the_key_has_no_window():
    def prepared(**fields):
        keys = [key("rsa2", dialect="notify", **fields)]
        settings = Settings(keys=keys, replay_url="memory://", sign_responses="off")
        return loaded(settings).keys.keyring.keys[0]

    assert prepared(remember=60).window is None
    with pytest.raises(ConfigError, match="reads no time"):
        prepared(window=60)


def test_the_client_adds_only_the_id_and_the_signature(gate):
    partner = Partner("rsa2", "p1", dialect="notify")
    sent = partner.sign("POST", "/notify", json={"status": "paid"})
    caller = gate(partner.key)(raw("POST", "/notify", JSON, sent.body)).caller
    assert dict(caller.params) == {"app_id": "p1", "status": "paid"}
