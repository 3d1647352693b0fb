"""Each request here is signed wrongly by the test itself, over a text that it spells out."""

import os
import zlib
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding

from examples.acme_scheme import Acme
from sigguard.explain.explanation import explain
from sigguard.explain.readers import read_capture
from sigguard.testing import make_settings
from tests.support import by_hand as h
from tests.support.by_hand import MS, OTHER_PRIVATE, b64, key, mac, rsa_sign, sha256
from tests.support.commands import explained, raw_http
from tests.support.deployment import key_entry
from tests.support.gate import JSON, NOW, raw

WEBHOOKS = "standard-webhooks"
BODY, SPACED = '{"b":"中 x","C":"1"}', '{"b": "\\u4e2d x", "C": "1"}'
ENCODED = "C=1&b=%E4%B8%AD%20x"
COMPONENTS = {
    '"@method"': "POST",
    '"@path"': "/v2/pay",
    '"@query"': "?q=%2F",
    '"content-digest"': h.content_digest(BODY),
}

TEXTS = {
    "xpay": f"POST\n/v2/pay\nz=%2F&a=1\n{MS}\np1{BODY}",
    "rsa2": "C=1&" + h.rsa2_text("b=中 x&"),
    "etc": f"C=1&apiCode=pay&appId=p1&b=中 x&nonce=n0nce&timestamp={MS}",
    "yo": f"{ENCODED}n0nce{NOW}",
    "yop": h.yop_text("GET", "/v2/pay", ENCODED),
    "rfc9421": h.rfc9421_text(COMPONENTS),
    WEBHOOKS: f"msg_1.{NOW}.{BODY}",
}
HASHES = dict.fromkeys(TEXTS, "sha256") | {"xpay": "sha1", "etc": "sha1"}
HMAC = ("yo", "rfc9421", WEBHOOKS)
RSA = ("xpay", "rsa2", "etc", "yop")


def carrying(scheme, signature):
    """The one request of each scheme, with this signature."""
    text = TEXTS[scheme]
    digest = JSON | {"content-digest": h.content_digest(BODY)}
    return {
        "xpay": lambda: h.xpay(text, target="/v2/pay?z=%2F&a=1", body=BODY, signature=signature),
        "rsa2": lambda: h.rsa2(text, BODY[1:-1] + ',"e":null,', signature=signature),
        "etc": lambda: h.etc(text, BODY[:-1] + ',"l":[1]}', signature=signature),
        "yo": lambda: h.yo("", BODY, signature=signature),
        "yop": lambda: h.yop(text, "/v2/pay?b=%E4%B8%AD+x&C=1", signature=signature),
        "rfc9421": lambda: h.rfc9421(text, "POST", "/v2/pay?q=%2F", BODY, digest, signature),
        WEBHOOKS: lambda: h.webhook(text, BODY, signature=f"v1,{signature}"),
    }[scheme]()


def signature_of(scheme, text=None, hash_name=None):
    return (mac if scheme in HMAC else rsa_sign)(text or TEXTS[scheme], hash_name or HASHES[scheme])


