import asyncio
import contextvars
import inspect
import re
from contextlib import nullcontext
from functools import partial
from importlib.metadata import version
from typing import Annotated

import pytest
from fastapi import APIRouter, Body, Depends, FastAPI, HTTPException, Request, Security, WebSocket
from fastapi.middleware.cors import CORSMiddleware
from fastapi.middleware.gzip import GZipMiddleware
from fastapi.openapi.models import OpenAPI
from fastapi.openapi.utils import get_openapi
from fastapi.routing import APIRoute
from fastapi.security import APIKeyHeader
from packaging.version import Version
from pydantic import BaseModel
from sqlalchemy import MetaData
from starlette.responses import PlainTextResponse
from starlette.testclient import TestClient, WebSocketDenialResponse

from sigguard import Caller, ConfigError, find_caller
from sigguard.asgi import SigGuardMiddleware
from sigguard.inbox.sqlalchemy import Inbox
from sigguard.integrations.fastapi import SigGuard, internals, signature_required
from sigguard.testing import Partner, fake_caller, make_settings
from tests.support.by_hand import has_xpay_signature
from tests.support.gate import order, raw, scope_of
from tests.support.integrations import call
from tests.support.versions import need_newer_fastapi

ACME, OTHER, YO = Partner("xpay", "acme"), Partner("xpay", "other"), Partner("yo", "yo")
FOR_ACME = signature_required(key_ids=["acme"])


def guarded(app=None, *, partners=(ACME, OTHER, YO), **fields):
    app = app or FastAPI()
    SigGuard(app, make_settings(*partners, **{"protect": "marked"} | fields))
    return app


def who(request: Request):
    caller = find_caller(request)
    return PlainTextResponse(caller.key_id if caller else "nobody")


async def who_async(request: Request):
    return who(request)


async def bare_app(scope, receive, send):
    await who(Request(scope))(scope, receive, send)


def hidden(app):
    apps = [app]
    return lambda *arguments: apps[0](*arguments)


def outcomes(app, path):
    """What an unsigned request, another partner's and acme's get."""
    requests = raw("POST", path), order(OTHER, path), order(ACME, path)
    return [reply.reason or reply.body.decode() for reply in (call(app, r) for r in requests)]


ONLY_ACME = ["missing_signature", "forbidden", "acme"]


def nested(caller: Annotated[Caller, Depends(FOR_ACME)]):
    return caller


def add_marked_routes(router):
    """Add an operation for each way to write a mark, and return their paths."""

    def default(request: Request, caller: Caller = Depends(FOR_ACME)):  # noqa: B008
        return who(request)

    async def annotated(request: Request, caller: Annotated[Caller, Depends(FOR_ACME)]):
        return who(request)

    def default_without_depends(request: Request, caller: Caller = FOR_ACME):
        return who(request)

    def annotated_without_depends(request: Request, caller: Annotated[Caller, FOR_ACME]):
        return who(request)

    views = [default, annotated, default_without_depends, annotated_without_depends]
    for view in views:
        router.post(f"/{view.__name__}/{{n:int}}")(view)
    lists = [Depends(FOR_ACME), FOR_ACME, Security(FOR_ACME), Depends(nested)]
    for number, each in enumerate(lists):
        router.post(f"/listed{number}/{{n}}", dependencies=[each])(who_async)
    return [f"/{v.__name__}/7" for v in views] + [f"/listed{n}/7" for n in range(len(lists))]


def add_unmarked_routes(router):
    router.post("/operation")(who)
    router.add_route("/plain", who, methods=["POST"])
    router.mount("/bare", bare_app)
    sub = FastAPI()
    sub.post("/operation")(who)
    router.mount("/sub", sub)
    return ["/operation", "/plain", "/bare/x", "/sub/operation"]


