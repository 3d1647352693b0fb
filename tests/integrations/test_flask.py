import re
from functools import wraps
from itertools import permutations

import pytest
from flask import (
    Blueprint,
    Flask,
    Response,
    current_app,
    g,
    request,
    request_started,
    session,
    stream_with_context,
)
from flask.views import MethodView, View
from werkzeug.middleware.proxy_fix import ProxyFix

from sigguard import ConfigError, find_caller, get_caller
from sigguard.integrations.flask import SigGuard, signature_required
from sigguard.messages.http import Response as OurResponse
from sigguard.testing import Partner, fake_caller, make_environ, make_settings
from sigguard.wsgi import SigGuardMiddleware
from tests.support.by_hand import has_xpay_signature
from tests.support.gate import order, raw
from tests.support.integrations import call

ACME, OTHER, YOP = Partner("xpay", "acme"), Partner("xpay", "other"), Partner("yop", "yop")
FOR_ACME = signature_required(key_ids=["acme"])
ONLY_ACME = ["missing_signature", "forbidden", "acme"]


def guarded(app=None, **fields):
    app = app or Flask(__name__)
    SigGuard(app, make_settings(ACME, OTHER, YOP, **{"protect": "marked"} | fields))
    return app


def who(*_):
    caller = find_caller(request)
    return caller.key_id if caller else "nobody"


def outcomes(app, path, method="POST"):
    """What an unsigned request, another partner's and acme's get."""
    requests = raw(method, path), OTHER.sign(method, path), ACME.sign(method, path)
    return [reply.reason or reply.body.decode() for reply in (call(app, r) for r in requests)]


def polite(view):
    return wraps(view)(lambda **values: current_app.ensure_sync(view)(**values))


def careless(view):
    return lambda **values: current_app.ensure_sync(view)(**values)


def add_marked_routes(target):
    """Add a view for each order of decorators and each kind of class, and return their paths."""
    paths = []

    def route(view):
        paths.append(f"/v{len(paths)}")
        target.add_url_rule(paths[-1], paths[-1], view, methods=["POST"])
        return view

    for decorators in permutations([route, FOR_ACME, polite, careless]):

        def plain():
            return who()

        async def coroutine():
            return who()

        for view in (plain, coroutine):
            for decorator in decorators:
                view = decorator(view)

    @FOR_ACME
    class Whole(MethodView):
        def post(self):
            return who()

    class Listed(MethodView):
        decorators = (FOR_ACME, careless)
        post = who

    class OneMethod(MethodView):
        post = FOR_ACME(lambda self: who())

    class Dispatching(View):
        dispatch_request = FOR_ACME(lambda self: who())

    class Replacing(Whole):
        dispatch_request = who

    for cls in (Whole, Listed, OneMethod, Dispatching, Replacing):
        route(cls.as_view("name"))
    return paths


@pytest.mark.parametrize("fields", [{}, {"protect": (), "exempt": "/*"}])
def test_every_route_of_a_generated_app(fields):
    app, outer, inner = (
        guarded(**fields),
        Blueprint("outer", __name__),
        Blueprint("inner", __name__),
    )
    paths = add_marked_routes(app) + [f"/a/b{path}" for path in add_marked_routes(inner)]
    outer.register_blueprint(inner, url_prefix="/b")
    app.register_blueprint(outer, url_prefix="/a")
    app.post("/open")(who)
    assert {path: outcomes(app, path) for path in paths} == dict.fromkeys(paths, ONLY_ACME)
    assert outcomes(app, "/open") == ["nobody"] * 3


def test_with_no_guard_a_marked_view_never_runs(caplog):
    app = Flask(__name__)
    app.post("/below", endpoint="below")(signature_required(lambda: who()))
    FOR_ACME(app.post("/above", endpoint="above")(lambda: who()))
    assert outcomes(app, "/below") == ["unavailable"] * 3
    assert outcomes(app, "/above") == ["unavailable"] * 3
    assert "SigGuard(app)" in caplog.text
    faked = app.test_client().post("/below", environ_base={"sigguard.caller": fake_caller("f")})
    assert faked.text == "f"


def test_one_function_under_two_marks():
    def view():
        return who()

    app = guarded()
    for name in ("acme", "other"):
        app.post(f"/{name}", endpoint=name)(signature_required(key_ids=name)(view))
    assert outcomes(app, "/acme") == ONLY_ACME
    assert outcomes(app, "/other") == ["missing_signature", "other", "forbidden"]


