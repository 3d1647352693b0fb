"""Receives Stripe's and WeChat Pay's callbacks: gunicorn 'examples.callbacks:create_app()'

docs/receivers.md makes the two keys. Each is limited to its own route.
"""

import json
import sqlite3
from contextlib import closing

from flask import Flask, request

from sigguard import Settings, get_caller
from sigguard.integrations.flask import SigGuard, signature_required


def create_app(settings: Settings | None = None, database: str = "shipments.sqlite3") -> Flask:
    app = Flask(__name__)
    SigGuard(app, settings)
    with closing(sqlite3.connect(database)) as db:
        db.execute("CREATE TABLE IF NOT EXISTS shipments (order_no TEXT PRIMARY KEY, cents INT)")

    def ship(order_no: str, cents: int) -> None:
        # When caller.repeated is set, an earlier delivery may have got this far. Two events can
        # also be about one order. The primary key covers both, so the order ships once.
        # A real shop first checks the amount and the currency against its own order.
        with closing(sqlite3.connect(database)) as db, db:
            db.execute("INSERT OR IGNORE INTO shipments VALUES (?, ?)", (order_no, cents))

    # The marks keep another partner's key, if it has no routes, from reporting a payment.
    @app.post("/hooks/stripe")
    @signature_required(schemes=["stripe"])
    def stripe():
        event = json.loads(request.get_data())
        if event.get("type") == "payment_intent.succeeded":
            payment = event["data"]["object"]
            ship(payment["metadata"]["order_no"], payment["amount_received"])
        return "", 204

    @app.post("/hooks/wechat")
    @signature_required(schemes=["wechatpay"])
    def wechat():
        # Without plaintext this fails, so WeChat Pay sends the event again and nothing is lost.
        payment = json.loads(get_caller(request).plaintext)
        if payment.get("trade_state") == "SUCCESS":
            ship(payment["out_trade_no"], payment["amount"]["total"])
        return "", 204

    return app
