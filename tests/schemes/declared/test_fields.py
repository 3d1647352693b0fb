"""The fields of a declaration at work, against texts that the tests spell out."""

import hashlib
import json
import pickle
from urllib.parse import urlencode

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from sigguard import Key
from sigguard.client import SigGuardAuth, sign_request
from sigguard.schemes import DeclaredScheme
from tests.support.by_hand import SECRET, b64, mac
from tests.support.gate import FORM, JSON, MULTIPART, NOW, multipart, order, partner, raw
from tests.support.senders import DECLARED, SAMPLES

SORTED = {
    "signature": "param:sign",
    "signature_encoding": "hex",
    "signed_text": "{params}",
    "on_repeat": "once",
}
NONE_UNSIGNED = {"allow_unsigned": []}
IN_HEADER = {"signature": "header:Sig"}
XML = {"content-type": "text/xml"}
WECHAT_OK = b"<xml><return_code>SUCCESS</return_code><return_msg>OK</return_msg></xml>"


@pytest.fixture
def guard(gate):
    def make(key_fields=(), options=(), **changes):
        key = Key("k", "acme", **{"secret": SECRET, "routes": ["/pay"], **dict(key_fields)})
        scheme = DeclaredScheme("acme", **SORTED | changes)
        return gate(key, extra_schemes=[scheme], **dict(options))

    return make


def signed(text, body="", query="", headers=FORM):
    """The signature of `text` goes in the query."""
    return raw("POST", f"/pay?sign={mac(text).hex()}&{query}".rstrip("&"), headers, body)


def with_header(text, body="", query="", headers=JSON):
    return raw("POST", f"/pay?{query}", headers | {"sig": mac(text).hex()}, body)


# The signed text


@pytest.mark.parametrize(
    ("params", "text"),
    [
        ({}, "B=é ~*&a=1&b_=2"),
        ({"sign_empty": True}, "B=é ~*&a=1&b_=2&e="),
        ({"skip": ["a"], "join": ";", "pair": "[{name}:{value}]"}, "[B:é ~*];[b_:2]"),
        ({"pair": "{name|lower}={value|urlencode}"}, "a=1&b=%C3%A9+%7E%2A&b_=2"),
    ],
    ids=str,
)
def test_the_params_table(guard, params, text):
    body = urlencode({"b_": "2", "e": "", "B": "é ~*"})
    assert guard(params=params)(signed(text, body, "a=1")).outcome == "accept"


def test_json_is_signed_as_it_is_written(guard):
    body = '{"n": 1.50, "t": true, "z": null, "s": "\\u4e2d"}'
    caller = guard()(signed("n=1.50&s=中&t=true", body, headers=JSON)).caller
    assert (dict(caller.params), caller.unsigned) == ({"n": "1.50", "s": "中", "t": "true"}, {"z"})


def test_named_values_filters_and_the_keys_own_id(guard):
    template = "{key_id}|{target}|{param:q|lower}|{json:a[].b}|{json:no}|{body|sha256}"
    body = '{"a": [{"b": 7}], "q": "not a parameter"}'
    text = f"k|/pay?q=AB|ab|7||{hashlib.sha256(body.encode()).hexdigest()}"
    assert guard(signed_text=template)(signed(text, body, "q=AB", JSON)).outcome == "accept"


@pytest.mark.parametrize("array", ["[]", '[{"b": 7}, {"b": 8}]', '{"b": 7}', '[{"b": [7]}]'])
def test_an_array_has_exactly_one_item(guard, array):
    guarded = guard(NONE_UNSIGNED, signed_text="{json:a[].b}", allow=["unsigned"])
    assert guarded(signed("7", f'{{"a": {array}}}', headers=JSON)).outcome == "malformed"


def test_params_beside_a_body_that_is_signed_whole(guard):
    guarded = guard(**IN_HEADER, signed_text="{params}\n{body}")
    assert guarded(with_header('q=1\n{"a": 2}', '{"a": 2}', "q=1")).outcome == "accept"


def test_a_time_in_the_body_beside_a_signature_header(guard):
    guarded = guard(**IN_HEADER, timestamp="json:t")
    times = (NOW, NOW - 301)
    requests = [with_header(f"a=1&t={t}", json.dumps({"t": t, "a": 1})) for t in times]
    assert guarded.outcomes(*requests) == ["accept", "stale_timestamp"]


# What is not signed


