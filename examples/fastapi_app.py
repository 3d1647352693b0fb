"""uvicorn --factory examples.fastapi_app:create_app

For logs with levels and times, and for Prometheus metrics, run `create_monitored_app`.
"""

import logging
from dataclasses import replace
from typing import Annotated

from fastapi import Depends, FastAPI
from fastapi.middleware.cors import CORSMiddleware

from sigguard import Caller, Settings
from sigguard.integrations.fastapi import SigGuard, signature_required


def also_exempt(settings: Settings, *routes: str) -> Settings:
    """Open these routes, as well as those in SIGGUARD_EXEMPT."""
    return replace(settings, exempt=[*settings.exempt, *routes])


def create_app(settings: Settings | None = None) -> FastAPI:
    app = FastAPI()
    settings = settings or Settings.from_env()
    SigGuard(app, also_exempt(settings, "GET /health", "/docs", "/openapi.json"))
    app.add_middleware(
        CORSMiddleware,
        allow_origins=["https://shop.example.com"],
        allow_methods=["*"],
        allow_headers=["*"],
    )

    @app.post("/orders")
    async def create_order(
        order: dict[str, object], caller: Annotated[Caller, Depends(signature_required())]
    ):
        return {"partner": caller.key_id, "amount": order.get("amount")}

    @app.get("/health")
    async def health():
        return {"ok": True}

    return app


def create_monitored_app() -> FastAPI:
    """The same app with logging and /metrics. It needs `pip install "sigguard[metrics]"`."""
    from prometheus_client import make_asgi_app

    from sigguard.metrics import Metrics

    logging.basicConfig(format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    logging.getLogger("sigguard").setLevel(logging.INFO)
    metrics = Metrics()
    settings = Settings.from_env(on_decision=metrics)
    metrics.watch_keys(settings)
    # A mount redirects /metrics to /metrics/, and the final /* covers both.
    app = create_app(also_exempt(settings, "GET /metrics/*"))
    app.mount("/metrics", make_asgi_app())
    return app
