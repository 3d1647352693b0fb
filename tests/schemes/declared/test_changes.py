"""Each byte of a signed request is changed. It is refused, or the change is named as unsigned."""

import json
from dataclasses import replace
from urllib.parse import parse_qsl, urlsplit
from xml.etree import ElementTree

import pytest

from tests.support.gate import Gate
from tests.support.senders import DECLARED, SAMPLES

SIGNATURES = {
    *("sign", "mac", "sig", "signature_key", "head.signature"),
    "notificationItems[].NotificationRequestItem.additionalData.hmacSignature",
}


def leaves(value, name=""):
    if isinstance(value, dict):
        return [x for k, v in value.items() for x in leaves(v, f"{name}.{k}" if name else k)]
    if isinstance(value, list):
        return [x for item in value for x in leaves(item, f"{name}[]")]
    return [(name, repr(value))]


def read_by_an_app(request):
    """Every value, as the standard library reads it."""
    pairs = parse_qsl(urlsplit(request.url).query, keep_blank_values=True)
    if request.body.lstrip().startswith(b"<"):
        pairs += [(e.tag, e.text) for e in ElementTree.fromstring(request.body)]
    elif request.headers["content-type"].endswith("json"):
        pairs += leaves(json.loads(request.body))
    else:
        pairs += parse_qsl(request.body.decode(), keep_blank_values=True)
    return {(name, value) for name, value in pairs if name not in SIGNATURES}


def changed(data):
    for at, byte in enumerate(data):
        for other in (bytes([byte ^ 1]), bytes([byte ^ 32]), b"", b"&"):
            yield data[:at] + other + data[at + 1 :]


@pytest.mark.parametrize("sample", SAMPLES.values(), ids=SAMPLES)
def test_a_change_to_the_content(sample):
    guarded = Gate("wsgi", sample.sender(on_repeat="deliver"), extra_schemes=DECLARED)
    request = sample.signed()
    first = guarded(request).caller
    path, _, query = request.url.partition("?")
    requests = [replace(request, body=body) for body in changed(request.body)]
    requests += [replace(request, url=f"{path}?{q.decode()}") for q in changed(query.encode())]
    refused = 0
    for each in requests:
        reply = guarded(each)
        if reply.seen is None:
            assert 400 <= reply.status < 500
            refused += 1
            continue
        before = read_by_an_app(request)
        after = read_by_an_app(each)
        if sample.name == "twilio":
            # It is declared as ambiguous: nothing in its text shows where a name ends.
            assert set(map("".join, after)) == set(map("".join, before))
            continue
        assert {name for name, _ in after - before} <= reply.caller.unsigned, each.body
        assert {name for name, _ in before - after} <= first.unsigned, each.body
        assert dict(reply.caller.params) == dict(first.params)
    assert refused


@pytest.mark.parametrize("name", ["antom", "mercadopago", "call"])
def test_a_change_to_a_header_changes_nothing_that_the_app_is_told(name):
    sample = SAMPLES[name]
    guarded = Gate("wsgi", sample.sender(on_repeat="deliver"), extra_schemes=DECLARED)
    request = sample.signed()
    first = replace(guarded(request).caller, params=None, repeated=True)
    for header in request.headers.keys() - {"host", "content-type", "content-length"}:
        for value in changed(request.headers[header].encode()):
            reply = guarded(replace(request, headers=request.headers | {header: value.decode()}))
            if reply.seen is None:
                assert 400 <= reply.status < 500
            else:
                assert replace(reply.caller, params=None) == first