def test_head_falls_back_to_a_marked_get_and_other_methods_stay_open():
    class Orders(MethodView):
        get = FOR_ACME(lambda self: who())
        post = who

    app = guarded()
    app.add_url_rule("/orders", view_func=Orders.as_view("orders"))
    assert outcomes(app, "/orders", "HEAD") == ["missing_signature", "forbidden", ""]
    assert outcomes(app, "/orders") == ["nobody"] * 3
    assert call(app, raw("OPTIONS", "/orders")).status == 200


def test_a_mark_that_is_hidden_refuses_and_says_why(caplog):
    app, views = guarded(check_routes=False), [FOR_ACME(lambda: who())]
    app.post("/pay")(lambda: views[0]())
    assert outcomes(app, "/pay") == ["missing_signature"] * 3
    assert "SIGGUARD_PROTECT" in caplog.text


def test_misuses_raise():
    with pytest.raises(ConfigError, match="keywords only"):
        signature_required("xpay")
    with pytest.raises(ConfigError, match="no view class"):
        signature_required(dict)
    with pytest.raises(ConfigError, match="already has"):
        guarded(guarded())


def test_a_factory_configures_each_app_over_the_environment(monkeypatch):
    for name, value in (make_environ(ACME) | {"SIGGUARD_EXEMPT": "/pay"}).items():
        monkeypatch.setenv(name, value)

    class Keys:
        def get(self, scheme, key_id):
            return current_app.config["KEYS"]

    def create_app(**config):
        app = Flask(__name__)
        app.config.update(config)
        extension.init_app(app)
        app.post("/pay")(who)
        return app

    extension = SigGuard()
    first = create_app()
    second = create_app(
        KEYS=[OTHER.key],
        SIGGUARD_KEY_STORE=Keys(),
        SIGGUARD_EXEMPT=["/health"],
        SIGGUARD_MAX_BODY=1000,
        SIGGUARD_ON_REFUSAL=lambda decision, _: OurResponse(418, [], b""),
    )
    assert outcomes(first, "/pay") == ["nobody"] * 3
    assert outcomes(second, "/pay") == ["missing_signature", "other", "unknown_key"]
    assert call(second, raw("POST", "/pay")).status == 418


def test_config_that_is_set_too_late_stops_the_app():
    app = guarded()
    app.post("/pay")(who)
    app.config.update(SIGGUARD_PROTECT="/pay", TESTING=True)
    with pytest.raises(ConfigError, match="SIGGUARD_PROTECT was set after"):
        call(app, raw("POST", "/pay"))


def test_the_apps_hooks_run_after_the_check_and_before_the_signature():
    app, seen = Flask(__name__), []
    app.secret_key = "s"

    @app.before_request
    def before():
        g.name = session["name"] = get_caller(request).key_id
        seen.append(request.json)

    @app.after_request
    def needs_before(response):
        response.data += g.name.encode()
        return response

    @app.after_request
    def cors(response):
        response.access_control_allow_origin = "*"
        return response

    guarded(app, protect=()).post("/pay")(who)
    refusal, reply = call(app, raw("POST", "/pay")), call(app, order(ACME))
    assert (refusal.status, refusal.headers["access-control-allow-origin"]) == (401, "*")
    assert (reply.body, seen) == (b"acmeacme", [{"amount": "10.00"}])
    assert has_xpay_signature(reply, "acme") and "set-cookie" in reply.headers


@pytest.mark.parametrize("is_fix_first", [False, True])
def test_proxy_fix_is_outside_in_either_order(is_fix_first):
    app = Flask(__name__) if is_fix_first else guarded()
    app.wsgi_app = ProxyFix(app.wsgi_app, x_prefix=1)
    (guarded(app) if is_fix_first else app).post("/pay")(FOR_ACME(lambda: who()))
    signed = order(ACME, "/api/pay", headers={"x-forwarded-prefix": "/api"})
    assert call(app, signed, PATH_INFO="/pay", RAW_URI="/pay").body == b"acme"


def test_behind_the_plain_middleware_a_request_is_verified_once():
    app, settings = Flask(__name__), make_settings(ACME, OTHER)
    SigGuard(app, settings)
    app.wsgi_app = SigGuardMiddleware(app.wsgi_app, settings)
    app.post("/pay")(FOR_ACME(lambda: who()))
    assert outcomes(app, "/pay") == ONLY_ACME


@pytest.mark.parametrize(("keeps", "reason"), [(True, None), (False, "malformed")])
def test_a_signal_receiver_that_reads_the_request_first(keeps, reason, caplog):
    def read(*_, **__):
        return request.args, request.get_data(cache=keeps), request.form

    app = guarded(protect=())
    app.post("/pay")(lambda: request.values.to_dict())
    with request_started.connected_to(read, app):
        reply = call(app, YOP.sign("POST", "/pay", data={"note": "a b%"}))
    assert (reply.reason, "already consumed" in caplog.text) == (reason, not keeps)
    assert reason or reply.json() == {"note": "a b%"}


