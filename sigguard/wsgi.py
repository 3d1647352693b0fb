"""The middleware for Flask, and Django under WSGI."""

from collections.abc import Iterable
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from sigguard.adapters.blocking import BlockingPorts
from sigguard.adapters.middleware import Middleware
from sigguard.adapters.wsgi_request import WsgiBody, environ_for_app, read_request, text_of
from sigguard.adapters.wsgi_response import Responder
from sigguard.caller import CALLER_KEY
from sigguard.coroutines import run_blocking
from sigguard.refusals import PHRASES, refusal_response

__all__ = ["SigGuardMiddleware"]


class SigGuardMiddleware(Middleware[WSGIApplication, BlockingPorts]):
    """Verifies each request before the app sees it, and signs the response.

    Put it inside anything that changes `SCRIPT_NAME` or the scheme for a proxy, so that it sees
    the path that the app's router sees. It reads no forwarding header itself.
    """

    _ports_class = BlockingPorts

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        route = text_of(environ.get("PATH_INFO", ""))
        root = text_of(environ.get("SCRIPT_NAME", ""))
        if not self._coverage.guards(environ["REQUEST_METHOD"], route, root):
            return self.app(environ, start_response)

        settings = self._settings
        request = read_request(environ, route, settings)
        body = WsgiBody(environ, request)
        attempt = run_blocking(self._guard.decide(request, body))

        if attempt.refusal and self._enforces:
            response = refusal_response(attempt, attempt.refusal, debug=settings.debug)
            start_response(f"{response.status} {PHRASES[response.status]}", response.headers)
            return [response.body]
        if attempt.refusal:
            return self.app(body.restored(), start_response)

        forwarded = attempt.for_app if self._enforces else request
        policy = self._policy(attempt)
        environ = environ_for_app(environ, request, forwarded, will_sign=policy is not None)
        environ[CALLER_KEY] = attempt.caller
        if not (policy or attempt.claim):
            return self.app(environ, start_response)
        responder = Responder(
            start_response, attempt, policy, self._ports, settings.max_response, self._clock
        )
        return responder.run(self.app, environ)