def generated_app(app):
    """Return the paths that are marked, and those that are not."""
    marked, unmarked = add_marked_routes(app), add_unmarked_routes(app)

    def inside(front, paths):
        return [front + path for path in paths]

    outer, inner, sub, wrapped = APIRouter(), APIRouter(prefix="/in"), FastAPI(), FastAPI()
    marked += inside("/out/in", add_marked_routes(inner))
    outer.include_router(inner)
    app.include_router(outer, prefix="/out")
    marked += inside("/t/1", add_marked_routes(sub))
    unmarked += inside("/t/1", add_unmarked_routes(sub))
    app.mount("/t/{tenant}", sub)
    marked += inside("/wrapped", add_marked_routes(wrapped))
    app.mount("/wrapped", GZipMiddleware(wrapped))

    own, twice, whole = (
        APIRouter(dependencies=[FOR_ACME]),
        APIRouter(),
        FastAPI(dependencies=[FOR_ACME]),
    )
    marked += inside("/own", add_unmarked_routes(own))
    app.include_router(own, prefix="/own")
    paths = add_unmarked_routes(twice)
    app.include_router(twice, prefix="/first")
    app.include_router(twice, prefix="/second", dependencies=[Depends(nested)])
    marked += inside("/second", paths) + inside("/whole", add_unmarked_routes(whole))
    app.mount("/whole", whole)
    return marked, unmarked + inside("/first", paths)


@pytest.mark.parametrize("fields", [{}, {"protect": (), "exempt": "/*"}])
def test_every_route_of_a_generated_app(fields):
    need_newer_fastapi("router's mark on a plain route")
    app = guarded(**fields)
    marked, unmarked = generated_app(app)
    assert {path: outcomes(app, path) for path in marked} == dict.fromkeys(marked, ONLY_ACME)
    assert {p: outcomes(app, p) for p in unmarked} == {p: ["nobody"] * 3 for p in unmarked}


def test_with_no_guard_a_marked_operation_never_runs(caplog):
    app = FastAPI()
    for path in add_marked_routes(app):
        assert outcomes(app, path) == ["unavailable"] * 3
    assert "SigGuard(app)" in caplog.text


def test_behind_the_plain_middleware_a_mark_still_checks_its_caller():
    app = FastAPI()
    app.add_middleware(SigGuardMiddleware, settings=make_settings(ACME, OTHER, exempt="/open"))
    for path in ("/pay", "/open"):
        app.post(path, dependencies=[FOR_ACME])(who)
    assert outcomes(app, "/pay") == ONLY_ACME
    assert outcomes(app, "/open") == ["missing_signature"] * 3


def test_without_its_parentheses():
    app = guarded()

    @app.post("/depends")
    def one(caller: Annotated[Caller, Depends(signature_required)]):
        return PlainTextResponse(caller.key_id)

    @app.post("/default")
    def two(caller=signature_required):
        return PlainTextResponse(caller.key_id)

    app.post("/listed", dependencies=[signature_required])(who)
    for path in ("/depends", "/default", "/listed"):
        assert outcomes(app, path) == ["missing_signature", "other", "acme"]
    assert "parameters" not in app.openapi()["paths"]["/depends"]["post"]


@pytest.mark.parametrize("decorator", [signature_required, FOR_ACME])
def test_as_a_decorator_it_raises(decorator):
    with pytest.raises(TypeError):
        decorator(who)


def test_the_dependency_needs_no_thread():
    assert inspect.iscoroutinefunction(FOR_ACME.__call__)


def test_the_request_is_verified_before_its_body_is_parsed():
    app = guarded()
    app.post("/pay", dependencies=[FOR_ACME])(lambda order=Body(): order)  # noqa: B008
    broken = raw("POST", "/pay", {"content-type": "application/json"}, b"{")
    assert call(app, broken).reason == "missing_signature"


def test_an_earlier_route_takes_the_request():
    app = guarded()
    app.post("/orders/new")(who)
    app.post("/orders/{id}", dependencies=[FOR_ACME])(who)
    assert (outcomes(app, "/orders/new")[0], outcomes(app, "/orders/1")) == ("nobody", ONLY_ACME)


