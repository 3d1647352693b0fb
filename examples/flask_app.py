"""gunicorn 'examples.flask_app:create_app()'"""

from flask import Flask, request

from sigguard import Settings, get_caller
from sigguard.integrations.flask import SigGuard, signature_required


def create_app(settings: Settings | None = None) -> Flask:
    app = Flask(__name__)
    # Nobody signs a CORS preflight.
    SigGuard(app, settings or Settings.from_env(exempt=["OPTIONS /*"]))

    @app.post("/orders")
    @signature_required()
    def create_order():
        return {"partner": get_caller(request).key_id, "amount": request.json.get("amount")}

    return app
