"""The search for a key and a reading: what ends it, and what it says when it fails."""

import time
from dataclasses import replace

import pytest

from sigguard import Refused
from sigguard.schemes import Credentials, Reading, Scheme
from tests.support.gate import NOW, partner


class Searched(Scheme):
    """Signs the text "signed". What it offers for a key is up to that key's metadata."""

    name, window, algorithms, headers = "searched", 60, ("hmac-sha256",), ("x-mac",)

    def credentials(self, request):
        return [Credentials(None, list(map(bytes.fromhex, request.header("x-mac").split())), NOW)]

    def readings(self, request, credentials, key):
        if key.metadata.get("refuses"):
            raise Refused(key.metadata["refuses"], "No.")
        for text in key.metadata.get("texts", ["signed"]):
            until = time.thread_time() + key.metadata.get("seconds", 0)
            while time.thread_time() < until:
                pass
            yield Reading(text.encode())

    def sign(self, request, signer):
        return request.with_headers({"x-mac": signer.sign(b"signed").hex()})


SCHEME = Searched()


def outcome(gate, *metadata, signer=-1, **fields):
    """Send a request from one of the keys that have this metadata."""
    senders = [partner(SCHEME, f"p{n}", metadata=each) for n, each in enumerate(metadata)]
    guarded = gate(*senders, extra_schemes=[SCHEME], **fields)
    return guarded(senders[signer].sign("GET", "/pay")).outcome


@pytest.fixture
def little_time(monkeypatch):
    monkeypatch.setattr("sigguard.pipeline.signature.search_seconds", lambda request: 0.02)


@pytest.mark.parametrize(
    "metadata",
    [
        [*[{"seconds": 0.01}] * 5, {}],
        [{"seconds": 0.01, "texts": [*"abcde", "signed"]}],
    ],
    ids=["keys", "readings"],
)
def test_a_search_ends_when_its_time_is_up(gate, request, metadata):
    assert outcome(gate, *metadata) == "accept"
    request.getfixturevalue("little_time")
    assert outcome(gate, *metadata) == "too_large"


def test_so_does_the_search_for_other_signers(gate, little_time):
    sender, slow = partner(SCHEME), partner(SCHEME, "slow", metadata={"seconds": 0.03})
    request = sender.sign("GET", "/pay")
    request = replace(request, headers={"x-mac": request.headers["x-mac"] + " 00"})
    assert gate(sender, slow, extra_schemes=[SCHEME])(request).outcome == "too_large"


def test_a_key_that_has_not_signed_is_not_claimed_with_one_that_has(gate):
    first, second = partner(SCHEME, "first"), partner(SCHEME, "second")
    request = first.sign("GET", "/pay")
    request = replace(request, headers={"x-mac": request.headers["x-mac"] + " 00"})
    guarded = gate(first, second, extra_schemes=[SCHEME])
    assert guarded.outcomes(request, second.sign("GET", "/pay")) == ["accept", "accept"]


def test_any_schemes_text_is_limited(gate):
    assert outcome(gate, {"texts": ["x" * 100_000, "signed"]}, max_body=10) == "too_large"


@pytest.mark.parametrize(
    ("metadata", "expected"),
    [
        ([{"refuses": "unsigned_content"}, {}], "accept"),
        ([{"refuses": "unsigned_content"}] * 2, "unsigned_content"),
        ([{"refuses": "unsigned_content"}, {"texts": ["other"]}], "bad_signature"),
        ([{"refuses": "malformed"}, {}], "malformed"),
        ([{"texts": []}], "bad_signature"),
    ],
)
def test_only_unsigned_content_lets_the_next_key_be_tried(gate, metadata, expected):
    assert outcome(gate, *metadata) == expected
