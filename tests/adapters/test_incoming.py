"""How large a body may be, and the budget of bodies that are not yet verified."""

import asyncio
import contextvars
import gc
import io
import json
import select
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest
from django.test import override_settings

from sigguard import Refused, asgi, verify, verify_event, wsgi
from sigguard.adapters.asgi import serve
from sigguard.adapters.guard import Guard
from sigguard.adapters.ports import LoopPorts
from sigguard.client import SigGuardAuth, sign_request
from sigguard.messages.http import Request
from sigguard.pipeline.marks import Mark
from sigguard.testing import Partner, make_environ, make_settings
from tests.support.by_hand import OTHER_PRIVATE
from tests.support.captures import last_saved
from tests.support.commands import explained, sigguard
from tests.support.gate import JSON, NOW, Gate, call_asgi, call_wsgi, partner, raw, scope_of
from tests.support.integrations import KINDS, Site
from tests.support.processes import Process, free_port, wait_until

KIB = 1024
LIMIT = 300 * KIB  # so that the budget holds 25 such bodies, and not 26
GITHUB = Partner("github", "hub", routes=["POST /hook"], clock=lambda: NOW)
ACME = Partner("xpay", "acme")
STRANGER = SigGuardAuth("xpay", "acme", private_key=OTHER_PRIVATE)


@pytest.fixture(scope="module")
def large_event():
    commit = {"id": "0" * 40, "added": ["a.py"], "author": {"name": "A"}}
    event = GITHUB.sign("POST", "/hook", json={"commits": [commit] * 270_000})
    assert 24_000_000 < len(event.body) < 25 * 2**20
    return event


@pytest.mark.parametrize("interface", ["asgi", "wsgi"])
def test_only_githubs_routes_take_more_by_default(interface, large_event):
    gate = Gate(interface, GITHUB, acme := partner("xpay"))
    assert gate(large_event).seen.body == large_event.body
    assert gate(acme.sign("POST", "/pay", content=large_event.body)).outcome == "too_large"
    assert gate(GITHUB.sign("POST", "/hook", content=b" " * (25 * 2**20 + 1))).status == 413
    assert Gate(interface, GITHUB, max_body="10MiB")(large_event).outcome == "too_large"


@pytest.mark.parametrize("kind", KINDS)
def test_each_framework_gets_a_large_github_event(kind, large_event):
    with override_settings(DATA_UPLOAD_MAX_MEMORY_SIZE=None):
        with Site(kind, make_settings(GITHUB)) as site:
            assert site(large_event).status == 200
        assert site.seen[0].body == large_event.body


def test_verify_takes_a_large_github_event(large_event):
    parts = large_event.method, large_event.url, large_event.headers, large_event.body
    with verify_event(*parts, settings=make_settings(GITHUB)) as event:
        assert event.caller.key_id == "hub"
    with pytest.raises(Refused, match="too_large"):
        verify(*parts, settings=make_settings(GITHUB, max_body="10MiB"))