def test_a_route_that_is_added_late():
    need_newer_fastapi("routes that are added to an included router")
    app, router = guarded(check_routes=False), APIRouter(dependencies=[FOR_ACME])
    app.include_router(router)
    assert call(app, raw("POST", "/late/x")).status == 404
    router.add_route("/late/x", who, methods=["POST"])
    assert outcomes(app, "/late/x") == ONLY_ACME


@pytest.mark.filterwarnings("ignore:The `root_path` parameter")
def test_a_root_path_and_a_host():
    app, sub = guarded(FastAPI(root_path="/api")), FastAPI()
    sub.post("/pay", dependencies=[FOR_ACME])(who)
    app.host("testserver", sub)
    assert call(app, order(ACME, "/api/pay")).body == b"acme"


class Wrapper:
    def __init__(self, app):
        self._app = app

    async def __call__(self, *arguments):
        await self._app(*arguments)


def closure(app):
    return lambda *arguments: app(*arguments)


@pytest.mark.parametrize("wrap", [Wrapper, closure, partial])
def test_marks_are_found_behind_the_usual_wrappers(wrap):
    need_newer_fastapi("router's mark on a plain route")
    app, sub = guarded(), FastAPI(dependencies=[FOR_ACME])
    paths = add_unmarked_routes(sub)
    sub.mount("/again", wrap(sub))
    app.mount("/m", wrap(sub))
    assert [outcomes(app, f"/m{path}") for path in paths] == [ONLY_ACME] * len(paths)


@pytest.mark.filterwarnings("ignore:The `root_path` parameter")
@pytest.mark.parametrize("wrap", [Wrapper, closure, partial])
@pytest.mark.parametrize("way", ["plain", "plain, mounted", "integration, mounted"])
def test_a_root_path_further_in_is_no_way_around_protect(way, wrap):
    sub, outer = FastAPI(root_path="/api"), FastAPI()
    sub.post("/pay")(who)
    if way.startswith("plain"):
        inner = outer if "mounted" in way else wrap(sub)
        app = SigGuardMiddleware(inner, make_settings(ACME, protect="/pay"))
    else:
        app = guarded(outer, protect="/pay")
    outer.mount("/", wrap(sub))
    assert [call(app, r).status for r in (raw("POST", "/api/pay"), order(ACME, "/api/pay"))] == [
        401,
        200,
    ]


def test_a_mark_that_is_hidden_refuses_and_says_why(caplog):
    def hiding(app):
        sub = FastAPI()
        sub.post("/pay", dependencies=[FOR_ACME])(who)
        app.mount("/sub", hidden(sub))
        return app

    app = hiding(guarded(check_routes=False))
    assert outcomes(app, "/sub/pay") == ["missing_signature"] * 3
    assert call(app, raw("POST", "/sub/pay")).json()["reason"] == "missing_signature"
    assert "SIGGUARD_PROTECT" in caplog.text
    assert outcomes(hiding(guarded(protect="/sub/*")), "/sub/pay") == ONLY_ACME


def test_an_override_neither_removes_a_mark_nor_adds_one_that_passes():
    def plain(): ...

    app = guarded()
    app.post("/marked", dependencies=[FOR_ACME])(who)
    app.post("/plain", dependencies=[Depends(plain)])(who)
    app.dependency_overrides = {signature_required(key_ids="acme"): fake_caller, plain: FOR_ACME}
    app.dependency_overrides[FOR_ACME] = lambda: fake_caller()
    assert outcomes(app, "/marked") == ONLY_ACME
    assert outcomes(app, "/plain") == ["missing_signature"] * 3


def test_with_no_guard_an_override_stands_in():
    app = FastAPI()
    app.post("/pay")(lambda caller=FOR_ACME: caller.key_id)
    app.dependency_overrides[signature_required(key_ids=["acme"])] = lambda: fake_caller("fake")
    assert call(app, raw("POST", "/pay")).json() == "fake"