@pytest.mark.parametrize(
    ("body", "headers", "outcome"),
    [
        ('{"a": 1, "b": 2}', JSON, "unsigned_content"),
        ('{"a": 1, "b": {"c": false}}', JSON, "unsigned_content"),
        ('{"a": 1, "a": 1}', JSON, "malformed"),
        ('{"a": 1', JSON, "malformed"),
        ("a=1&a=1", FORM, "malformed"),
        (multipart((b"name=a", b"1"), (b"name=f; filename=f", b"")), MULTIPART, "unsigned_content"),
        ('{"a": 1, "b": "", "c": {"d": [null]}}', JSON, "accept"),
    ],
)
def test_a_value_outside_the_text(guard, body, headers, outcome):
    assert guard(signed_text="{param:a}")(signed("1", body, headers=headers)).outcome == outcome


@pytest.mark.parametrize("allow", [[], ["unsigned"]])
@pytest.mark.parametrize(
    ("body", "headers"),
    [("text", {}), ("5", JSON), ("<xml><a>9</a></xml>", FORM), ('{"a": 9}', FORM)],
)
def test_a_body_that_is_not_understood_never_passes(guard, allow, body, headers):
    reply = guard(NONE_UNSIGNED, allow=allow, params={"xml": True})(
        signed("a=1", body, "a=1", headers)
    )
    assert reply.outcome in ("unsigned_content", "malformed")


def test_each_value_that_passes_unsigned_is_named(guard):
    guarded = guard({"allow_unsigned": ["*"]}, signed_text="{json:a.b}", allow=["unsigned"])
    body = '{"a": {"b": 1, "c": [{"d": 2}, {"e": {}}]}, "a.b": 9}'
    caller = guarded(signed("1", body, "q=1", JSON)).caller
    assert caller.unsigned == {"q", "a.c[].d", "a.c[].e", "a.b"}
    assert caller.params.getlist("a.b") == ["1"]


@pytest.mark.parametrize(
    ("body", "outcome"),
    [
        ('{"a": 1, "own": {"x": 2}}', "accept"),
        ('{"a": 1, "b": {"own": 2}}', "accept"),
        ('{"a": 1, "b": {"own": {"x": 2}}}', "unsigned_content"),
        ('{"a": 1, "c": {"own": 2}}', "unsigned_content"),
        ('{"a": 1, "own.x": {"y": 2}}', "unsigned_content"),
    ],
)
def test_skip_names_an_outermost_member_or_one_value(guard, body, outcome):
    guarded = guard(params={"skip": ["own", "b.own"]})
    assert guarded(signed("a=1", body, headers=JSON)).outcome == outcome


def test_the_merchants_own_query(guard):
    request = signed("a=1", "a=1&kind=x", "tenant=7")
    assert guard(params={"skip": ["kind"]})(request).outcome == "bad_signature"
    guarded = guard({"ignore_params": ["tenant"]}, params={"skip": ["kind"]})
    assert guarded(request).caller.unsigned == {"tenant", "kind"}
    others = (
        signed("a=1", "a=1&kind=x&e=", "tenant=8"),
        signed("a=1", "a=1&kind=x", "tenant=8&e="),
        signed("a=1", "a=1&tenant=7"),
    )
    assert guarded.outcomes(*others) == ["duplicate", "unsigned_content", "bad_signature"]


def test_what_is_required_is_signed_and_not_empty(guard):
    guarded = guard(require=["param:code"], signed_text="{body}", **IN_HEADER)
    cases = (("code=0", ""), ("code=", ""), ("a=1", ""), ("a=1", "code=0"))
    requests = [with_header(body, body, query, FORM) for body, query in cases]
    assert guarded.outcomes(*requests) == ["accept", *["malformed"] * 3]


# One reading


@pytest.mark.parametrize(
    ("value", "strictly", "if_ambiguous"),
    [
        ("x&y", "accept", "accept"),
        ("x=y", "accept", "accept"),
        ("x&b=2", "malformed", "accept"),
        ("x&shop=other", "malformed", "malformed"),
    ],
)
def test_a_sorted_value_that_could_be_two(guard, value, strictly, if_ambiguous):
    request = signed(f"a={value}&shop=k", urlencode({"a": value, "shop": "k"}))
    assert guard(key_id="param:shop")(request).outcome == strictly
    assert guard(key_id="param:shop", allow=["ambiguous"])(request).outcome == if_ambiguous


