"""Apps for real servers. Each view records its visit in the file named by TEST_LEDGER.

`/echo/...` answers with what the framework read, and the others exercise kinds of response.
"""

import asyncio
import os
import time
from pathlib import Path

from sigguard import Settings, asgi, find_caller, wsgi

THIS_FILE = Path(__file__)


def clock():
    """The time, moved by the seconds in the file that TEST_CLOCK_OFFSET names."""
    file = os.environ.get("TEST_CLOCK_OFFSET")
    return time.time() + (float(Path(file).read_text() or 0) if file else 0)


def record(what):
    descriptor = os.open(os.environ["TEST_LEDGER"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    os.write(descriptor, f"{what}\n".encode())
    os.close(descriptor)


def report(request, path, query, form, files, body):
    caller = find_caller(request)
    record(f"{caller and caller.key_id} {request.headers.get('x-order')}")
    return {
        "path": path,
        "query": dict(query.items()),
        "form": form,
        "files": files,
        "body": body.decode(errors="replace"),
        "key_id": caller and caller.key_id,
        "pid": os.getpid(),
    }


def fastapi_app():
    from fastapi import BackgroundTasks, FastAPI, Request
    from fastapi.responses import FileResponse, StreamingResponse

    app = FastAPI()
    app.add_middleware(asgi.SigGuardMiddleware, settings=Settings.from_env(), clock=clock)

    @app.get("/file")
    def file():
        return FileResponse(THIS_FILE)

    @app.get("/stream")
    def stream():
        return StreamingResponse(iter([b"one ", b"two"]))

    @app.get("/background")
    def background(tasks: BackgroundTasks):
        tasks.add_task(after_the_response)
        return {}

    @app.api_route("/{path:path}", methods=["GET", "HEAD", "POST"])
    async def echo(request: Request, path: str):
        body, form = await request.body(), await request.form()
        fields = {name: value for name, value in form.items() if isinstance(value, str)}
        files = {name: (await form[name].read()).decode() for name in form if name not in fields}
        answer = report(request, path, request.query_params, fields, files, body)
        await asyncio.sleep(60 if path == "hang" else 0)
        return answer

    return app


def flask_app():
    from flask import Flask, Response, request, send_file

    app = Flask(__name__)
    app.wsgi_app = wsgi.SigGuardMiddleware(app.wsgi_app, Settings.from_env(), clock=clock)

    @app.get("/file")
    def file():
        return send_file(THIS_FILE)

    @app.get("/stream")
    def stream():
        return Response(iter([b"one ", b"two"]))

    @app.get("/background")
    def background():
        response = Response("{}")
        response.call_on_close(after_the_response)
        return response

    @app.route("/<path:path>", methods=["GET", "POST"])
    def echo(path):
        body = request.get_data()
        files = {name: file.read().decode() for name, file in request.files.items()}
        answer = report(request, path, request.args, request.form.to_dict(), files, body)
        time.sleep(60 if path == "hang" else 0)
        return answer

    return app


def preloaded_flask_app():
    """Uses its stores before the server forks."""
    from sigguard.client import SigGuardAuth, sign_request

    app = flask_app()
    auth = SigGuardAuth("yo", "yo", secret=os.environ["TEST_SECRET"])
    signed = sign_request(auth, "GET", "/warm-up", {"x-order": "warm-up"})
    assert app.test_client().get(signed.url, headers=signed.headers).status_code == 200
    return app


def after_the_response():
    """Finishes only once the test, having its response, says so."""
    signal = Path(os.environ["TEST_LEDGER"]).with_name("response-arrived")
    deadline = time.monotonic() + 20
    while not signal.exists() and time.monotonic() < deadline:
        time.sleep(0.02)
    record("background done")
