"""Times and signatures as they are written."""

import base64

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sigguard.errors import Refused
from sigguard.schemes.wire import decode_signature, parse_timestamp


@pytest.mark.parametrize("text", ["0", "7", "1800000000", "9" * 15])
def test_a_timestamp(text):
    assert parse_timestamp(text, "t") == int(text)


@pytest.mark.parametrize(
    "text",
    ["", "00", "01", "1" * 16, "-1", "+1", " 1", "1\n", "1_0", "1.0", "\u0661", "\xb2", 1, None],
)
def test_what_is_no_timestamp(text):
    with pytest.raises(Refused, match="1 to 15 digits"):
        parse_timestamp(text, "t")


@given(st.binary(min_size=1, max_size=64))
def test_every_spelling_of_a_signature(signature):
    standard = base64.b64encode(signature).decode()
    url_safe = base64.urlsafe_b64encode(signature).decode()
    for text in (standard, url_safe, url_safe.rstrip("="), standard.replace("+", " ")):
        assert decode_signature(text, "s") == signature


@pytest.mark.parametrize("text", ["", "A", "AA=A", "AA\nAA", "AAA\xe9", "AA.A", "A" * 4100])
def test_what_is_no_signature(text):
    with pytest.raises(Refused, match="not base64"):
        decode_signature(text, "s")