@pytest.mark.parametrize(
    ("first", "outcome"), [("x:y", "accept"), ("x::y", "malformed"), ("x:", "malformed")]
)
def test_a_value_that_holds_the_text_that_ends_it(guard, first, outcome):
    request = signed(f"{first}::z", urlencode({"a": first, "b": "z"}))
    assert guard(signed_text="{param:a}::{param:b}")(request).outcome == outcome


def test_a_keys_own_id_may_hold_the_text_that_ends_it(gate):
    scheme = DeclaredScheme("acme", **SORTED | IN_HEADER | {"signed_text": "{key_id}.{body}"})
    guarded = gate(Key("shop.a", "acme", secret=SECRET), extra_schemes=[scheme])
    assert guarded(with_header("shop.a.{}", "{}")).caller.key_id == "shop.a"


def test_a_nonce_cannot_take_the_end_of_the_body(guard):
    guarded = guard(**IN_HEADER, nonce="header:N", signed_text="{body}.{nonce}")
    cuts = (("a=10", "50.n"), ("a=10.50", "n"))
    requests = [with_header("a=10.50.n", body, headers=FORM | {"n": n}) for body, n in cuts]
    assert guarded.outcomes(*requests) == ["malformed", "accept"]


def test_nor_can_a_parameter_and_nor_from_a_query(guard):
    guarded = guard(**IN_HEADER, signed_text="{body}.{param:user}")
    cuts = (("a=10", "user=50.bob"), ("a=10.50", "user=bob"))
    requests = [with_header("a=10.50.bob", body, query, FORM) for body, query in cuts]
    assert guarded.outcomes(*requests) == ["malformed", "accept"]

    guarded = guard(**IN_HEADER, nonce="header:N", signed_text="{query}&{nonce}")
    cuts = (("a=5", "test=1&n"), ("a=5&test=1", "n"))
    requests = [with_header("a=5&test=1&n", "", query, {"n": n}) for query, n in cuts]
    assert guarded.outcomes(*requests) == ["malformed", "accept"]


def test_params_may_end_in_their_own_join(guard):
    request = signed(f"a=1&b=2&{SECRET}", "a=1&b=2")
    assert guard(signed_text="{params}&{secret}")(request).outcome == "accept"

    guarded = guard(nonce="header:N", signed_text="{params}&{nonce}")
    cuts = (("a=1", "b=2&n"), ("a=1&b=2", "n"))
    requests = [signed("a=1&b=2&n", body, headers=FORM | {"n": n}) for body, n in cuts]
    assert guarded.outcomes(*requests) == ["malformed", "accept"]

    with_body = guard(**IN_HEADER, signed_text="{params}&{body}")
    assert with_body(with_header("a=1&b=2&{}", "{}", "a=1&b=2")).outcome == "malformed"


def test_a_copy_that_is_cut_into_another_id_and_nonce_is_marked(guard):
    guarded = guard(event_id="param:id", nonce="param:n", allow=["ambiguous"])
    text = "id=1&m=5&n=x&note=y"
    copy = urlencode({"id": "1&m=5", "n": "x&note=y"})
    assert [guarded(signed(text, body)).caller.repeated for body in (text, copy)] == [False, True]


def test_a_key_id_may_be_in_the_query_beside_a_signed_body(guard):
    fields = IN_HEADER | {"key_id": "param:app", "signed_text": "{body}"}
    caller = guard(**fields)(with_header("{}", "{}", "app=k")).caller
    assert (caller.key_id, caller.unsigned) == ("k", {"app"})
    assert DeclaredScheme("acme", **SORTED | fields).confuses("k", "other")


# Algorithms and the secret

WITH_SECRET = {
    "algorithm": ["hmac-sha256", "md5"],
    "signed_text": "{params}&key={secret}",
    "allow": ["md5"],
}
TEXT = f"a=1&key={SECRET}"
BY_MD5 = raw("POST", "/pay", FORM, f"a=1&sign={hashlib.md5(TEXT.encode()).hexdigest().upper()}")


def test_a_key_takes_each_algorithm_unless_it_names_one(guard):
    assert guard(**WITH_SECRET).outcomes(BY_MD5, signed(TEXT, "a=1")) == ["accept", "duplicate"]
    narrow = guard({"algorithm": "hmac-sha256"}, **WITH_SECRET)
    assert narrow.outcomes(BY_MD5, signed(TEXT, "a=1")) == ["bad_signature", "accept"]