def test_explain_takes_a_large_github_event(large_event, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    secret = json.dumps(GITHUB.key.material.decode())
    entry = f'[[keys]]\nid = "hub"\nscheme = "github"\nroutes = ["POST /hook"]\nsecret = {secret}'
    Path("keys.toml").write_text(entry)
    assert explained(large_event)["verdict"] == "accept"

    # A saved request keeps its limit, for the body that was too large to save with it.
    server = Gate("wsgi", Partner("github", "old", routes=["POST /hook"]), capture_dir="saved")
    assert server(large_event).outcome == "bad_signature"
    Path("body").write_bytes(large_event.body)
    result = sigguard("explain", last_saved(caplog), "--keys=keys.toml", "--body=body", "--json")
    assert json.loads(result.stdout)["verdict"] == "accept"


@pytest.mark.parametrize("interface", ["asgi", "wsgi"])
def test_a_guard_further_in_takes_a_large_github_event(interface, large_event):
    outer, inner = Gate(interface, GITHUB), Gate(interface, GITHUB)
    outer.middleware.app = inner.middleware
    assert outer(large_event).status == 200
    assert inner._seen.body == large_event.body
    assert not inner._seen.caller.repeated


def test_explain_keeps_a_servers_own_limit(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    sender = partner("stripe")
    secret = json.dumps(sender.key.material.decode())
    entry = f'[[keys]]\nid = "p1"\nscheme = "stripe"\nroutes = ["/*"]\nsecret = {secret}'
    Path("keys.toml").write_text(entry)
    event = sender.sign("POST", "/hook", content=b" " * 11 * 2**20)
    server = Gate("wsgi", partner("stripe", "old"), max_body="12MiB", capture_dir="saved")
    assert server(event).outcome == "bad_signature"
    Path("body").write_bytes(event.body)
    result = sigguard("explain", last_saved(caplog), "--keys=keys.toml", "--body=body", "--json")
    assert json.loads(result.stdout)["verdict"] == "accept"


def sized(sender, size=LIMIT):
    """Return a new request each time, so that none is a replay."""
    body = next(NUMBERS).ljust(size)
    return sign_request(getattr(sender, "auth", sender), "POST", "/pay", JSON, body)


NUMBERS = (b"%d" % number for number in range(10**6))


class Upload:
    """An ASGI request that stops before its last byte."""

    def __init__(self, app, request):
        self.body, self._pieces, self._sent = request.body, asyncio.Queue(), []
        self._put(request.body[:-1], more=True)
        self.task = asyncio.create_task(app(scope_of(request), self._pieces.get, self._send))

    @classmethod
    async def many(cls, app, count, sender=STRANGER, size=LIMIT):
        uploads = [cls(app, sized(sender, size)) for _ in range(count)]
        for _ in range(10):
            await asyncio.sleep(0)
        return uploads

    @property
    def status(self):
        return self._sent[0]["status"] if self._sent else None

    async def finish(self):
        self._put(self.body[-1:], more=False)
        await self.task
        return self.status

    def leave(self):
        self._pieces.put_nowait({"type": "http.disconnect"})

    def _put(self, body, more):
        self._pieces.put_nowait({"type": "http.request", "body": body, "more_body": more})

    async def _send(self, message):
        self._sent.append(message)


class App:
    """Keeps each body. It answers once `may_answer` is set."""

    def __init__(self):
        self.bodies, self.may_answer = [], asyncio.Event()
        self.may_answer.set()

    async def __call__(self, scope, receive, send):
        messages = [await receive()]
        while messages[-1]["more_body"]:
            messages.append(await receive())
        self.bodies.append(b"".join(message["body"] for message in messages))
        await self.may_answer.wait()
        await send({"type": "http.response.start", "status": 200, "headers": []})
        await send({"type": "http.response.body", "body": b""})


def guarded(app, **options):
    stores = {"replay_store": options.pop("replay_store", None)}
    return asgi.SigGuardMiddleware(app, make_settings(ACME, max_body=LIMIT, **options), **stores)


async def status_of(app, request):
    return (await call_asgi(app, request))[0]["status"]


def in_a_loop(test):
    def run(caplog):
        asyncio.run(asyncio.wait_for(test(caplog), 30))

    return run


@in_a_loop
async def test_the_oldest_unfinished_body_makes_room(caplog):
    app = guarded(App())
    uploads = await Upload.many(app, 25, ACME)
    assert {each.status for each in uploads} == {None}
    assert await status_of(app, sized(ACME)) == 200
    await uploads[0].task
    assert [each.status for each in uploads] == [503] + [None] * 24
    assert [await each.finish() for each in uploads[1:]] == [200] * 24
    (line,) = caplog.messages
    assert "POST /pay: unavailable" in line
    assert f"over {25 * LIMIT} bytes" in line and "SIGGUARD_MAX_BODY=1MiB" in line


@in_a_loop
async def test_guards_share_the_budget_and_leavers_give_it_back(caplog):
    first, second = guarded(App()), guarded(App())
    for _ in range(2):
        uploads = await Upload.many(first, 20) + await Upload.many(second, 7)
        assert [each.status for each in uploads] == [503] * 2 + [None] * 25
        for each in uploads[:10]:
            each.leave()
        for each in uploads[10:]:
            each.task.cancel()
        await asyncio.wait([each.task for each in uploads])


@in_a_loop
async def test_small_bodies_always_pass(caplog):
    app = guarded(App())
    small = await Upload.many(app, 40, ACME, 256 * KIB)
    large = await Upload.many(app, 30)
    assert [each.status for each in large].count(503) == 5
    assert {await each.finish() for each in small} == {200}


@in_a_loop
async def test_whole_bodies_count_until_they_are_decided(caplog):
    class SlowStore:
        claims, may_answer = 0, asyncio.Event()

        async def claim(self, claim):
            self.claims += 1
            await self.may_answer.wait()
            return True

        async def release(self, claim):
            pass

    app = guarded(App(), replay_store=(store := SlowStore()))
    waiting = [asyncio.create_task(status_of(app, sized(ACME))) for _ in range(25)]
    while store.claims < 25:
        await asyncio.sleep(0.01)
    assert await status_of(app, sized(ACME)) == 503
    waiting.append(asyncio.create_task(status_of(app, sized(ACME, 256 * KIB))))
    await asyncio.sleep(0)
    store.may_answer.set()
    assert set(await asyncio.gather(*waiting)) == {200}


@in_a_loop
async def test_a_verified_body_no_longer_counts_even_at_an_inner_guard(caplog):
    view, inner_may_start, verified = App(), asyncio.Event(), []
    inner = guarded(view)

    async def between(*connection):
        verified.append(1)
        await inner_may_start.wait()
        await inner(*connection)

    outer, running = guarded(between), []
    for count in range(1, 31):
        running.append(asyncio.create_task(status_of(outer, sized(ACME))))
        while len(verified) < count:
            await asyncio.sleep(0.001)
    uploads = await Upload.many(outer, 25)
    inner_may_start.set()
    assert set(await asyncio.gather(*running)) == {200}
    assert {each.status for each in uploads} == {None}


@in_a_loop
async def test_report_mode_gives_the_app_every_byte(caplog):
    uploads = await Upload.many(guarded(view := App(), mode="report"), 27, ACME)
    assert {await each.finish() for each in uploads} == {200}
    assert sorted(view.bodies) == sorted(each.body for each in uploads)
    assert sum("Would refuse POST /pay: unavailable" in line for line in caplog.messages) == 2


@in_a_loop
async def test_a_view_with_other_ways_in_never_gets_a_body_that_was_given_up(caplog):
    settings = make_settings(Partner("rsa2"), max_body=LIMIT, protect=["marked"])
    guard = Guard(LoopPorts, None, settings, None, None, time.time, sees_marks=True)
    app = partial(serve, guard, App(), marks=[Mark(is_optional=True)])
    uploads = [Upload(app, raw("POST", "/pay", JSON, b"{}".ljust(LIMIT))) for _ in range(26)]
    await uploads[0].task
    assert [uploads[0].status, await uploads[1].finish()] == [503, 200]


class Stalling(io.BytesIO):
    """A WSGI input that keeps its last bytes until it is told to go on."""

    def __init__(self, body):
        super().__init__(body)
        self.has_stalled, self.goes_on = threading.Event(), threading.Event()

    def read(self, size):
        left = len(self.getvalue()) - 1 - self.tell()
        if left == 0:
            self.has_stalled.set()
            assert self.goes_on.wait(30)
        return super().read(min(size, max(left, 1)))


@pytest.mark.parametrize(("mode", "first"), [("enforce", 503), ("report", 200)])
def test_threads_share_the_budget(mode, first):
    def echo(environ, start_response):
        start_response("200 OK", [])
        return [environ["wsgi.input"].read(LIMIT)]

    app = wsgi.SigGuardMiddleware(echo, make_settings(ACME, max_body=LIMIT, mode=mode))
    requests = [sized(ACME) for _ in range(26)]
    inputs, replies = [Stalling(each.body) for each in requests], []
    with ThreadPoolExecutor(26) as pool:
        for request, stream in zip(requests, inputs, strict=True):
            replies.append(pool.submit(call_wsgi, app, request, **{"wsgi.input": stream}))
            assert stream.has_stalled.wait(30)
        for stream in inputs:
            stream.goes_on.set()
    assert [each.result()[0] for each in replies] == [first] + [200] * 25
    for request, reply in zip(requests, replies, strict=True):
        assert reply.result()[0] == 503 or reply.result()[2] == request.body


APPS = """
import django.conf, django.core.wsgi, django.http, django.urls, flask
from sigguard.integrations.flask import SigGuard

def for_flask():
    SigGuard(app := flask.Flask("app"))
    app.post("/pay")(lambda: "paid")
    return app

def for_django():
    middleware = ["sigguard.integrations.django.SigGuardMiddleware"]
    django.conf.settings.configure(ROOT_URLCONF="app", MIDDLEWARE=middleware, ALLOWED_HOSTS=["*"])
    return django.core.wsgi.get_wsgi_application()

def for_fastapi():
    import fastapi
    from sigguard.integrations.fastapi import SigGuard
    SigGuard(app := fastapi.FastAPI())
    app.post("/pay")(lambda: "paid")
    return app

urlpatterns = [django.urls.path("pay", lambda request: django.http.HttpResponse("paid"))]
"""
GEVENT = """
from gevent import monkey; monkey.patch_all()
import app, gevent.pywsgi
gevent.pywsgi.WSGIServer(("127.0.0.1", PORT), app.for_flask()).serve_forever()
"""
SERVERS = {
    "uvicorn": ["uvicorn", "--port=PORT", "--factory", "app:for_fastapi"],
    "threads": ["gunicorn", "-b127.0.0.1:PORT", "--threads=40", "app:for_django()"],
    "greenlets": ["gunicorn", "-b127.0.0.1:PORT", "-kgevent", "app:for_flask()"],
    "werkzeug": ["flask", "--app=app:for_flask", "run", "--port=PORT"],
    "gevent": ["python", "-c", GEVENT],
}


@pytest.mark.parametrize("server", SERVERS)
def test_a_sender_that_has_stalled_is_answered_at_once(server, tmp_path):
    (tmp_path / "app.py").write_text(APPS)
    port, limit = free_port(), 1024 * KIB
    command = [word.replace("PORT", str(port)) for word in SERVERS[server]]
    variables = make_environ(ACME) | {"SIGGUARD_MAX_BODY": limit, "SIGGUARD_BODY_TIMEOUT": 120}
    request = sized(STRANGER, limit)
    headers = dict(request.headers) | {"host": "127.0.0.1", "content-length": limit}
    head = "POST /pay HTTP/1.1\r\n" + "".join(f"{k}: {v}\r\n" for k, v in headers.items()) + "\r\n"
    with Process(command, port=port, cwd=tmp_path, **variables) as process, ExitStack() as stack:
        links = []
        for _ in range(32):
            links.append(stack.enter_context(socket.create_connection(("127.0.0.1", port), 30)))
            with suppress(ConnectionError):
                links[-1].sendall(head.encode() + request.body[:-1])
        wait_until(lambda: len(select.select(links, [], [], 0)[0]) >= 5, what="the refusals")
        answered = select.select(links, [], [], 0)[0]
        assert {link.recv(12)[-3:] for link in answered} == {b"503"}
        assert len(answered) <= 7
        with httpx.Client(base_url=process.url, trust_env=False, timeout=30) as client:
            honest = sized(ACME, limit)
            reply = client.post("/pay", headers=honest.headers, content=honest.body)
        assert reply.status_code == 200, process.output


@pytest.mark.parametrize("interface", ["asgi", "wsgi"])
@pytest.mark.parametrize("scheme", ["xpay", "stripe"])
def test_a_body_is_freed_with_its_request_and_needs_no_garbage_collector(interface, scheme):
    sender = partner(scheme)
    gate = Gate(interface, sender)
    request = sender.sign("POST", "/freed", json={"id": "evt_1"})
    gc.collect()
    gc.disable()
    try:
        assert gate(request).outcome == "accept"
        left = [each for each in gc.get_objects() if type(each) is Request]
    finally:
        gc.enable()
    assert "/freed" not in [each.route for each in left]


def test_a_copy_of_a_requests_context_does_not_keep_its_body():
    """uvicorn's keep-alive timer has one for seconds."""
    copies = []

    async def app(scope, receive, send):
        copies.append(contextvars.copy_context())
        await send({"type": "http.response.start", "status": 204})
        await send({"type": "http.response.body"})

    guarded = asgi.SigGuardMiddleware(app, make_settings(ACME))
    sent = asyncio.run(call_asgi(guarded, ACME.sign("POST", "/kept", json={"n": 1})))
    assert (sent[0]["status"], len(copies)) == (204, 1)
    gc.collect()
    assert "/kept" not in [each.route for each in gc.get_objects() if type(each) is Request]


def test_a_body_that_finds_no_memory_is_not_the_senders_fault():
    def read(size):
        raise MemoryError

    request = partner("xpay").sign("POST", "/pay", json={"n": 1})
    reply = Gate("wsgi", partner("xpay"))(request, **{"wsgi.input": SimpleNamespace(read=read)})
    assert (reply.status, reply.outcome) == (503, "unavailable")
