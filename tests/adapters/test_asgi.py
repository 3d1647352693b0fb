import asyncio
import time

import httpx
import pytest
from starlette.applications import Starlette
from starlette.middleware.gzip import GZipMiddleware
from starlette.responses import PlainTextResponse
from starlette.routing import WebSocketRoute
from starlette.testclient import TestClient, WebSocketDenialResponse

from sigguard import get_caller
from sigguard.asgi import SigGuardMiddleware
from sigguard.testing import Partner, make_settings
from tests.support.by_hand import has_xpay_signature
from tests.support.gate import Gate, altered, call_asgi, order, partner, raw, scope_of

SENDER = Partner("xpay")
START = {"type": "http.response.start", "status": 200, "headers": []}


def guarded(app, **fields):
    return SigGuardMiddleware(app, make_settings(SENDER, **fields))


def run(app, scope, *messages):
    """Feed these messages, after which the client stays silent. Return what was sent."""
    pending, sent = list(messages), []

    async def receive():
        await asyncio.sleep(0 if pending else 60)
        return pending.pop(0)

    async def send(message):
        sent.append(message)

    asyncio.run(app(scope, receive, send))
    return sent


def chunk(body, more=False):
    return {"type": "http.request", "body": body, "more_body": more}


def test_the_app_gets_the_body_once_and_then_the_disconnect():
    request, received = order(SENDER), []

    async def app(scope, receive, send):
        received.extend([await receive(), await receive()])

    pieces = chunk(request.body[:3], True), chunk(request.body[3:]), {"type": "http.disconnect"}
    run(guarded(app), scope_of(request), *pieces)
    assert received == [chunk(request.body), {"type": "http.disconnect"}]


def test_a_client_that_leaves_mid_body_runs_no_app(caplog):
    scope = scope_of(order(SENDER))
    assert run(guarded(None), scope, chunk(b"{", True), {"type": "http.disconnect"}) == []
    assert not caplog.records


def test_a_body_that_trickles_meets_a_deadline():
    started = time.monotonic()
    sent = run(guarded(None, body_timeout=0.1), scope_of(order(SENDER)), chunk(b"{", True))
    assert (sent[0]["status"], b"seconds to arrive" in sent[1]["body"]) == (400, True)
    assert time.monotonic() - started < 5


def test_the_limit_holds_whatever_content_length_says():
    sent = run(guarded(None, max_body=50), scope_of(order(SENDER)), *[chunk(b"x" * 30, True)] * 2)
    assert sent[0]["status"] == 413


@pytest.mark.parametrize(
    "sender", [partner("xpay", "stranger"), partner("xpay", SENDER.key.id, at=5)]
)
def test_a_refusal_from_the_headers_leaves_the_body_unread(sender):
    assert run(guarded(None), scope_of(order(sender)))[0]["status"] == 401


def test_the_response_goes_out_before_the_app_returns():
    events = []

    async def app(scope, receive, send):
        await send(START)
        await send({"type": "http.response.body", "body": b"done"})
        events.append("background task")

    async def outer(scope, receive, send):
        async def record(message):
            events.append(message["type"])

        await guarded(app)(scope, receive, record)

    asyncio.run(call_asgi(outer, order(SENDER)))
    assert events == ["http.response.start", "http.response.body", "background task"]


def test_an_event_stream_is_not_held_back():
    sent_so_far = []

    async def app(scope, receive, send):
        await send(START | {"headers": [(b"content-type", b"text/event-stream")]})
        await send({"type": "http.response.body", "body": b"data: 1\n\n", "more_body": True})
        assert sent_so_far[-1]["body"] == b"data: 1\n\n"

    async def outer(scope, receive, send):
        async def record(message):
            sent_so_far.append(message)

        await guarded(app)(scope, receive, record)

    asyncio.run(call_asgi(outer, order(SENDER)))
    assert len(sent_so_far) == 2


