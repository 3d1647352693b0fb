import io
import itertools
import sys
from dataclasses import replace
from wsgiref.validate import validator

import falcon
import pytest

from sigguard import get_caller
from sigguard.testing import Partner, make_settings
from sigguard.wsgi import SigGuardMiddleware
from tests.support.by_hand import has_xpay_signature
from tests.support.gate import Gate, Reply, call_wsgi, environ_of, order, partner

SENDER = Partner("xpay", "p1")
TEXT = [("Content-Type", "text/plain")]
UNTERMINATED = {"wsgi.input_terminated": None}


def guarded(app, **fields):
    return SigGuardMiddleware(app, make_settings(SENDER, **fields))


def reply_of(app, **overrides):
    status, headers, body = call_wsgi(app, order(SENDER), **overrides)
    return Reply(status, {name.lower(): value for name, value in headers}, body, None)


def writes(environ, start_response):
    start_response("200 OK", TEXT)(b"one ")
    return [b"", b"two"]


def starts_late(environ, start_response):
    start_response("200 OK", TEXT)
    yield b"one "
    yield b"two"


def changes_its_mind(environ, start_response):
    start_response("500 Oops", TEXT)(b"discarded")
    try:
        raise ValueError
    except ValueError:
        start_response("200 OK", TEXT, sys.exc_info())
    return [b"one two"]


@pytest.mark.parametrize("app", [writes, starts_late, changes_its_mind])
def test_every_way_to_respond_is_signed(app):
    complete = {"wsgi.version": (1, 0), "wsgi.errors": io.StringIO()}
    complete |= dict.fromkeys(["wsgi.multithread", "wsgi.multiprocess", "wsgi.run_once"], False)
    reply = reply_of(validator(guarded(validator(app))), **complete)
    assert (reply.status, reply.body) == (200, b"one two")
    assert has_xpay_signature(reply)


@pytest.mark.parametrize("app", [writes, starts_late])
@pytest.mark.parametrize("limit", [1, 5])
def test_every_way_to_respond_can_outgrow_the_limit(app, limit):
    reply = reply_of(guarded(app, max_response=limit))
    assert (reply.body, reply.headers["sigguard-unsigned"]) == (b"one two", "too_large")


class Closing:
    def __init__(self, chunks):
        self.chunks, self.closed = chunks, 0

    def __iter__(self):
        return iter(self.chunks)

    def close(self):
        self.closed += 1

    def app(self, content_type="text/plain"):
        return lambda _, start: start("200 OK", [("Content-Type", content_type)]) and self


@pytest.mark.parametrize("content_type", ["text/plain", "text/event-stream"])
def test_an_endless_response_streams_and_is_closed(content_type):
    endless = Closing(itertools.repeat(b"x" * 10))
    result = guarded(endless.app(content_type), max_response=50)(
        environ_of(order(SENDER)), lambda *_: print
    )
    assert all(itertools.islice(result, 20))
    assert endless.closed == 0
    result.close()
    assert endless.closed == 1


def test_head_of_an_endless_response_is_signed():
    endless = Closing(itertools.repeat(b"x"))
    _, headers, body = call_wsgi(guarded(endless.app()), SENDER.sign("HEAD", "/"))
    assert ("X-Pay-Sign" in dict(headers), body, endless.closed) == (True, b"", 1)


