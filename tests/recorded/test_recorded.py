"""Requests that partners' SDKs and the specifications' samples signed. See README.md here."""

import base64
import io
import json
from pathlib import Path
from urllib.parse import parse_qsl

import pytest
from werkzeug import Request

from sigguard import Key
from tests.support.gate import raw

FOLDER = Path(__file__).parent
CASES = [
    json.loads(line)
    for file in sorted(FOLDER.glob("cases/*.jsonl"))
    for line in file.read_bytes().splitlines()
]


def make_key(entry):
    fields = dict(entry)
    if "public_key_file" in fields:
        fields["public_key"] = (FOLDER / "keys" / fields.pop("public_key_file")).read_text()
    return Key(**fields)


def make_request(recorded):
    body = recorded.get("body", "")
    if "body_b64" in recorded:
        body = base64.b64decode(recorded["body_b64"])
    return raw(recorded["method"], recorded["target"], recorded["headers"], body)


def as_werkzeug_request(seen):
    """Return what reached the app, for a parser that is not sigguard's."""
    return Request.from_values(
        method="POST",
        input_stream=io.BytesIO(seen.body),
        content_type=seen.headers.get("content-type"),
    )


def assert_app_sees(seen, expected):
    request = as_werkzeug_request(seen)
    query = parse_qsl(seen.query, keep_blank_values=True)
    form = request.form.items(multi=True)
    files = [
        (name, file.filename, base64.b64encode(file.read()).decode())
        for name, file in request.files.items(multi=True)
    ]
    for part, found in (("query", query), ("form", form), ("files", files)):
        assert sorted(map(list, found)) == sorted(expected.get(part, [])), part


def assert_passed_on(seen, request, recorded):
    if "app_sees" in recorded:
        assert_app_sees(seen, recorded["app_sees"])
    else:
        assert seen.query == request.url.partition("?")[2]
    if "app_sees" not in recorded or as_werkzeug_request(seen).is_json:
        assert seen.body == request.body
    if "app_charset" in recorded:
        charset = as_werkzeug_request(seen).mimetype_params.get("charset", "utf-8")
        assert charset.lower() == recorded["app_charset"]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_a_recorded_request_gets_its_verdict(gate, case):
    [key] = map(make_key, case["keys"])
    [recorded] = case["requests"]
    request = make_request(recorded)
    guarded = gate(key)
    guarded.now = recorded["now"]

    reply = guarded(request)
    assert reply.outcome in recorded["expect"].split("|"), case["source"]
    if reply.outcome == "accept":
        assert (reply.caller.scheme, reply.caller.key_id) == (key.scheme, key.id)
        assert sorted(reply.caller.unsigned) == sorted(recorded.get("unsigned", []))
        assert_passed_on(reply.seen, request, recorded)
        assert guarded(request).outcome == "replayed"


def test_each_scheme_has_cases_that_others_signed():
    schemes = {key["scheme"] for case in CASES for key in case["keys"]}
    assert schemes == {"yop", "rsa2", "yo", "etc"}
    for case in CASES:
        assert case["source"].startswith(("recorded from", "signed by the specification's"))