@pytest.mark.parametrize("outer", ["marked", ()])
def test_a_second_guard_on_a_sub_app_verifies_nothing_twice(outer):
    decisions = []
    app = guarded(protect=outer, on_decision=decisions.append)
    sub = guarded(partners=[ACME, OTHER], protect=(), on_decision=decisions.append)
    sub.post("/pay", dependencies=[FOR_ACME])(who)
    sub.post("/any")(who)
    app.mount("/sub", sub)
    assert has_xpay_signature(call(app, order(ACME, "/sub/pay")), "acme")
    assert [each.reason for each in decisions] == [None]
    assert outcomes(app, "/sub/pay") == ONLY_ACME
    assert call(app, order(YO, "/sub/any")).reason in ("forbidden", "missing_signature")


def test_the_same_scope_twice_is_a_replay():
    app, request, reasons = guarded(), ACME.sign("GET", "/pay"), []
    app.get("/pay", dependencies=[FOR_ACME])(who)

    async def receive():
        return {"type": "http.request"}

    async def send(message):
        if "headers" in message:
            reasons.append(dict(message["headers"]).get(b"sigguard-reason"))

    scope = scope_of(request)
    for _ in range(2):
        asyncio.run(app(scope, receive, send))
    assert reasons == [None, b"replayed"]


@pytest.mark.parametrize("is_hidden", [False, True])
def test_a_websocket(is_hidden):
    app, sub, router = (
        guarded(protect="/sub/feed" if is_hidden else "marked"),
        FastAPI(),
        APIRouter(),
    )

    @router.websocket("/feed")
    async def feed(socket: WebSocket, caller: Annotated[Caller, Depends(FOR_ACME)]):
        await socket.accept()
        await socket.send_text(caller.key_id)
        await socket.close()

    def connect(headers):
        try:
            with TestClient(app).websocket_connect("/sub/feed", headers=dict(headers)) as socket:
                return socket.receive_text()
        except WebSocketDenialResponse as denial:
            return denial.headers["sigguard-reason"]

    sub.include_router(router)
    app.mount("/sub", hidden(sub) if is_hidden else sub)
    signed = [each.sign("GET", "/sub/feed").headers for each in (OTHER, ACME)]
    assert list(map(connect, [{}, *signed])) == ONLY_ACME


@pytest.mark.parametrize("is_cors_first", [False, True])
def test_a_refusal_has_cors_headers_in_either_order(is_cors_first):
    app = FastAPI()
    steps = [
        lambda: guarded(app, protect=()),
        lambda: app.add_middleware(CORSMiddleware, ["*"], ["*"]),
    ]
    for step in reversed(steps) if is_cors_first else steps:
        step()
    origin = {"origin": "https://shop.test"}
    refusal = call(app, raw("POST", "/pay", origin))
    assert (refusal.status, refusal.headers["access-control-allow-origin"]) == (401, "*")
    preflight = raw("OPTIONS", "/pay", origin | {"access-control-request-method": "POST"})
    assert call(app, preflight).status == 200


def test_other_requests_are_matched_against_no_route_by_us():
    matched = []

    class Counting(APIRoute):
        def matches(self, scope):
            matched.append(self.path)
            return super().matches(scope)

    app = guarded(FastAPI(openapi_url=None))
    app.router.route_class = Counting
    for number in range(50):
        app.post(f"/r{number}/{{id}}", dependencies=[FOR_ACME] if number % 2 else [])(who)
    assert call(app, raw("POST", "/r0/1")).status == 200
    assert matched == ["/r0/{id}"]


def test_a_route_whose_pattern_was_replaced():
    need_newer_fastapi("router's mark on a plain route")
    app, router = guarded(), APIRouter(dependencies=[FOR_ACME])
    router.add_route("/pay", who, methods=["POST"])
    router.routes[0].path_regex = re.compile("^/pay$", re.IGNORECASE)
    app.mount("/r", router)
    assert outcomes(app, "/r/PAY") == ONLY_ACME