def signed(scheme, *replacements, charset="utf-8"):
    text = TEXTS[scheme]
    for old, new in zip(replacements[::2], replacements[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return carrying(scheme, b64(signature_of(scheme, text.encode(charset))))


def use_keys(*keys):
    Path("keys.toml").write_text("".join(map(key_entry, keys)))


def use_every_scheme(*signing):
    keys = h.keys_apart(TEXTS, *signing)
    use_keys(*(k.changed(allow_unsigned=["l"]) if k.scheme == "etc" else k for k in keys))


@pytest.fixture
def scheme():
    """The scheme of a test that has no parameter of this name."""
    return "xpay"


@pytest.fixture(autouse=True)
def every_key(isolated, scheme):
    use_every_scheme(scheme)


@pytest.mark.parametrize("scheme", TEXTS)
def test_a_correct_request_has_no_cause_and_claims_nothing(scheme):
    for _ in range(2):
        answer = explained(signed(scheme))
        assert (answer["verdict"], answer["cause"], answer["signed_text"]) == (
            "accept",
            None,
            TEXTS[scheme],
        )
        assert (answer["scheme"], answer["key_id"]) == (scheme, "p1")
    assert not Path(".sigguard").exists()


@pytest.mark.parametrize("scheme", TEXTS)
def test_a_random_signature_gets_no_invented_cause(scheme):
    answer = explained(carrying(scheme, b64(os.urandom(32 if scheme in HMAC else 256))))
    assert answer["causes"] == ["unknown" if scheme in HMAC else "wrong_key"]


@pytest.mark.parametrize("scheme", TEXTS)
def test_a_text_that_no_known_mistake_gives(scheme):
    request = carrying(scheme, b64(signature_of(scheme, "something else")))
    assert explained(request)["causes"] == ["unknown" if scheme in HMAC else "text_differs"]
    Path("theirs").write_text("something else")
    assert explained(request, "--signed-text", "theirs")["causes"] == ["text_differs"]


@pytest.mark.parametrize("scheme", TEXTS)
@pytest.mark.parametrize(
    ("key_id", "fields", "words"),
    [
        ("p2", {}, '"p2"'),
        ("p1", {"disabled": True}, "disabled"),
        ("p1", {"not_after": "2020-01-01T00:00:00Z"}, "expired at 2020"),
    ],
)
@pytest.mark.parametrize("has_current_key", [True, False])
def test_other_key(scheme, key_id, fields, words, has_current_key):
    current = (
        {"secret": "YW5vdGhlcg=="} if scheme in HMAC else {"public_key": OTHER_PRIVATE.public_key()}
    )
    elsewhere = {"routes": ["/other"]} if (scheme, key_id) == (WEBHOOKS, "p2") else {}
    use_keys(key(scheme, key_id, **fields | elsewhere), *[key(scheme, **current)] * has_current_key)
    answer = explained(signed(scheme))
    assert answer["verdict"] == ("bad_signature" if has_current_key else "unknown_key")
    assert (answer["causes"], words in answer["hint"]) == (["other_key"], True)


@pytest.mark.parametrize("scheme", RSA)
def test_wrong_key(scheme):
    request = carrying(scheme, b64(rsa_sign(TEXTS[scheme], HASHES[scheme], OTHER_PRIVATE)))
    assert explained(request)["causes"] == ["wrong_key"]


@pytest.mark.parametrize("scheme", TEXTS)
def test_wrong_hash(scheme):
    other = "sha1" if HASHES[scheme] == "sha256" else "sha256"
    assert explained(carrying(scheme, b64(signature_of(scheme, hash_name=other))))["causes"] == [
        "wrong_hash"
    ]


@pytest.mark.parametrize("scheme", TEXTS)
def test_a_signature_in_hex(scheme):
    assert explained(carrying(scheme, signature_of(scheme).hex()))["causes"] == ["encoding"]


@pytest.mark.parametrize("scheme", [*RSA, "yo"])
def test_a_percent_encoded_signature(scheme):
    answer = explained(carrying(scheme, quote(b64(signature_of(scheme)), safe="")))
    assert (answer["verdict"], answer["causes"]) == ("malformed", ["encoding"])


MISTAKES = [
    ("separator", "xpay", "\n", "\r\n"),
    ("separator", "xpay", "p1{", "p1\n{"),
    ("separator", "xpay", "\nz=", "\n?z="),
    ("separator", "yop", "\n", "\r\n"),
    ("separator", "yop", "n0nce", "n0nce\n"),
    ("separator", "rsa2", MS, MS + "&"),
    ("separator", "rsa2", "&", ""),
    ("separator", "etc", MS, MS + "\n"),
    ("separator", "yo", "n0nce", ".n0nce."),
    ("separator", "yo", "n0nce", "&n0nce"),
    ("separator", "rfc9421", "\n", "\r\n"),
    ("separator", WEBHOOKS, ".{", "{"),
    ("not_sorted", "xpay", "z=%2F&a=1", "a=1&z=%2F"),
    ("not_sorted", "yop", ENCODED, "b=%E4%B8%AD%20x&C=1"),
    ("not_sorted", "yo", ENCODED, "b=%E4%B8%AD%20x&C=1"),
    ("not_sorted", "rsa2", "C=1&app_id=p1&b=中 x", "b=中 x&C=1&app_id=p1"),
    ("not_sorted", "rsa2", "C=1&app_id=p1&b=中 x", "app_id=p1&b=中 x&C=1"),
    ("not_sorted", "etc", "C=1&", "", "&nonce", "&C=1&nonce"),
    (
        "not_sorted",
        "etc",
        TEXTS["etc"],
        f"appId=p1&nonce=n0nce&timestamp={MS}&apiCode=pay&b=中 x&C=1",
    ),
    ("encoding", "xpay", "%2F", "%252F"),
    ("encoding", "yop", "%E4%B8%AD%20", "中 "),
    ("encoding", "yop", "%20", "+"),
    ("encoding", "rsa2", "中 ", "%E4%B8%AD+"),
    ("encoding", "etc", "中 ", "%E4%B8%AD%20"),
    ("encoding", "yo", "%", "%25"),
    ("encoding", "rfc9421", "%2F", "/"),
    ("field_left_out", "xpay", "z=%2F&a=1", ""),
    ("field_left_out", "xpay", BODY, ""),
    ("field_left_out", "yop", ENCODED, ""),
    ("field_left_out", "yop", "x-yop-appkey:p1\n", ""),
    ("field_left_out", "rsa2", "&sign_type=RSA2", ""),
    ("field_left_out", "rsa2", "&sign_type", "&e=null&sign_type"),
    ("field_left_out", "etc", "&nonce=n0nce", ""),
    ("field_left_out", "etc", "&nonce", "&l=[1]&nonce"),
    ("field_left_out", "yo", "C=1&", ""),
    ("field_left_out", "yo", "n0nce", ""),
    ("field_left_out", "rfc9421", '"@method": POST\n', ""),
    ("field_left_out", WEBHOOKS, "msg_1.", ""),
    ("charset", "yop", "%E4%B8%AD", "%D6%D0"),
    ("charset", "yo", "%E4%B8%AD", "%D6%D0"),
    ("path_prefix", "xpay", "/v2", ""),
    ("path_prefix", "xpay", "/v2", "/api/v2"),
    ("path_prefix", "yop", "/v2", "/yop-center/v2"),
    ("path_prefix", "yop", "/v2", ""),
    ("path_prefix", "rfc9421", "/v2", ""),
    ("body_rewritten", "xpay", BODY, SPACED),
    ("body_rewritten", "xpay", BODY, '{"C":"1","b":"中 x"}'),
    ("body_rewritten", WEBHOOKS, BODY, '{\n  "b": "中 x",\n  "C": "1"\n}'),
    ("dialect", "xpay", "%2F", "/"),
    ("not_sorted encoding", "rsa2", "C=1&app_id=p1&b=中 x", "b=%E4%B8%AD%20x&C=1&app_id=p1"),
    ("separator path_prefix", "xpay", "\n", "\r\n", "/v2", ""),
    ("separator body_rewritten", "xpay", "\n", "\r\n", BODY, SPACED),
    ("field_left_out field_left_out", "etc", "&nonce=n0nce", "", "C=1&", ""),
]


@pytest.mark.parametrize("mistake", MISTAKES, ids=lambda mistake: " ".join(mistake[:2]))
def test_mistakes_in_the_text(mistake):
    use_every_scheme(mistake[1])
    answer = explained(signed(*mistake[1:]))
    assert (answer["verdict"], answer["causes"]) == ("bad_signature", mistake[0].split())


@pytest.mark.parametrize("scheme", ["xpay", "rsa2", "etc", WEBHOOKS])
def test_another_charset(scheme):
    answer = explained(signed(scheme, charset="gbk"))
    assert (answer["causes"], "GBK" in answer["hint"]) == (["charset"], True)


@pytest.mark.parametrize("scheme", ["xpay", "rsa2", "yo", "rfc9421", WEBHOOKS])
@pytest.mark.parametrize(("name", "window"), [("gzip", 31), ("deflate", 15), ("deflate", -15)])
def test_a_body_that_was_compressed_after_signing(scheme, name, window):
    request = signed(scheme)
    body, headers = zlib.compress(request.body, wbits=window), {"content-encoding": name}
    answer = explained(replace(request, body=body, headers=request.headers | headers))
    assert (answer["causes"], name in answer["hint"]) == (["compressed"], True)


def test_no_more_is_decompressed_than_a_body_may_hold(monkeypatch):
    body = "x" * 2000
    request = h.xpay(f"POST\n/pay\n\n{MS}\np1{body}", body=zlib.compress(body.encode(), wbits=31))
    assert explained(request)["causes"] == ["compressed"]
    monkeypatch.setenv("SIGGUARD_MAX_BODY", "1000")
    answer = explained(request)
    assert (answer["causes"], "gzip" in str(answer["checks"])) == (["text_differs"], True)


def test_a_rewritten_body_keeps_the_digits_of_its_numbers():
    signed_body, body = '{"a": [1.10, -0, 1E5], "b": "2"}', '{"a":[1.10,-0,1E5],"b":"2"}'
    request = h.xpay(f"POST\n/pay\n\n{MS}\np1{signed_body}", body=body)
    assert explained(request)["causes"] == ["body_rewritten"]


def test_the_line_of_an_empty_query_must_stay():
    answer = explained(h.xpay(f"POST\n/pay\n{MS}\np1"))
    assert (answer["causes"], "empty query" in answer["hint"]) == (["separator"], True)


def test_a_wrong_hash_together_with_a_wrong_text():
    signature = rsa_sign(TEXTS["xpay"].replace("\n", "\r\n"), "sha256")
    assert explained(carrying("xpay", b64(signature)))["causes"] == ["wrong_hash", "separator"]


@pytest.mark.parametrize(
    ("digested", "body", "cause"),
    [
        (SPACED, BODY, "body_rewritten"),
        (BODY.encode("gbk"), BODY, "charset"),
        ("", BODY, "field_left_out"),
        ("another body", BODY, "text_differs"),
        ("b=%E4%B8%AD%20x&C=1", "b=%E4%B8%AD+x&C=1", "not_sorted"),
        ("C=1&b=中 x", "b=%E4%B8%AD+x&C=1", "encoding"),
    ],
)
def test_mistakes_behind_a_digest(digested, body, cause):
    use_every_scheme("yop", "rfc9421")
    label = {"headers": JSON} if body == BODY else {}
    assert explained(h.yop(h.yop_text(digest=sha256(digested)), body=body, **label))["causes"] == [
        cause
    ]
    if body == BODY:
        digest = {"content-digest": h.content_digest(digested)}
        text = h.rfc9421_text(COMPONENTS | {'"content-digest"': digest["content-digest"]})
        assert explained(h.rfc9421(text, "POST", "/v2/pay?q=%2F", BODY, JSON | digest))[
            "causes"
        ] == [cause]


ALIPAY_TIME = "2027-01-15 16:00:00"


@pytest.mark.parametrize(
    ("its_key", "request_", "setting"),
    [
        (key("yo"), h.yo("a=1+1", '{"a":"1+1"}'), 'dialect = "raw"'),
        (key("yo", dialect="js"), h.yo("a%3D1", '{"a":1}', php=True), 'dialect = "php"'),
        (key("yo", nonce_length=8), h.yo(""), "nonce_length = 5"),
        (key("yo"), h.yo("a=1", '{"a":1}', "/pay?tenant=7"), 'ignore_params = ["tenant"]'),
        (key("etc"), h.etc(h.etc_text(), target="/pay?a=1&b=2"), 'ignore_params = ["a", "b"]'),
        (key("etc", allow_unsigned=[]), h.etc(h.etc_text(), '{"l":[]}'), 'allow_unsigned = ["l"]'),
        (key("yo", routes=["/other"]), h.yo(""), '"POST /pay" is not among'),
        (key("yop", dialect="v3"), h.yop(h.yop_text(version="v2")), "without dialect"),
        (
            key("rsa2"),
            h.rsa2(
                h.rsa2_text("method=m&", timestamp=ALIPAY_TIME),
                '"method":"m",',
                timestamp=ALIPAY_TIME,
            ),
            'dialect = "alipay"',
        ),
        (
            key("rfc9421", public_key=h.PRIVATE.public_key(), algorithm="rsa-pss-sha512"),
            carrying("rfc9421", b64(rsa_sign(TEXTS["rfc9421"]))),
            'algorithm = "rsa-v1_5-sha256"',
        ),
    ],
)
def test_a_key_setting_is_named(its_key, request_, setting):
    use_keys(its_key)
    answer = explained(request_)
    assert (answer["causes"], setting in answer["hint"]) == (["dialect"], True)


def timed(scheme, seconds=NOW, scale=1):
    ms, s = str(int(seconds * 1000 * scale)), int(seconds * scale)
    return {
        "xpay": lambda: h.xpay(f"POST\n/pay\n\n{ms}\np1", timestamp=ms),
        "rsa2": lambda: h.rsa2(h.rsa2_text(timestamp=ms), timestamp=ms),
        "etc": lambda: h.etc(h.etc_text(timestamp=ms), timestamp=ms),
        "yo": lambda: h.yo("", timestamp=s),
        "rfc9421": lambda: h.rfc9421(
            h.rfc9421_text({'"@method"': "GET", '"@path"': "/pay"}, f';created={s};keyid="p1"')
        ),
        WEBHOOKS: lambda: h.webhook(f"msg_1.{s}.{{}}", "{}", s),
    }[scheme]()


@pytest.mark.parametrize("scheme", [name for name in TEXTS if name != "yop"])
def test_timestamp_unit(scheme):
    assert explained(timed(scheme, scale=1000 if scheme in HMAC else 0.001))["causes"] == [
        "timestamp_unit"
    ]


@pytest.mark.parametrize("scheme", TEXTS)
@pytest.mark.parametrize(
    ("offset", "cause"), [(-8 * 3600 + 3, "time_zone"), (-1000, "clock"), (200_000, "clock")]
)
def test_times_that_are_off(scheme, offset, cause):
    answer = explained(signed(scheme), now=NOW + offset)
    assert (answer["causes"], answer["age"]) == ([cause], offset)
    assert ('utc_offset = "+08:00"' in answer["hint"]) == ((scheme, cause) == ("yop", "time_zone"))


def test_an_old_capture_is_checked_all_the_way():
    answer = explained(signed("xpay", "\n", "\r\n"), now=NOW + 10**6)
    assert (answer["verdict"], answer["causes"]) == ("stale_timestamp", ["separator", "clock"])
    failed = [check["name"] for check in answer["checks"] if check["result"] == "failed"]
    assert failed == ["time", "signature"]


@pytest.mark.parametrize("key_has_expired", [False, True])
def test_a_kept_capture_is_not_a_clock_error(monkeypatch, key_has_expired):
    use_keys(key("xpay", not_after="2027-01-16T00:00:00Z" if key_has_expired else None))
    monkeypatch.setattr("time.time", lambda: NOW + 3 * 86400)
    good, bad = (explained(each, now=None) for each in (signed("xpay"), signed("xpay", "\n", "")))
    assert (good["verdict"], bad["verdict"]) == ("accept", "bad_signature")
    assert (bad["causes"], bad["age"]) == (["separator"], 3 * 86400)
    assert "signed 3 days ago" in good["notes"][0]


def test_a_time_that_keeping_cannot_explain_is_still_a_cause(monkeypatch):
    use_every_scheme("xpay", "yo")
    monkeypatch.setattr("time.time", lambda: NOW)
    assert explained(timed("xpay", scale=0.001), now=None)["causes"] == ["timestamp_unit"]
    assert explained(timed("xpay", NOW + 8 * 3600), now=None)["causes"] == ["time_zone"]
    assert "8 h off" in explained(timed("yo", NOW - 8 * 3600), now=None)["notes"][0]


def test_an_undecoded_webhook_secret_and_a_der_signature():
    use_every_scheme(WEBHOOKS)
    signature = mac(TEXTS[WEBHOOKS], secret=h.WEBHOOK_SECRET)
    assert "Decode it first" in explained(carrying(WEBHOOKS, b64(signature)))["hint"]
    private = ec.generate_private_key(ec.SECP256R1())
    use_keys(key("rfc9421", public_key=private.public_key()))
    signature = private.sign(TEXTS["rfc9421"].encode(), ec.ECDSA(hashes.SHA256()))
    assert "in DER" in explained(carrying("rfc9421", b64(signature)))["hint"]


def test_the_right_key_is_not_called_wrong():
    use_every_scheme("rsa2")
    pss = padding.PSS(padding.MGF1(hashes.SHA256()), 32)
    signature = h.PRIVATE.sign(TEXTS["rsa2"].encode(), pss, hashes.SHA256())
    assert "PSS" in explained(carrying("rsa2", b64(signature)))["hint"]
    assert explained(carrying("rsa2", b64(signature_of("rsa2"))[:252]))["causes"] == ["unknown"]


def test_the_partners_text_reveals_an_unusual_prefix():
    Path("theirs").write_text(TEXTS["xpay"].replace("/v2", "/payments/v2"))
    answer = explained(signed("xpay", "/v2", "/payments/v2"), "--signed-text", "theirs")
    assert (answer["causes"], answer["first_difference"]) == (["path_prefix"], 6)


def test_a_refusal_that_explains_itself_has_no_cause():
    answer = explained(raw("GET", "/pay", {}))
    assert (answer["verdict"], answer["cause"], answer["signed_text"]) == (
        "missing_signature",
        None,
        None,
    )


def test_a_users_scheme_is_diagnosed_without_listing_mistakes():
    query = f"time={NOW}&shop=p1&nonce=n"
    request = raw("GET", f"/pay?{query}&acme_mac={mac(f'GET /pay {query}').hex()}", {})
    settings = make_settings(keys=[key("acme", secret=h.SECRET)], extra_schemes=[Acme()])
    [finding] = explain(read_capture(raw_http(request)), settings, NOW).findings
    assert finding.cause == "not_sorted"
