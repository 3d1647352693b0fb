from urllib.parse import quote, urlencode

import pytest

from sigguard import ConfigError, Settings
from sigguard.messages.http import Request, Response
from sigguard.schemes.rsa2 import Rsa2
from tests.support.by_hand import SERVER_PUBLIC, b64, key, rsa2, rsa2_text, rsa_sign, server_signed
from tests.support.gate import FORM, MULTIPART, NOW, multipart, partner, raw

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


NOTIFY_KEY = key("rsa2", dialect="alipay-notify", on_repeat="once")
TRADE = {"notify_id": "7", "notify_time": BEIJING_TIME}
TO_GATEWAY = {"msg_method": "alipay.fund.changed", "notify_id": "7", "utc_timestamp": f"{NOW}000"}
RETURN = {"method": "alipay.trade.page.pay.return", "timestamp": BEIJING_TIME}
CALL = {"method": "alipay.trade.query", "timestamp": BEIJING_TIME, "sign_type": "RSA2"}


def form(fields, charset="utf-8"):
    """Alipay leaves sign_type out of the text, unless it is among these fields."""
    fields = {"app_id": "p1", **fields}
    text = "&".join(f"{name}={value}" for name, value in sorted(fields.items()))
    signature = b64(rsa_sign(text.encode(charset)))
    return urlencode(fields | {"sign_type": "RSA2", "sign": signature}, encoding=charset)


def posted(body, label="utf-8", target="/notify"):
    return raw("POST", target, {"content-type": f"{FORM['content-type']}; charset={label}"}, body)


@pytest.mark.parametrize("fields", [TRADE, TO_GATEWAY])
def test_a_message_is_an_event_with_its_own_kind_of_time(gate, fields):
    guarded = gate(NOTIFY_KEY)
    guarded.reply = b"success"
    caller = guarded(posted(form(fields))).caller
    assert (caller.timestamp, caller.event_id) == (NOW, "7")
    assert guarded(posted(form(fields | {"version": "2"}))).outcome == "duplicate"
    guarded.now += 25 * 3600 + 1
    assert guarded(posted(form(fields))).outcome == "stale_timestamp"


def test_a_reloaded_return_page_is_delivered_and_marked(gate):
    guarded, request = gate(NOTIFY_KEY), raw("GET", f"/done?{form(RETURN)}")
    guarded.reply = b"success"
    callers = [guarded(request).caller for _ in range(2)]
    assert [(each.timestamp, each.repeated) for each in callers] == [(NOW, False), (NOW, True)]


@pytest.mark.parametrize(
    "request_",
    [
        posted(form(RETURN)),
        raw("GET", f"/done?{form(CALL)}"),
        posted(form({"utc_timestamp": f"{NOW}000"})),
        posted(form({"msg_method": "a", "timestamp": BEIJING_TIME})),
    ],
)
def test_a_time_counts_only_in_its_own_kind_of_message(gate, request_):
    assert gate(NOTIFY_KEY)(request_).outcome == "malformed"


def test_an_ignored_parameter_does_not_choose_the_kind(gate):
    guarded = gate(key("rsa2", dialect="alipay-notify", ignore_params=["method"]))
    request = raw("GET", f"/done?{form({'timestamp': BEIJING_TIME})}&method=a.return")
    assert guarded(request).outcome == "malformed"


def test_an_id_folded_into_the_value_before_it_is_still_marked(gate):
    guarded, body = gate(NOTIFY_KEY), form(TRADE | {"gmt_create": "x"})
    guarded.reply = b"success"
    folded = body.replace("notify_id=7&", "").replace("=x&", f"={quote('x&notify_id=7')}&")
    assert not guarded(posted(body)).caller.repeated
    caller = guarded(posted(folded)).caller
    assert (caller.event_id, caller.repeated) == (None, True)


def test_a_notification_cut_up_as_a_return_is_still_marked(gate):
    own_words = {"body": "x&method=a", "p": ".return", "subject": f"y&timestamp={BEIJING_TIME}"}
    guarded, body = gate(NOTIFY_KEY), form(TRADE | own_words)
    assert not guarded(posted(body)).caller.repeated
    hidden = f"a&notify_id=7&notify_time={BEIJING_TIME}&p=.return"
    cut_up = form({"body": "x", "method": hidden, "subject": "y", "timestamp": BEIJING_TIME})
    assert cut_up.rpartition("sign=")[2] == body.rpartition("sign=")[2]
    assert guarded(raw("GET", f"/notify?{cut_up}")).caller.repeated


@pytest.mark.parametrize("name", ["utc_timestamp", "notify_id"])
def test_the_time_and_the_id_cannot_be_ignored(name):
    with pytest.raises(ConfigError, match=f"ignore_params cannot name .*{name}"):
        Settings(keys=[key("rsa2", dialect="alipay-notify", ignore_params=[name])])


@pytest.mark.parametrize("label", ["GBK", "gb2312", "GB18030"])
def test_gbk_named_only_in_content_type(gate, label):
    reply = gate(NOTIFY_KEY)(posted(form(TRADE | {"subject": "会员·乗€"}, "gb18030"), label))
    assert reply.caller.params["subject"] == "会员·乗€"
    assert quote("会员·乗€").encode() in reply.seen.body