def test_a_form_that_was_parsed_before_is_not_taken_for_the_verified_one():
    def read(*_, **__):
        return request.form

    app, label = guarded(protect=()), {"content-type": "application/x-www-form-urlencoded"}
    app.post("/pay")(lambda: request.form.to_dict())
    empty = ACME.sign("POST", "/pay", headers=label)
    filled = raw("POST", "/pay", empty.headers | {"transfer-encoding": "chunked"}, b"amount=9")
    with request_started.connected_to(read, app):
        assert call(app, filled).json() == {}


@pytest.mark.parametrize("limit", [3, 99])
def test_a_stream_with_its_context_and_teardown(limit):
    app, events = guarded(protect=(), max_response=limit), []
    app.teardown_request(lambda error: events.append("teardown"))

    @app.get("/")
    def stream():
        response = Response(stream_with_context(who() for _ in range(3)))
        response.call_on_close(lambda: events.append("closed"))
        return response

    assert call(app, ACME.sign("GET", "/")).body == b"acme" * 3
    assert (events.count("closed"), "teardown" in events, bool(request)) == (1, True, False)


def test_a_websocket_route():
    app, own = guarded(), Response("acme")
    app.route("/feed", websocket=True)(FOR_ACME(lambda: own))
    upgrade = {"connection": "upgrade", "upgrade": "websocket"}
    assert call(app, raw("GET", "/feed", upgrade)).reason == "missing_signature"
    reply = call(app, ACME.sign("GET", "/feed", headers=upgrade))
    assert (reply.body, "x-pay-sign" in reply.headers) == (b"acme", False)


def test_a_shared_response_keeps_no_signature():
    app, shared = guarded(protect=()), Response("ok")
    app.post("/pay")(lambda: shared)
    assert has_xpay_signature(call(app, order(ACME)), "acme")
    assert "x-pay-sign" not in shared.headers


class Relayed(Response):
    def __call__(self, environ, start_response):
        start_response("201 Created", [])
        return [b"ok"]


@pytest.mark.parametrize("shared", [Response("ok", 201), Relayed()])
def test_a_response_that_is_not_held_is_made_private_and_stays_as_it_was(shared):
    app, before = guarded(protect=(), signing_key=None), list(shared.headers)
    app.post("/pay")(lambda: shared)
    reply = call(app, order(ACME))
    assert (reply.status, reply.headers["cache-control"], reply.body) == (201, "private", b"ok")
    assert list(shared.headers) == before


def test_an_exception_that_propagates_frees_the_event():
    stripe, app, results = Partner("stripe"), Flask(__name__), [lambda: "ok", lambda: 1 / 0]
    app.testing = True
    SigGuard(app, make_settings(stripe))
    app.post("/hook")(lambda: results.pop()())
    event = stripe.sign("POST", "/hook", json={"id": "e"})
    with pytest.raises(ZeroDivisionError):
        call(app, event)
    assert call(app, event).body == b"ok"


def test_the_routes_command(caplog):
    app = guarded(protect="marked, /orders/7, /files/*, /oders", exempt="/files/public")
    rules = ["/orders/<int:id>", "/files/<path:name>", "/files/public", "/health"]
    for rule in rules:
        app.get(rule, endpoint=rule)(who)
    mark = signature_required(key_ids=["b", "a"], schemes=["xpay", "ypo"])
    app.route("/pay", methods=["POST", "PUT"])(mark(lambda: ""))
    result = app.test_cli_runner().invoke(args=["sigguard", "routes"])
    assert [re.split("  +", line) for line in result.stdout.splitlines()] == [
        ["Route", "Methods", "Guarded", "For"],
        ["/files/<path:name>", "GET", "yes", "any key"],
        ["/files/public", "GET", "no", "anyone"],
        ["/health", "GET", "no", "anyone"],
        ["/orders/<int:id>", "GET", "partly", "any key"],
        ["/pay", "POST,PUT", "yes", "a, b under xpay or ypo"],
        ["/static/<path:filename>", "GET", "no", "anyone"],
    ]
    assert (result.exit_code, call(app, raw("GET", "/health")).status) == (1, 500)
    for text in (result.stderr, caplog.text):
        assert {*re.findall(r'"(.*)"(?: matches no route|, which)', text)} == {"/oders", "ypo"}


def test_the_log_names_a_redirect_for_a_slash(caplog):
    app = guarded(protect=())
    app.post("/pay/")(FOR_ACME(lambda: who()))
    assert call(app, order(ACME)).status == 308
    assert caplog.text.count("POST /pay is redirected to /pay/") == 1