def test_the_secret_is_never_shown(guard, caplog):
    guarded = guard(options={"debug": True}, **WITH_SECRET)
    reply = guarded(signed("wrong", "a=1"))
    assert reply.json()["signed_text"] == "a=1&key={secret}"
    assert SECRET not in caplog.text + reply.body.decode()


def test_the_store_holds_nothing_that_depends_on_the_secret(guard):
    ids = []

    class Store:
        def claim(self, claim):
            ids.append(claim.ids)
            return True

        def release(self, claim):
            pass

    for secret in (SECRET, SECRET[::-1]):
        key = {"secret": secret, "on_repeat": "refuse"}
        text = f"a=1{secret}".encode()
        request = raw("POST", "/pay", FORM, f"a=1&sign={hashlib.sha256(text).hexdigest()}")
        fields = {"algorithm": "sha256", "signed_text": "{params}{secret}"}
        assert guard(key, {"replay_store": Store()}, **fields)(request).outcome == "accept"
    assert ids[0] == ids[1]


def test_a_keys_secret_encoding_wins_over_the_schemes(guard):
    for key in ({"secret": SECRET.encode().hex()}, {"secret_encoding": "utf-8"}):
        assert guard(key, secret_encoding="hex")(signed("a=1", "a=1")).outcome == "accept"


def test_an_ecdsa_signature_in_der_is_the_same_request(guard):
    private = ec.generate_private_key(ec.SECP256R1())
    key = {"secret": None, "public_key": private.public_key()}
    guarded = guard(key, algorithm="ecdsa-p256-sha256", signature_encoding="base64")
    signatures = (b64(private.sign(b"a=1", ec.ECDSA(hashes.SHA256()))) for _ in range(2))
    requests = [raw("POST", "/pay", FORM, urlencode({"a": 1, "sign": s})) for s in signatures]
    assert guarded.outcomes(*requests) == ["accept", "duplicate"]


# Times, nonces and events


@pytest.mark.parametrize(
    ("time", "offset", "outcome"),
    [
        (NOW, None, "accept"),
        (NOW * 1000, None, "accept"),
        ("2027-01-15T08:00:00.000Z", "+09:00", "accept"),
        ("2027-01-15T03:00:00-05:00", None, "accept"),
        ("2027-01-15 16:00:00", None, "accept"),
        ("2027-01-15 17:00:00", "+09:00", "accept"),
        ("2027-01-15 16:00:00", "+09:00", "stale_timestamp"),
        *((t, None, "malformed") for t in (NOW * 10, "2027-01-15", "2027-13-15 16:00:00")),
    ],
)
def test_an_auto_time(guard, time, offset, outcome):
    fields = {"timestamp": "param:t", "timestamp_unit": "auto", "utc_offset": "+08:00"}
    guarded = guard({"utc_offset": offset}, **fields)
    assert guarded(signed(f"t={time}", urlencode({"t": time}))).outcome == outcome


@pytest.mark.parametrize(
    ("form", "header", "outcome"),
    [
        ("A id={key_id},n={nonce},s={signature}", "A s={s}, n=n1, x=y, id=k", "accept"),
        ("A id={key_id},n={nonce},s={signature}", "B id=k,n=n1,s={s}", "malformed"),
        ("A id={key_id},n={nonce},s={signature}", "A id=k,n=n1,n=n2,s={s}", "malformed"),
        ("A id={key_id},n={nonce},s={signature}", "A id=j,n=n1,s={s}", "unknown_key"),
        ("HMAC {key_id}:{signature}:{nonce}", "HMAC k:{s}:n1", "accept"),
        ("{key_id},{nonce},{signature}", "k,n1,{s}", "accept"),
    ],
)
def test_stamps_in_the_signatures_header(guard, form, header, outcome):
    guarded = guard(**IN_HEADER, signature_format=form, signed_text="{key_id}.{nonce}.{body}")
    value = header.replace("{s}", mac("k.n1.x").hex())
    assert guarded(raw("POST", "/pay", {"sig": value}, "x")).outcome == outcome


def test_a_nonce_is_used_once_under_refuse(guard):
    guarded = guard(nonce="param:n", on_repeat="refuse")
    bodies = ("a=1&n=x", "a=2&n=x", "a=1&n=y")
    assert guarded.outcomes(*(signed(b, b) for b in bodies)) == ["accept", "replayed", "accept"]


