"""Alipay's `service` messages, signed over a text that the test spells out."""

from urllib.parse import urlencode
from xml.dom import minidom
from xml.etree import ElementTree

import pytest

from sigguard.testing import Partner
from tests.support.by_hand import MS, OTHER_PRIVATE, b64, key, rsa_sign
from tests.support.gate import FORM, NOW, raw

KEY = key("rsa2", dialect="alipay-notify", on_repeat="once")
APP_ID = "<AppId><![CDATA[p1]]></AppId>"
TIME = f"<CreateTime><![CDATA[{MS}]]></CreateTime>"
CHECK = "alipay.service.check"


def document(elements=APP_ID + TIME, prolog='<?xml version="1.0" encoding="gbk"?>'):
    return f"{prolog}<XML>{elements}</XML>"


def signed(xml=None, without=(), **more):
    fields = {"biz_content": xml or document(), "charset": "GBK", "service": CHECK, **more}
    fields["sign_type"] = "RSA2"
    text = "&".join(f"{name}={fields[name]}" for name in sorted(fields) if name not in without)
    return fields | {"sign": b64(rsa_sign(text.encode("gbk")))}


def posted(fields, target="/gateway"):
    return raw("POST", target, FORM, urlencode(fields, encoding="gbk"))


@pytest.mark.parametrize("service", [CHECK, "alipay.mobile.public.message.notify"])
@pytest.mark.parametrize("answer", [b"<alipay><success>true</success></alipay>", b"success"])
def test_the_view_answers_every_copy(gate, service, answer):
    guarded = gate(KEY)
    guarded.reply = answer
    for is_repeated in (False, True, True):
        reply = guarded(posted(signed(service=service)))
        assert reply.body == answer
        assert (reply.caller.key_id, reply.caller.timestamp) == ("p1", NOW)
        assert (reply.caller.repeated, reply.caller.unsigned) == (is_repeated, set())
    guarded.now += 25 * 3600 + 1
    assert guarded(posted(signed(service=service))).outcome == "stale_timestamp"


@pytest.mark.parametrize(
    "elements",
    [
        f"\n <AppId>p1</AppId>\n <CreateTime>{MS}</CreateTime>\n",
        f"<AppId>p&#49;</AppId>{TIME}<Empty/>",
        f"<Text><Content><![CDATA[你好 & <AppId>p2</AppId>]]></Content></Text>{TIME}{APP_ID}",
    ],
)
def test_the_apps_parser_finds_the_values_that_were_checked(gate, elements):
    caller = gate(KEY)(posted(signed(document(elements)))).caller
    xml = caller.params["biz_content"]
    tree = ElementTree.fromstring(xml)
    dom = minidom.parseString(xml)
    for name, value in {"AppId": caller.key_id, "CreateTime": MS}.items():
        assert tree.findtext(name) == dom.getElementsByTagName(name)[0].firstChild.data == value
    assert caller.timestamp == NOW


@pytest.mark.parametrize(
    "xml",
    [
        document(APP_ID),
        document(TIME),
        document(APP_ID + APP_ID + TIME),
        document(APP_ID + TIME + "<CreateTime/>"),
        document(f"<A><AppId>p2</AppId></A>{APP_ID}{TIME}"),
        document(f"<A>{APP_ID}</A>{TIME}"),
        document(f"<appid>p2</appid>{APP_ID}{TIME}"),
        document(f"<x:AppId>p2</x:AppId>{APP_ID}{TIME}"),
        document(f'<AppId xmlns="urn:x">p1</AppId>{TIME}'),
        document(f"<AppId>p<b/>1</AppId>{TIME}"),
        document(f"<AppId>p<!-- -->1</AppId>{TIME}"),
        document(f"<AppId>p<?x?>1</AppId>{TIME}"),
        document(f"<AppId>p<![CDATA[1]]></AppId>{TIME}"),
        document(f"<AppId><![CDATA[p]]>1</AppId>{TIME}"),
        document(f"<AppId><![CDATA[]]><![CDATA[p1]]></AppId>{TIME}"),
        document(f"{APP_ID}<CreateTime> {MS}</CreateTime>"),
        document(f"<AppId>&a;</AppId>{TIME}", '<!DOCTYPE XML [<!ENTITY a "p1">]>'),
        document(prolog='<?xml version="1.0" encoding="utf-7"?>'),
        document() + document(prolog=""),
        "bm90IFhNTA==",
    ],
)
def test_xml_with_no_single_reading_is_refused_although_it_is_signed(gate, xml):
    assert gate(KEY)(posted(signed(xml))).outcome == "malformed"


def test_long_xml_is_refused_unread(gate):
    assert gate(KEY)(posted(signed("<a>" * 11_000))).outcome == "too_large"


def test_the_app_id_chooses_the_key(gate):
    other = key("rsa2", "p2", dialect="alipay-notify", public_key=OTHER_PRIVATE.public_key())
    request = posted(signed(document(f"<AppId>p2</AppId>{TIME}")))
    assert gate(KEY)(request).outcome == "unknown_key"
    assert gate(KEY, other)(request).outcome == "bad_signature"


@pytest.mark.parametrize("dialect", [None, "alipay", "notify"])
def test_no_other_dialect_takes_one(gate, dialect):
    request = posted(signed(timestamp=MS, method="a"))
    assert gate(key("rsa2", dialect=dialect))(request).outcome == "malformed"


def test_every_parameter_is_signed(gate):
    assert gate(KEY)(posted(signed(without=["sign_type"]))).outcome == "bad_signature"
    assert gate(KEY)(posted(signed() | {"service": "alipay.x"})).outcome == "bad_signature"


@pytest.mark.parametrize("name", ["biz_content", "service"])
def test_what_is_read_cannot_come_in_an_ignored_query(gate, name):
    guarded = gate(key("rsa2", dialect="alipay-notify", ignore_params=[name, "shop"]))
    fields = signed(without=[name])
    target = "/gateway?" + urlencode({name: fields.pop(name)})
    assert guarded(posted(fields, target)).outcome == "unsigned_content"
    assert guarded(posted(signed(), "/gateway?shop=a%26b")).caller.unsigned == {"shop"}


def test_a_notification_cannot_be_cut_into_a_service_message(gate):
    """The buyer wrote all that follows `subject=`, and the notification was for another app."""
    recut = signed(alipay_store_id="1&app_id=p9&subject=")
    assert gate(KEY)(posted(recut)).outcome == "malformed"


def test_the_client_signs_one_as_alipay_does(gate):
    partner = Partner("rsa2", "p1", dialect="alipay-notify")
    data = {"service": CHECK, "biz_content": document()}
    sent = partner.sign("POST", "/gateway", data=data)
    caller = gate(partner.key)(raw("POST", "/gateway", FORM, sent.body)).caller
    assert dict(caller.params) == data | {"sign_type": "RSA2"}