def test_retry_failed_releases_a_success_that_never_went_out():
    sender, calls = Partner("xpay", on_repeat="retry_failed"), []

    async def app(scope, receive, send):
        calls.append(await send(START))
        raise RuntimeError

    middleware, request = SigGuardMiddleware(app, make_settings(sender)), order(sender)
    for _ in range(2):
        with pytest.raises(RuntimeError):
            asyncio.run(call_asgi(middleware, request))
    assert len(calls) == 2


def test_head_of_a_stream_is_signed_without_waiting_for_its_end():
    async def app(scope, receive, send):
        await send(START)
        for _ in range(2):
            await send({"type": "http.response.body", "body": b"x", "more_body": True})

    start, *bodies = asyncio.run(call_asgi(guarded(app), SENDER.sign("HEAD", "/")))
    assert b"x-pay-sign" in dict(start["headers"])
    assert [message["body"] for message in bodies] == [b"", b""]


def test_extensions_that_bypass_the_body_are_withheld():
    offered = dict.fromkeys(["http.response.pathsend", "http.response.zerocopysend", "tls"], True)
    seen = []

    async def app(scope, receive, send):
        seen.extend(scope["extensions"])

    asyncio.run(call_asgi(guarded(app), order(SENDER), extensions=offered))
    assert (seen, len(offered)) == (["tls"], 3)


def test_lifespan_passes_through():
    async def app(scope, receive, send):
        await send(await receive())

    assert run(guarded(app), {"type": "lifespan"}, {"type": "x"}) == [{"type": "x"}]


def test_compression_outside_works_and_inside_stays_off():
    text = PlainTextResponse("x" * 5000)
    inside, outside = guarded(GZipMiddleware(text)), GZipMiddleware(guarded(text))
    replies = [TestClient(app).get("/", auth=SENDER.auth) for app in (inside, outside)]
    assert [reply.headers.get("content-encoding") for reply in replies] == [None, "gzip"]
    assert all(has_xpay_signature(reply, SENDER.key.id) for reply in replies)


def test_a_websocket_needs_a_signed_handshake():
    async def greet(socket):
        await socket.accept()
        await socket.send_text(get_caller(socket).key_id)
        await socket.close()

    app = guarded(Starlette(routes=[WebSocketRoute("/feed", greet)]))
    headers = SENDER.sign("GET", "/feed").headers
    with TestClient(app).websocket_connect("/feed", headers=dict(headers)) as socket:
        assert socket.receive_text() == SENDER.key.id
    with pytest.raises(WebSocketDenialResponse) as denial:
        with TestClient(app).websocket_connect("/feed", headers=dict(headers)):
            pass
    assert denial.value.headers["sigguard-reason"] == "replayed"
    sent = run(app, scope_of(raw("GET", "/feed"), type="websocket"), {"type": "websocket.connect"})
    assert sent == [{"type": "websocket.close", "code": 1008}]


@pytest.mark.parametrize(
    ("signed", "scope", "prefix"),
    [
        ("/api/a%2Fb", {"root_path": "/api", "path": "/api/a/b", "raw_path": b"/api/a%2Fb"}, ""),
        ("/api/a%2Fb", {"root_path": "/api", "path": "/api/a/b", "raw_path": b"/a%2Fb"}, ""),
        ("/api/a%2Fb", {"root_path": "/api", "path": "/a/b", "raw_path": b"/a%2Fb"}, ""),
        ("/%61pi/a/b", {"root_path": "/api", "path": "/api/a/b", "raw_path": b"/%61pi/a/b"}, ""),
        ("/v2/a%2Fb", {"root_path": "/api", "path": "/api/a/b", "raw_path": b"/api/a%2Fb"}, "/v2"),
        ("/v2/a/b", {"path": "/a/b", "raw_path": b"/a/b?x"}, "/v2"),
        ("/a/%E4%B8%AD:b", {"path": "/a/中:b", "raw_path": None}, ""),
        ("/a/%ff", {"path": "/a/\ufffd", "raw_path": b"/a/%ff"}, ""),
    ],
)
def test_the_signed_path_is_recovered(signed, scope, prefix):
    sender = partner("xpay", routes=["/a/*"])
    assert (
        Gate("asgi", sender, path_prefix=prefix)(order(sender, signed), **scope).outcome == "accept"
    )


