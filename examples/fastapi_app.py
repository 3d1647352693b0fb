"""uvicorn --factory examples.fastapi_app:create_app"""

from typing import Annotated

from fastapi import Depends, FastAPI
from fastapi.middleware.cors import CORSMiddleware

from sigguard import Caller, Settings
from sigguard.integrations.fastapi import SigGuard, signature_required


def create_app(settings: Settings | None = None) -> FastAPI:
    app = FastAPI()
    SigGuard(app, settings or Settings.from_env(exempt=["GET /health", "/docs", "/openapi.json"]))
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