@pytest.mark.parametrize("template", ["{params}", "{query}"])
def test_a_retry_with_a_new_time_and_nonce_is_marked(guard, template):
    guarded = guard(nonce="param:n", timestamp="param:t", signed_text=template)
    queries = (f"a=1&n=x&t={NOW}", f"a=1&n=y&t={NOW + 1}", f"a=2&n=z&t={NOW}")
    repeated = [guarded(signed(each, query=each)).caller.repeated for each in queries]
    assert repeated == [False, True, False]


def test_unsigned_values_tell_deliveries_apart(guard):
    guarded = guard(NONE_UNSIGNED, signed_text="{param:order}", allow=["unsigned"])
    assert not guarded(signed("1", "order=1&status=capture&x=1")).caller.repeated
    assert guarded(signed("1", "order=1&status=settlement&x=1")).caller.repeated
    assert guarded(signed("1", "x=1&status=capture&order=1")).outcome == "duplicate"


def test_an_id_in_a_parameter_is_the_events_only_if_it_is_signed(guard):
    request = signed("1", "id=1&loose=2")
    for source, event_id in (("param:id", "1"), ("param:loose", None)):
        guarded = guard(
            NONE_UNSIGNED, signed_text="{param:id}", allow=["unsigned"], event_id=source
        )
        assert guarded(request).caller.event_id == event_id


@pytest.mark.parametrize(
    ("text", "field", "media_type", "good", "bad"),
    [
        ("[accepted]", None, "text/plain", b" [accepted]\n", b"[ACCEPTED]"),
        ('{"r":{"s":"S"}}', "r.s", "application/json", b'{"r": {"s": "S", "m": 1}}', b'{"r": "S"}'),
        (
            WECHAT_OK.decode(),
            "return_code",
            "text/xml",
            b"<xml><return_code><![CDATA[SUCCESS]]></return_code></xml>",
            WECHAT_OK.replace(b"SUCCESS", b"FAIL"),
        ),
    ],
    ids=["text", "JSON", "XML"],
)
def test_the_answer_that_is_a_success(guard, text, field, media_type, good, bad):
    guarded = guard(success_text=text, **{"success_field": field} if field else {})
    request = signed("a=1", "a=1")
    for guarded.reply in (bad, b"", good):
        assert guarded(request).outcome == "accept"
    reply = guarded(request)
    assert (reply.outcome, reply.body.decode()) == ("duplicate", text)
    assert reply.headers["content-type"] == media_type


def test_xml_in_another_charset_is_refused(guard):
    labels = (XML, {"content-type": "text/xml; charset=GBK"})
    requests = [signed("a=中", "<x><a>中</a></x>", headers=each) for each in labels]
    assert guard(params={"xml": True}).outcomes(*requests) == ["accept", "malformed"]


# Signing


@pytest.mark.parametrize("sample", SAMPLES.values(), ids=SAMPLES)
def test_what_the_client_signs_is_accepted_also_when_signed_again(gate, sample):
    guarded = gate(sample.sender(on_repeat="deliver"), extra_schemes=DECLARED)
    request = sample.signed()
    assert guarded(request).caller.scheme == sample.name
    again = sign_request(sample.sender().auth, "POST", request.url, request.headers, request.body)
    assert guarded(again).caller.scheme == sample.name


def test_a_multipart_form_that_is_signed_again_has_one_signature(guard):
    auth = SigGuardAuth(DeclaredScheme("acme", **SORTED), "k", secret=SECRET)
    body = multipart((b"name=a", b"1"), (b"name=sign", b"00"))
    request = sign_request(auth, "POST", "/pay", MULTIPART, body)
    assert dict(guard()(request).caller.params) == {"a": "1"}


@pytest.mark.parametrize("scheme", DECLARED, ids=lambda scheme: scheme.name)
def test_a_declaration_can_be_pickled_with_a_client(scheme):
    assert pickle.loads(pickle.dumps(scheme)).headers == scheme.headers


def test_douyinpay_has_headers_of_its_own(gate):
    request = order(partner("douyinpay"))
    assert not any(name.startswith("wechatpay") for name in request.headers)
    assert gate(partner("douyinpay"), partner("wechatpay"))(request).caller.scheme == "douyinpay"


def test_the_callers_parameters_can_go_to_a_task_queue(guard):
    params = guard()(signed("a=1", "a=1")).caller.params
    assert dict(pickle.loads(pickle.dumps(params))) == {"a": "1"}