def test_a_raw_path_that_is_not_the_routed_one_is_not_trusted():
    sender = partner("xpay")
    assert Gate("asgi", sender)(order(sender), path="/refund").outcome == "bad_signature"


def test_many_responses_in_flight_are_each_signed_for_their_own_body():
    async def echo(scope, receive, send):
        await PlainTextResponse((await receive())["body"])(scope, receive, send)

    async def all_at_once(app):
        async with httpx.AsyncClient(
            transport=httpx.ASGITransport(app), auth=SENDER.auth
        ) as client:
            return await asyncio.gather(
                *(client.post("http://x/", content=str(n)) for n in range(100))
            )

    replies = asyncio.run(all_at_once(guarded(echo)))
    assert [reply.text for reply in replies] == [str(n) for n in range(100)]
    assert all(has_xpay_signature(reply, SENDER.key.id) for reply in replies)


def test_middleware_outside_sees_the_route_the_caller_and_accept_encoding():
    async def app(scope, receive, send):
        scope["route"] = dict(scope["headers"]).get(b"accept-encoding", "hidden")
        await PlainTextResponse("ok")(scope, receive, send)

    request = order(SENDER, headers={"accept-encoding": "gzip"})
    scope = scope_of(request)
    run(guarded(app), scope, chunk(request.body))
    assert (scope["route"], scope["sigguard.caller"].key_id) == ("hidden", SENDER.key.id)
    assert [v for k, v in scope["headers"] if k == b"accept-encoding"] == [b"gzip"]


def test_trailers_and_a_push_keep_their_places():
    messages = [
        {"type": "http.response.early_hint", "links": []},
        START | {"trailers": True},
        {"type": "http.response.push", "path": "/a", "headers": []},
        {"type": "http.response.body", "body": b"done"},
        {"type": "http.response.trailers", "headers": [(b"x-sum", b"1")]},
    ]

    async def app(scope, receive, send):
        for message in messages:
            await send(message)

    sent = asyncio.run(call_asgi(guarded(app), order(SENDER)))
    headers = dict(sent[1]["headers"])
    assert (b"x-pay-sign" in headers, b"content-length" in headers) == (True, False)
    assert [sent[0], sent[1] | {"headers": []}, *sent[2:]] == messages


@pytest.mark.parametrize("on_repeat", ["refuse", "retry_failed"])
def test_a_file_extension_is_offered_when_the_body_is_not_needed(on_repeat):
    sender, by_path = Partner("xpay", on_repeat=on_repeat), {"type": "http.response.pathsend"}

    async def app(scope, receive, send):
        assert by_path["type"] in scope["extensions"]
        await send(START)
        await send(by_path)

    middleware = SigGuardMiddleware(app, make_settings(sender, sign_responses="off"))
    sent = asyncio.run(call_asgi(middleware, order(sender), extensions={by_path["type"]: {}}))
    assert sent[1] == by_path


@pytest.mark.parametrize(
    ("request_", "version", "closes"),
    [
        (raw("POST", "/pay", {}, b"unread"), "1.1", True),
        (raw("POST", "/pay", {"transfer-encoding": "chunked"}, b"unread"), "1.1", True),
        (raw("POST", "/pay", {}, b"unread"), "2", False),
        (raw("GET", "/pay"), "1.1", False),
        (altered(order(SENDER)), "1.1", False),
    ],
)
def test_a_refusal_closes_a_connection_whose_body_is_unread(request_, version, closes):
    start, _ = asyncio.run(call_asgi(guarded(None), request_, http_version=version))
    assert (start["status"], (b"connection", b"close") in start["headers"]) == (401, closes)


@pytest.mark.parametrize("messages", [[], [chunk(b"")]])
def test_a_body_that_middleware_outside_has_consumed(messages, caplog):
    sent = run(guarded(None, body_timeout=0.05), scope_of(order(SENDER)), *messages)
    assert (sent[0]["status"], "already consumed" in caplog.text) == (400, True)
