"""Apps that receive callbacks, for real servers.

A view only adds to its session. FastAPI's middleware or Flask's tear-down commits that to the
database shop.db. TEST_LEDGER gets a line for each view that begins and for each commit.

The header `x-view` says how the view and the commit behave. TEST_DIE_AT names a step at which the
worker kills itself, as `kill -9` would. With TEST_PLAIN, the plain middleware guards the app.
"""

import asyncio
import os
import signal
import sqlite3
import time
from contextlib import closing
from pathlib import Path

from sigguard import Settings, asgi, get_caller, wsgi
from tests.support.apps import clock, record

SCHEMA = "CREATE TABLE bookings (endpoint, event NOT NULL, is_marked)"
ENDPOINT = os.environ.get("TEST_ENDPOINT", "shop")
STEPS = (
    "before begin",
    "after begin",
    "before work",
    "after work",
    "before finish",
    "after finish",
)


def _reach(step):
    if step == os.environ.get("TEST_DIE_AT"):
        os.kill(os.getpid(), signal.SIGKILL)


def _watch(store, name):
    method = getattr(store, name)

    async def watched(*arguments):
        _reach(f"before {name}")
        result = await method(*arguments)
        _reach(f"after {name}")
        return result

    setattr(store, name, watched)


def _settings():
    if "TEST_DIE_AT" in os.environ:
        from sigguard.adapters.ports import BlockingPorts

        make = BlockingPorts.__init__

        def make_watched(ports, *arguments):
            make(ports, *arguments)
            _watch(ports.store, "begin")
            _watch(ports.store, "finish")

        BlockingPorts.__init__ = make_watched
    return Settings.from_env()


def _enter(request):
    caller = get_caller(request)
    record(f"{caller.event_id} {'marked' if caller.repeated else 'unmarked'}")
    return request.headers.get("x-view")


def _is_held(view):
    return view == "held" and Path("hold").exists()


def _work(request, session, cancellation):
    """Return the status."""
    view, caller = request.headers.get("x-view"), get_caller(request)
    if view == "raises":
        raise RuntimeError("The view failed on purpose.")
    if view == "cancelled":
        raise cancellation
    if view == "fails":
        return 500
    if view != "breaks off":
        event = None if view in ("commit fails", "late commit fails") else caller.event_id
        session.append((ENDPOINT, event, caller.repeated))
    return 200


def _commit(session):
    """The database itself refuses a row with no event."""
    while session:
        row = session.pop()
        _reach("before work")
        with closing(sqlite3.connect("shop.db", timeout=30)) as db, db:
            db.execute("INSERT INTO bookings VALUES (?, ?, ?)", row)
        record(f"{row[1]} succeeded")
        _reach("after work")


def _body(view):
    yield b"o"
    if view == "breaks off":
        raise RuntimeError("The body failed on purpose.")
    yield b"k"


def _unit_of_work(app):
    async def serve(scope, receive, send):
        session = scope["session"] = []
        is_late = (b"x-view", b"late commit fails") in scope.get("headers", ())

        async def commit_first(message):
            if not is_late:
                _commit(session)
            await send(message)

        await app(scope, receive, commit_first)
        _commit(session)

    return serve


def fastapi_app():
    from fastapi import FastAPI, Request
    from fastapi.responses import StreamingResponse

    from sigguard.integrations.fastapi import SigGuard

    app = FastAPI()
    app.add_middleware(_unit_of_work)
    if "TEST_PLAIN" in os.environ:
        app.add_middleware(asgi.SigGuardMiddleware, settings=_settings(), clock=clock)
    else:
        SigGuard(app, _settings(), clock=clock)

    @app.post("/hook")
    async def hook(request: Request):
        view = _enter(request)
        await asyncio.sleep(0.05 if view == "slow" else 0)
        while _is_held(view):
            await asyncio.sleep(0.02)
        status = _work(request, request.scope["session"], asyncio.CancelledError)
        return StreamingResponse(_body(view), status)

    return app


def flask_app():
    from flask import Flask, Response, g, request

    from sigguard.integrations.flask import SigGuard

    app = Flask(__name__)
    if "TEST_PLAIN" in os.environ:
        app.wsgi_app = wsgi.SigGuardMiddleware(app.wsgi_app, _settings(), clock=clock)
    else:
        SigGuard(app, _settings(), clock=clock)
    app.teardown_appcontext(lambda error: _commit(g.get("session")))

    @app.post("/hook")
    def hook():
        view, session = _enter(request), []
        time.sleep(0.05 if view == "slow" else 0)
        while _is_held(view):
            time.sleep(0.02)
        # This is what gunicorn raises in a view whose worker has timed out.
        response = Response(_body(view), _work(request, session, SystemExit))
        if view == "late commit fails":
            response.content_length = 2
            response.call_on_close(lambda: _commit(session))
        else:
            g.session = session
        return response

    return app
