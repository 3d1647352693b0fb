import pickle
from concurrent.futures import ThreadPoolExecutor
from copy import copy, deepcopy
from functools import partial

import pytest

from sigguard.client import BadResponseSignature
from sigguard.client.sender import TimestampAllocator
from sigguard.testing import Partner
from tests.client.test_auth import SIGNING, auth_of, key_of, post
from tests.support.gate import NOW, Gate, order, partner

POLL = "/status?method=alipay.trade.query&id=1"


@pytest.mark.parametrize(
    ("scheme", "dialect"), [("xpay", None), ("rsa2", None), ("rsa2", "alipay")]
)
def test_like_requests_are_all_accepted(scheme, dialect):
    sender = partner(scheme, dialect=dialect)
    with ThreadPoolExecutor(4) as threads:
        requests = list(threads.map(lambda _: sender.sign("GET", POLL), range(40)))
    assert set(Gate("wsgi", sender).outcomes(*requests)) == {"accept"}


@pytest.mark.parametrize("scheme", ["xpay", "stripe", "wechatpay", "yop-notify"])
@pytest.mark.parametrize("copier", [copy, deepcopy, lambda auth: pickle.loads(pickle.dumps(auth))])
def test_a_copy_of_an_auth_signs_and_encrypts_as_it_does(scheme, copier):
    sender = Partner(scheme, clock=partial(int, NOW))
    sender.auth = copier(sender.auth)
    assert Gate("wsgi", sender)(order(sender)).outcome == "accept"


def test_unlike_requests_keep_the_true_time():
    sender = partner("rsa2", dialect="alipay")
    guarded = Gate("wsgi", sender)
    times = {guarded(sender.sign("GET", f"{POLL}{n}")).caller.timestamp for n in range(5)}
    assert times == {NOW}


def test_a_time_of_the_callers_own_is_left_alone():
    sender, url = partner("rsa2"), f"{POLL}&timestamp={NOW * 1000}"
    assert sender.sign("GET", url) == sender.sign("GET", url)


@pytest.mark.parametrize("unit", [1, 1000])
def test_a_long_burst_never_repeats_and_takes_few_tries(unit):
    allocator, tries = TimestampAllocator(), []

    def sign_at(time):
        tries.append(time)
        return time // unit, b"%d" % (time // unit)

    signed = [allocator.sign(sign_at, tick * unit // 2) for tick in range(10_000)]
    assert signed == list(range(10_000))
    assert len(tries) <= 3 * len(signed)


@pytest.mark.parametrize(("scheme", "dialect"), SIGNING)
@pytest.mark.parametrize("status", [200, 402])
def test_the_signature_of_an_empty_response_vouches_for_no_body(scheme, dialect, status):
    guarded = Gate("wsgi", key_of(scheme, dialect=dialect))
    guarded.status, guarded.reply = status, b""

    def tamper(reply):
        reply.body = b'{"status": "PAID"}'
        reply.headers |= {"sigguard-unsigned": "too_large", "content-length": "18"}

    with pytest.raises(BadResponseSignature, match=r"not signed \(too_large\)"):
        post(guarded, auth_of(scheme, dialect=dialect, clock=lambda: NOW), tamper)


@pytest.mark.parametrize(
    ("scheme", "header", "covered"),
    [
        ("xpay", "x-pay-timestamp", "X-Pay-Timestamp and X-Pay-Authorization."),
        ("rfc9421", "content-type", ": @status, content-digest, content-type."),
    ],
)
def test_the_error_names_the_signed_headers(scheme, header, covered):
    def tamper(reply):
        reply.headers[header] = "1"

    with pytest.raises(BadResponseSignature) as caught:
        post(Gate("wsgi", key_of(scheme)), auth_of(scheme, clock=lambda: NOW), tamper)
    assert str(caught.value).endswith(covered)