def test_the_label_cannot_change_what_utf8_means(gate):
    guarded, body = gate(NOTIFY_KEY), form(TRADE | {"subject": "会员"})
    assert guarded(posted(body, "GBK")).caller.params["subject"] == "会员"
    # An empty value is not signed, so anyone can add one whose name is not UTF-8.
    assert guarded(posted(body + "&%D6%D0=", "GBK")).outcome == "malformed"


def test_gbk_that_nothing_names_is_malformed(gate):
    request = posted(form(TRADE | {"subject": "会员"}, "gbk"))
    assert gate(NOTIFY_KEY)(request).outcome == "malformed"


def test_the_euro_sign_as_java_writes_it(gate):
    euro, emoji = (form(TRADE | {"charset": "GBK", "subject": s}, "gb18030") for s in "€😀")
    guarded = gate(NOTIFY_KEY)
    assert guarded(posted(euro)).caller.params["subject"] == "€"
    assert guarded(posted(emoji)).outcome == "malformed"


@pytest.mark.parametrize("more", [{"subject": "会员"}, {"charset": "GBK", "subject": "€"}])
def test_a_plain_key_takes_neither(gate, more):
    fields = {"timestamp": f"{NOW}000", "sign_type": "RSA2"} | more
    assert gate(key("rsa2"))(posted(form(fields, "gb18030"), "GBK")).outcome == "malformed"


@pytest.mark.parametrize(
    ("charset", "answer", "label", "inner"),
    [
        ("utf-8", '"c2VjcmV0/w=="\n', "utf-8", '"c2VjcmV0/w=="'),
        ("GBK", '"c2VjcmV0/w=="', "utf-8", '"c2VjcmV0/w=="'),
        ("GBK", '{"msg":"成功乗€😀"}', "utf-8", r'{"msg":"成功乗\u20ac\ud83d\ude00"}'),
        ("GBK", '{"msg":"成功"}', "gbk", '{"msg":"成功"}'),
        ("utf-8", '{"msg":"成功"}', "gbk", '{"msg":"成功"}'),
    ],
)
def test_an_answer_is_enveloped_in_the_requests_charset(gate, charset, answer, label, inner):
    guarded = gate(key("rsa2", dialect="alipay"))
    guarded.reply = answer.encode(label)
    guarded.reply_headers["content-type"] = f"application/json; charset={label}"
    request = posted(form(CALL | {"charset": charset}))
    reply = guarded(request)
    start, _, signature = reply.body.decode(charset).removesuffix('"}').rpartition(',"sign":"')
    assert start == '{"alipay_trade_query_response":' + inner
    assert server_signed(signature, inner.encode(charset), "sha256")
    assert reply.headers["content-type"].lower().endswith(f"charset={charset.lower()}")

    asked = Request.from_url("POST", request.url, request.headers, request.body)
    bodies = reply.body, reply.body.replace(b"c2V", b"c3V").replace(b"msg", b"MSG")
    checks = [
        Rsa2().verify_response(Response(200, [], body), asked, SERVER_PUBLIC, "alipay")
        for body in bodies
    ]
    assert checks == [True, False]


@pytest.mark.parametrize("answer", [b"[]", b"5", b"success", b"\xff"])
def test_any_other_answer_is_left_alone(gate, answer):
    guarded = gate(key("rsa2", dialect="alipay"))
    guarded.reply = answer
    assert guarded(query()).body == answer


def upload(fields):
    body = multipart((b'name="image"; filename="a.jpg"', b"JPEG"))
    return raw("POST", f"/gateway?{form(fields)}", MULTIPART, body)


@pytest.mark.parametrize("allowed", [None, [], ["other"]])
def test_a_file_without_a_hash_is_refused_by_default(gate, allowed):
    guarded = gate(key("rsa2", dialect="alipay", allow_unsigned=allowed))
    assert guarded(upload(CALL)).outcome == "unsigned_content"


def test_a_file_that_allow_unsigned_names(gate):
    guarded = gate(key("rsa2", dialect="alipay", allow_unsigned=["image"]))
    assert guarded(upload(CALL)).caller.unsigned == {"image"}
    assert guarded(upload(CALL | {"image_hash": "0" * 32})).outcome == "bad_signature"


@pytest.mark.parametrize(
    ("method", "content", "time_field"),
    [
        ("POST", {"data": {"notify_id": "7"}}, "notify_time"),
        ("POST", {"data": {"msg_method": "a"}}, "utc_timestamp"),
        ("GET", {"params": {"method": "a.return"}}, "timestamp"),
    ],
)
def test_the_client_writes_each_kind_of_time(gate, method, content, time_field):
    sender = partner("rsa2", dialect="alipay-notify")
    caller = gate(sender)(sender.sign(method, "/notify", **content)).caller
    assert caller.params.keys() & {"notify_time", "utc_timestamp", "timestamp"} == {time_field}


def test_a_long_value_in_gb18030_is_read_whole(gate):
    subject = "a" + "中😀" * 20_000
    request = posted(form(TRADE | {"charset": "gb18030", "subject": subject}, "gb18030"))
    assert gate(NOTIFY_KEY)(request).caller.params["subject"] == subject
