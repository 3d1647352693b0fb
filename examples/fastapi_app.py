"""uvicorn --factory examples.fastapi_app:create_app"""

from typing import Annotated

from fastapi import Depends, FastAPI
from fastapi.middleware.cors import CORSMiddleware

from sigguard import Caller, Settings, get_caller
from sigguard.asgi import SigGuardMiddleware


def create_app(settings: Settings | None = None) -> FastAPI:
    app = FastAPI()

    @app.post("/orders")
    def create_order(order: dict[str, object], caller: Annotated[Caller, Depends(get_caller)]):
        return {"partner": caller.key_id, "amount": order.get("amount")}

    @app.get("/health")
    def health():
        return {"ok": True}

    settings = settings or Settings.from_env(exempt=["GET /health"])
    app.add_middleware(SigGuardMiddleware, settings=settings)
    # Added last, so it is outermost and answers the preflights, which nobody signs.
    app.add_middleware(
        CORSMiddleware,
        allow_origins=["https://shop.example.com"],
        allow_methods=["*"],
        allow_headers=["*"],
    )
    return app