def test_an_unmarked_upload_streams():
    app, events = guarded(), []
    app.post("/pay", dependencies=[FOR_ACME])(who)

    @app.post("/upload")
    async def upload(request: Request):
        events.extend([chunk async for chunk in request.stream()])

    call(app, raw("POST", "/upload", {}, b"x" * 21))
    assert events[:3] == [b"x" * 7] * 3


@pytest.mark.parametrize(("reads", "reason"), [("body", None), ("stream", "malformed")])
def test_middleware_that_reads_the_body_first(reads, reason, caplog):
    app = guarded(protect=())
    app.post("/pay")(who)

    @app.middleware("http")
    async def reader(request, call_next):
        _ = await request.body() if reads == "body" else [c async for c in request.stream()]
        return await call_next(request)

    assert call(app, order(ACME)).reason == reason
    assert ("already consumed" in caplog.text) == bool(reason)


def test_the_apps_own_size_limit_still_answers(caplog):
    need_newer_fastapi("max_body_size")
    app = guarded(FastAPI(max_body_size=5), protect=())
    app.post("/pay")(who)
    chunked = ACME.sign("POST", "/pay", content=b"x" * 50)
    chunked.headers["transfer-encoding"] = "chunked"
    assert [call(app, each).status for each in (order(ACME), chunked)] == [413, 413]
    assert "unavailable" not in caplog.text


def test_entries_that_match_no_route_are_reported_at_start(caplog):
    app = guarded(
        protect="marked, /t/9/operation, /oders/*, GET /operation", exempt="/docs, /helth"
    )
    generated_app(app)
    with pytest.raises(ConfigError) as caught, TestClient(app):
        pass
    texts = str(caught.value), caplog.text
    reported = [re.findall(r'"(.*)" matches no route', each) for each in texts]
    assert reported == [["/oders/*", "GET /operation"], ["/helth"]]


def test_the_docs_open_when_they_are_exempt():
    app = guarded(FastAPI(dependencies=[FOR_ACME]), protect=(), exempt="/docs, /openapi.json")
    statuses = [call(app, raw("GET", p)).status for p in ("/docs", "/openapi.json", "/redoc")]
    assert statuses == [200, 200, 401]


def test_openapi_has_the_security_schemes_and_refusals():
    app, sub = guarded(protect="marked, /listed/*"), FastAPI()
    app.get("/open")(who)
    app.get("/listed/{n:int}", responses={401: {"description": "Mine"}})(who)
    token = Depends(APIKeyHeader(name="token"))
    app.post("/pay", dependencies=[token, signature_required(schemes="xpay")])(who)
    sub.post("/pay", dependencies=[FOR_ACME])(who)
    app.mount("/sub", sub)
    document = app.openapi()
    OpenAPI(**document)
    operations = {path: next(iter(each.values())) for path, each in document["paths"].items()}
    assert ("security" in operations["/open"], list(operations["/open"]["responses"])) == (
        False,
        ["200"],
    )
    assert operations["/pay"]["security"] == [{"APIKeyHeader": [], "sigguard-xpay": []}]
    assert {*operations["/pay"]["responses"]} >= {"400", "401", "403", "413", "503"}
    listed = operations["/listed/{n}"]
    assert sorted(map(list, listed["security"])) == [["sigguard-xpay"], ["sigguard-yo"]]
    assert listed["responses"]["401"]["description"] == "Mine"
    assert document["components"]["securitySchemes"]["sigguard-xpay"]["in"] == "header"
    assert call(app, raw("GET", "/openapi.json")).json() == document == app.openapi()
    assert "security" in call(app, raw("GET", "/sub/openapi.json")).json()["paths"]["/pay"]["post"]


def test_an_openapi_method_of_the_apps_own():
    app = guarded()
    app.post("/pay", dependencies=[FOR_ACME])(who)
    app.openapi = lambda: get_openapi(title="Mine", version="1", routes=app.routes)
    assert "security" in call(app, raw("GET", "/openapi.json")).json()["paths"]["/pay"]["post"]


