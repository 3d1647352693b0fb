"""gunicorn 'examples.flask_app:create_app()'"""

from flask import Flask, request

from sigguard import Settings, get_caller
from sigguard.wsgi import SigGuardMiddleware


def create_app(settings: Settings | None = None) -> Flask:
    app = Flask(__name__)

    @app.post("/orders")
    def create_order():
        return {"partner": get_caller(request).key_id, "amount": request.json.get("amount")}

    # Nobody signs a CORS preflight, and Flask's CORS extensions answer it inside the wrapper.
    settings = settings or Settings.from_env(exempt=["OPTIONS /*"])
    app.wsgi_app = SigGuardMiddleware(app.wsgi_app, settings)
    return app
