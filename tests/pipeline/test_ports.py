"""Work that could be long goes through the ports, and so does not hold an event loop."""

import threading

import pytest

from sigguard import Key
from sigguard.pipeline.credentials import MANY_KEYS
from sigguard.schemes import Credentials, Reading, Scheme
from tests.support.gate import NOW, Gate, partner


class Watched(Scheme):
    """Notes which of its methods run on the event loop."""

    name, window, algorithms, headers = "watched", 60, ("hmac-sha256",), ("x-mac",)

    def __init__(self):
        self.on_the_loop = set()

    def _note(self, method):
        if threading.current_thread() is threading.main_thread():
            self.on_the_loop.add(method)

    def recognises(self, request):
        self._note("recognises")
        return True

    def credentials(self, request):
        self._note("credentials")
        return [Credentials(None, [bytes.fromhex(request.header("x-mac"))], NOW)]

    def apply_key(self, credentials, key):
        self._note("apply_key")
        return credentials

    def readings(self, request, credentials, key):
        self._note("readings")
        return [Reading(b"text")]

    def sign(self, request, signer):
        return request.with_headers({"x-mac": signer.sign(b"text").hex()})


class InParameters(Watched):
    headers = ()


def on_the_loop(scheme, other_keys=0, **content):
    sender = partner(scheme)
    others = [Key(f"k{n}", scheme.name, secret=f"{n:032}") for n in range(other_keys)]
    guarded = Gate("asgi", sender, *others, extra_schemes=[scheme])
    request = sender.sign("POST", "/pay", **content)
    scheme.on_the_loop.clear()
    assert guarded(request).outcome == "accept"
    return scheme.on_the_loop


def test_a_small_request_takes_no_thread():
    assert on_the_loop(Watched()) == {"recognises", "credentials", "apply_key", "readings"}


@pytest.mark.parametrize(
    ("scheme", "content"),
    [
        (Watched(), {"headers": {"x-long": "x" * 9000}}),
        (InParameters(), {"content": b"x" * 9000}),
    ],
)
def test_a_large_request_is_read_and_verified_in_a_thread(scheme, content):
    assert on_the_loop(scheme, **content) == {"apply_key"}


def test_many_keys_are_sifted_in_a_thread():
    assert "apply_key" not in on_the_loop(Watched(), MANY_KEYS)
