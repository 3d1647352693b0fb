"""uvicorn --factory examples.starlette_app:create_app"""

from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.routing import Route

from sigguard import Settings, get_caller
from sigguard.asgi import SigGuardMiddleware


async def create_order(request: Request) -> JSONResponse:
    order = await request.json()
    return JSONResponse({"partner": get_caller(request).key_id, "amount": order.get("amount")})


def create_app(settings: Settings | None = None) -> Starlette:
    return Starlette(
        routes=[Route("/orders", create_order, methods=["POST"])],
        middleware=[Middleware(SigGuardMiddleware, settings=settings or Settings.from_env())],
    )