def test_retry_failed_releases_a_success_that_never_went_out():
    sender = Partner("xpay", on_repeat="retry_failed")
    failing = Closing(1 // n for n in [0])
    middleware, request = SigGuardMiddleware(failing.app(), make_settings(sender)), order(sender)
    with pytest.raises(ZeroDivisionError):
        call_wsgi(middleware, request)
    assert call_wsgi(middleware, request)[0] == 200


def test_the_iterable_is_closed_when_it_raises():
    failing = Closing(1 // n for n in [0])
    with pytest.raises(ZeroDivisionError):
        reply_of(guarded(failing.app()))
    assert failing.closed == 1


@pytest.mark.parametrize(
    ("signed", "environ", "prefix"),
    [
        ("/a%2Fb", {"RAW_URI": None, "REQUEST_URI": "/a%2Fb?"}, ""),
        ("/a/%E4%B8%AD", {"RAW_URI": None}, ""),
        ("/a/b", {"RAW_URI": "http://testserver/a/b"}, ""),
        ("/api/a%2Fb", {"SCRIPT_NAME": "/api", "PATH_INFO": "/a/b"}, ""),
        ("/api/a%2Fb", {"SCRIPT_NAME": "/api", "PATH_INFO": "/a/b", "RAW_URI": "/a%2Fb"}, ""),
        ("/v2/a/b", {"SCRIPT_NAME": "/api", "PATH_INFO": "/a/b", "RAW_URI": "/api/a/b"}, "/v2"),
    ],
)
def test_the_signed_path_is_recovered(signed, environ, prefix):
    sender = partner("xpay", routes=["/a/*"])
    assert (
        Gate("wsgi", sender, path_prefix=prefix)(order(sender, signed), **environ).outcome
        == "accept"
    )


def test_a_raw_target_that_is_not_the_routed_one_is_not_trusted():
    sender = partner("xpay")
    assert Gate("wsgi", sender)(order(sender), PATH_INFO="/refund").outcome == "bad_signature"


def test_without_a_terminated_input_only_the_declared_length_is_read():
    sender = partner("xpay")
    request = order(sender)
    stream = io.BytesIO(request.body + b"GET /next HTTP/1.1")
    assert (
        Gate("wsgi", sender)(request, **UNTERMINATED | {"wsgi.input": stream}).outcome == "accept"
    )
    assert stream.read() == b"GET /next HTTP/1.1"
    chunked = replace(request, headers=request.headers | {"transfer-encoding": "chunked"})
    assert b"Send Content-Length" in Gate("wsgi", sender)(chunked, **UNTERMINATED).body


@pytest.mark.parametrize(
    ("length", "status"), [("999", 400), ("-1", 400), ("1e1", 400), ("9" * 12, 413)]
)
def test_a_wrong_content_length(length, status):
    assert reply_of(guarded(None), CONTENT_LENGTH=length).status == status


def test_an_input_that_fails_is_a_bad_request():
    class Reset:
        def read(self, size):
            raise ConnectionResetError

    assert reply_of(guarded(None), **{"wsgi.input": Reset()}).status == 400


@pytest.mark.parametrize("chunks", [[], [b""]])
def test_an_empty_chunk_is_passed_on(chunks):
    result = guarded(Closing(chunks).app())(environ_of(order(SENDER)), lambda *_: print)
    assert list(result) == chunks


def test_a_response_that_streams_is_the_apps_own_object():
    response = Closing([b"data: 1\n\n"])
    middleware = guarded(response.app("text/event-stream"))
    assert middleware(environ_of(order(SENDER)), lambda *_: print) is response


def test_middleware_outside_sees_the_route_the_caller_and_accept_encoding():
    def app(environ, start_response):
        environ["route"] = environ.get("HTTP_ACCEPT_ENCODING", "hidden")
        return starts_late(environ, start_response)

    environ = environ_of(order(SENDER, headers={"accept-encoding": "gzip"}))
    guarded(app)(environ, lambda *_: print)
    seen = environ["route"], environ["sigguard.caller"].key_id, environ["HTTP_ACCEPT_ENCODING"]
    assert seen == ("hidden", "p1", "gzip")


def test_a_body_that_middleware_outside_has_consumed(caplog):
    assert reply_of(guarded(None), **{"wsgi.input": io.BytesIO()}).status == 400
    assert "already consumed" in caplog.text


def test_falcon_gets_its_caller():
    class Orders:
        def on_post(self, request, response):
            response.text = get_caller(request).key_id

    app = falcon.App()
    app.add_route("/pay", Orders())
    assert reply_of(guarded(app), **{"wsgi.errors": sys.stderr}).body == b"p1"


def test_a_header_that_a_test_client_gives_as_bytes_does_not_refuse_the_request():
    sender = partner("xpay")
    assert Gate("wsgi", sender)(order(sender), HTTP_X_TRACE=b"abc").outcome == "accept"
