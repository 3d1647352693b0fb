"""The middleware for FastAPI, Starlette and Django under ASGI."""

from starlette.types import ASGIApp, Receive, Scope, Send

from sigguard.adapters.asgi_ports import LoopPorts
from sigguard.adapters.asgi_request import AsgiBody, read_request, route_of, scope_for_app
from sigguard.adapters.asgi_response import Responder, refuse
from sigguard.adapters.blocking import WholeBody
from sigguard.adapters.middleware import Middleware
from sigguard.caller import CALLER_KEY
from sigguard.guard import ClientLeft
from sigguard.refusals import refusal_response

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
        if not self._coverage.guards(method, route, scope.get("root_path", "")):
            return await self.app(scope, receive, send)

        settings, is_http = self._settings, scope["type"] == "http"
        request = read_request(scope, method, route, settings)
        body = AsgiBody(receive, request, settings.body_timeout) if is_http else None
        try:
            attempt = await self._guard.decide(request, body or WholeBody(b"", 0))
        except ClientLeft:
            return None

        if attempt.refusal and self._enforces:
            response = refusal_response(attempt, attempt.refusal, debug=settings.debug)
            return await refuse(scope, receive, send, response)
        if attempt.refusal:
            return await self.app(scope, body.receive if body else receive, send)

        forwarded = attempt.for_app if self._enforces else request
        policy = self._policy(attempt) if body else None
        scope = scope_for_app(scope, request, forwarded, will_sign=policy is not None)
        scope[CALLER_KEY] = attempt.caller
        if body is None:
            return await self.app(scope, receive, send)
        body.replace(forwarded.body)
        if not (policy or attempt.claim):
            return await self.app(scope, body.receive, send)
        responder = Responder(
            send, attempt, policy, self._ports, settings.max_response, self._clock
        )
        try:
            return await self.app(scope, body.receive, responder.send)
        finally:
            if attempt.claim:
                await self._ports.settle(attempt, None)
