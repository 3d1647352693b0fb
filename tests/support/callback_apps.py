"""Apps that receive callbacks, for real servers. Each view records what it did in TEST_LEDGER.

The header `x-view` says how the view behaves. TEST_DIE_AT names a step at which the worker kills
itself, as `kill -9` would.
"""

import asyncio
import os
import signal
import time
from pathlib import Path

from sigguard import Settings, asgi, get_caller, wsgi
from sigguard.adapters.stores import StorePorts
from tests.support.apps import clock, record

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


def _watch(name):
    method = getattr(StorePorts, name)

    async def watched(*arguments):
        _reach(f"before {name}")
        result = await method(*arguments)
        _reach(f"after {name}")
        return result

    setattr(StorePorts, name, watched)


def _settings():
    _watch("begin")
    _watch("finish")
    return Settings.from_env()


def _enter(request):
    caller = get_caller(request)
    record(f"{caller.event_id} {'marked' if caller.repeated else 'unmarked'}")
    return request.headers.get("x-view")


def _is_held(view):
    return view == "held" and Path("hold").exists()


def _work(request, view, cancellation):
    """Return the status."""
    if view == "raises":
        raise RuntimeError("The view failed on purpose.")
    if view == "cancelled":
        raise cancellation
    if view == "fails":
        return 500
    if view != "breaks off":
        _reach("before work")
        record(f"{get_caller(request).event_id} succeeded")
        _reach("after work")
    return 200


def _body(view):
    yield b"o"
    if view == "breaks off":
        raise RuntimeError("The body failed on purpose.")
    yield b"k"


def fastapi_app():
    from fastapi import FastAPI, Request
    from fastapi.responses import StreamingResponse

    app = FastAPI()
    app.add_middleware(asgi.SigGuardMiddleware, settings=_settings(), clock=clock)

    @app.post("/hook")
    async def hook(request: Request):
        view = _enter(request)
        await asyncio.sleep(0.05 if view == "slow" else 0)
        while _is_held(view):
            await asyncio.sleep(0.02)
        return StreamingResponse(_body(view), _work(request, view, asyncio.CancelledError))

    return app


def flask_app():
    from flask import Flask, request

    app = Flask(__name__)
    app.wsgi_app = wsgi.SigGuardMiddleware(app.wsgi_app, _settings(), clock=clock)

    @app.post("/hook")
    def hook():
        view = _enter(request)
        time.sleep(0.05 if view == "slow" else 0)
        while _is_held(view):
            time.sleep(0.02)
        # This is what gunicorn raises in a view whose worker has timed out.
        return _body(view), _work(request, view, SystemExit)

    return app
