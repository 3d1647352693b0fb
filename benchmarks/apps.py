"""The apps of the end-to-end runs. They are guarded when SIGGUARD_KEYS is set."""

import os

from sigguard import asgi, wsgi


def fastapi_app():
    from fastapi import FastAPI, Request

    app = FastAPI()

    @app.post("/pay")
    async def pay(request: Request):
        return {"order_no": (await request.json())["order_no"]}

    return asgi.SigGuardMiddleware(app) if "SIGGUARD_KEYS" in os.environ else app


def flask_app():
    from flask import Flask, request

    app = Flask(__name__)

    @app.post("/pay")
    def pay():
        return {"order_no": request.json["order_no"]}

    return wsgi.SigGuardMiddleware(app) if "SIGGUARD_KEYS" in os.environ else app
