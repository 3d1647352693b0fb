"""The middleware for FastAPI, Starlette and Django under ASGI."""

from starlette.types import ASGIApp, Receive, Scope, Send

from sigguard.adapters.asgi_ports import LoopPorts
from sigguard.adapters.asgi_request import AsgiBody, read_request, route_of, scope_for_app
from sigguard.adapters.asgi_response import Responder, refuse
from sigguard.adapters.blocking import WholeBody
from sigguard.adapters.middleware import Middleware
from sigguard.pipeline.gate import Answer, Unverified
from sigguard.pipeline.ports import ClientLeft

__all__ = ["SigGuardMiddleware"]


class SigGuardMiddleware(Middleware[ASGIApp, LoopPorts]):
    """Verifies each request before the app sees it, and signs the response.

    Pass `settings=Settings.from_env()`. Starlette builds its middleware late, and uvicorn
    starts even if that fails, so settings that are read here cannot stop a bad start-up.
    """

    _ports_class = LoopPorts

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] not in ("http", "websocket"):
            return await self.app(scope, receive, send)
        method, route = scope.get("method", "GET"), route_of(scope)
        if not self._gate.guards(method, route, scope.get("root_path", "")):
            return await self.app(scope, receive, send)

        head = read_request(scope, method, route, self._settings)
        is_http = scope["type"] == "http"
        body = AsgiBody(receive, head, self._settings.body_timeout) if is_http else None
        try:
            outcome = await self._gate.decide(head, body or WholeBody(b"", 0))
        except ClientLeft:
            return None

        if isinstance(outcome, Answer):
            return await refuse(scope, receive, send, outcome.response)
        if isinstance(outcome, Unverified):
            return await self.app(scope, body.receive if body else receive, send)
        scope = scope_for_app(scope, outcome)
        if body is None:
            return await self.app(scope, receive, send)
        body.replace(outcome.request.body)
        if not outcome.follow_up.is_needed:
            return await self.app(scope, body.receive, send)
        try:
            return await self.app(scope, body.receive, Responder(send, outcome.follow_up).send)
        finally:
            await outcome.follow_up.settle(None)
