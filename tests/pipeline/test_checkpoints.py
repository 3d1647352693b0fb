"""A response's way out: what ends a request, and which verdicts reach the store."""

import asyncio
from contextlib import suppress

import flask
import pytest

from sigguard import asgi, wsgi
from sigguard.adapters import asgi as asgi_adapter
from sigguard.integrations import flask as for_flask
from sigguard.integrations.marking import own_check
from sigguard.pipeline.marks import Mark
from sigguard.testing import make_settings
from tests.support.gate import LOOP, NOW, call_asgi, call_wsgi, order, partner
from tests.support.stores import UsersStore

PAYER = partner("yo", on_repeat="retry_failed")
PARTNER, STRIPE = partner("xpay"), partner("stripe")
START = {"type": "http.response.start", "status": 200, "headers": []}
END = {"type": "http.response.body"}


def guard(module, app, sender, store, **fields):
    settings = make_settings(sender, **{"sign_responses": "off"} | fields)
    return module.SigGuardMiddleware(app, settings, replay_store=store, clock=lambda: NOW)


def answers(environ, start_response):
    start_response("200 OK", [])
    return []


def raises(environ, start_response):
    raise OSError


def raises_when_read(environ, start_response):
    yield raises(environ, start_response)


def reason_after(first, request, store):
    """Give one environ to two guarded apps in turn, as a cascade does."""
    second = guard(wsgi, answers, PARTNER, store)

    def cascade(environ, start_response):
        with suppress(OSError):
            list(first(environ, lambda *start: None))
        return second(environ, start_response)

    _, headers, _ = call_wsgi(cascade, request)
    return dict(headers).get("SigGuard-Reason")


@pytest.mark.parametrize("app", [answers, raises, raises_when_read])
@pytest.mark.parametrize("sign_responses", ["off", "xpay"])
def test_a_wsgi_request_that_has_ended_is_not_vouched_for_again(app, sign_responses):
    store = UsersStore()
    first = guard(wsgi, app, PARTNER, store, sign_responses=sign_responses)
    assert reason_after(first, PARTNER.sign("GET", "/pay"), store) == "replayed"


def test_nor_is_one_whose_exception_flask_lets_out():
    app, store = flask.Flask(__name__), UsersStore()
    app.config["PROPAGATE_EXCEPTIONS"] = True
    app.get("/pay")(lambda: raises(None, None))
    for_flask.SigGuard(app, make_settings(PARTNER), replay_store=store, clock=lambda: NOW)
    assert reason_after(app, PARTNER.sign("GET", "/pay"), store) == "replayed"


def test_an_event_that_a_mark_refuses_after_its_200_has_begun_is_no_success():
    def swallows(environ, start_response):
        start_response("200 OK", [])
        own_check(Mark(key_ids=frozenset({"another"})), environ, "POST", "/pay")
        return [b"ok"]

    store = UsersStore()
    call_wsgi(guard(wsgi, swallows, STRIPE, store), order(STRIPE))
    assert store.outcomes == [False]


def test_a_view_that_ends_after_a_time_out_has_answered_keeps_its_claim():
    store, payment = UsersStore(), order(PAYER)
    has_begun, has_timed_out = asyncio.Event(), asyncio.Event()

    async def pays_late(scope, receive, send):
        has_begun.set()
        await has_timed_out.wait()
        await send(START)
        await send(END)

    async def time_limit(scope, receive, send):
        guarded = guard(asgi, pays_late, PAYER, store)
        view = asyncio.create_task(guarded(scope, receive, lambda message: asyncio.sleep(0)))
        await has_begun.wait()
        await send(START | {"status": 504})
        await send(END)
        has_timed_out.set()
        await view

    async def outermost(scope, receive, send):
        await asgi_adapter.serve_outermost(time_limit, 1000, scope, receive, send)

    assert LOOP.run_until_complete(call_asgi(outermost, payment))[0]["status"] == 504
    assert store.claims


def test_an_event_under_head_succeeds_only_if_its_generator_runs_to_the_end():
    def commits_last(environ, start_response):
        start_response("200 OK", [])
        yield b"ok"
        raise OSError

    store = UsersStore()
    with pytest.raises(OSError):
        call_wsgi(guard(wsgi, commits_last, STRIPE, store), STRIPE.sign("HEAD", "/hook"))
    assert store.outcomes == [False]


def test_the_start_of_a_response_that_is_too_large_is_no_success_text(gate):
    sender = partner("rsa2", dialect="alipay-notify", on_repeat="once")
    guarded = gate(sender, max_response=8)
    guarded.reply = b"success" + b" " * 9
    request = sender.sign("POST", "/hook", data={"notify_id": "7"})
    assert guarded.outcomes(request, request) == ["accept", "accept"]


def test_an_outcome_that_the_store_does_not_take_is_logged_and_the_answer_leaves(gate, caplog):
    store = UsersStore()
    store.failing = "finish"
    assert gate(STRIPE, replay_store=store)(order(STRIPE)).status == 200
    assert caplog.text.count("An event's outcome was not recorded") == 1
    assert "may still count as handled" not in caplog.text


@pytest.mark.parametrize("length", [[], [(b"content-length", b"100")]])
def test_no_more_of_a_response_is_held_than_the_limit(length):
    sent, left_before = [], []

    async def streams(scope, receive, send):
        await send(START | {"headers": length})
        for _ in range(2):
            left_before.append(bool(sent))
            await send(END | {"body": b"x" * 50, "more_body": True})
        await send(END)

    async def watched(scope, receive, send):
        guarded = guard(asgi, streams, PAYER, None, sign_responses="xpay", max_response=10)
        await guarded(scope, receive, lambda message: sent.append(message) or send(message))

    LOOP.run_until_complete(call_asgi(watched, order(PAYER)))
    assert left_before == [bool(length), True]