def test_it_does_not_start_if_fastapis_private_names_change(monkeypatch):
    need_newer_fastapi("included routers")
    app, router = guarded(), APIRouter()
    router.post("/pay")(who)
    app.include_router(router)
    monkeypatch.setattr(internals, "_declared", lambda route, *_: iter([(route, [])]))
    with pytest.raises(ConfigError, match="included routers"), TestClient(app):
        pass


@pytest.mark.parametrize(
    ("fields", "stops"),
    [
        ({"protect": "marked"}, True),
        ({"protect": ()}, True),
        ({"protect": "marked, /plain"}, False),
        ({"protect": "/*"}, False),
        ({"exempt": "POST /plain"}, False),
        ({"check_routes": False}, False),
    ],
)
def test_a_fastapi_that_forgets_its_routers(fields, stops, monkeypatch):
    monkeypatch.setattr(internals, "KEEPS_ROUTERS", False)
    app = guarded(**fields)
    app.post("/pay", dependencies=[FOR_ACME])(who)
    app.add_route("/plain", who, methods=["POST"])
    if stops:
        with pytest.raises(ConfigError, match=r"mark on to /plain\. "), TestClient(app):
            pass
    else:
        assert outcomes(app, "/pay") == ONLY_ACME


def test_mistakes_raise_at_once():
    with pytest.raises(ConfigError, match="no keys"):
        SigGuard(FastAPI())
    with pytest.raises(ConfigError, match="already has"):
        guarded(guarded())
    with pytest.raises(ConfigError, match="FastAPI app itself"):
        SigGuard(APIRouter())
    with pytest.raises(ConfigError, match="key_ids"):
        signature_required(key_ids=[2021])
    started = FastAPI()
    call(started, raw("GET", "/"))
    with pytest.raises(ConfigError, match="already started"):
        guarded(started)


def test_the_log_names_a_redirect_for_a_slash(caplog):
    app = guarded(protect=())
    app.post("/pay/", dependencies=[FOR_ACME])(who)
    assert ACME.send(TestClient(app), "POST", "/pay").headers["sigguard-reason"] == "bad_signature"
    assert caplog.text.count("POST /pay is redirected to /pay/") == 1


@pytest.mark.skipif(Version(version("fastapi")) >= Version("0.121"), reason="it has the inbox")
def test_an_inbox_names_the_fastapi_that_it_needs():
    with pytest.raises(ConfigError, match=r"FastAPI 0\.121"):
        signature_required(inbox=Inbox(MetaData(), lambda: None))


def test_parameters_from_the_query_and_the_body():
    class Order(BaseModel):
        amount: int

    app = guarded()

    @app.post("/pay", dependencies=[FOR_ACME])
    def pay(body: Order, shop: int = 0):
        return body.amount + shop

    assert call(app, ACME.sign("POST", "/pay?shop=2", json={"amount": 5})).body == b"7"


@pytest.mark.parametrize(
    ("sender", "mode", "runs"),
    [(ACME, "enforce", True), (OTHER, "enforce", False), (OTHER, "report", True)],
)
def test_a_mark_that_is_made_after_its_request_has_ended(sender, mode, runs):
    app, contexts = guarded(protect="/*", mode=mode), []

    @app.post("/pay")
    async def pay():
        contexts.append(contextvars.copy_context())

    assert call(app, order(sender)).status == 200
    with nullcontext() if runs else pytest.raises(HTTPException, match="forbidden"):
        contexts[0].run(signature_required, key_ids=["acme"])


def test_a_late_mark_does_not_take_an_outer_guards_caller():
    inner, outer, contexts = guarded(partners=[YO], protect="/other"), guarded(protect="/*"), []
    inner.post("/other")(who)
    outer.mount("/in", inner)

    @inner.post("/pay")
    async def pay():
        contexts.append(contextvars.copy_context())

    assert call(outer, order(ACME, "/in/pay")).status == 200
    with pytest.raises(HTTPException, match="missing_signature"):
        contexts[0].run(signature_required)
