"""The middleware for Flask, and Django under WSGI."""

from collections.abc import Iterable
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from sigguard.adapters.blocking import BlockingPorts
from sigguard.adapters.middleware import Middleware
from sigguard.adapters.wsgi_request import WsgiBody, environ_for_app, read_request, text_of
from sigguard.adapters.wsgi_response import Responder
from sigguard.coroutines import run_blocking
from sigguard.pipeline.gate import Answer, Unverified
from sigguard.pipeline.refusals import PHRASES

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
        if not self._gate.guards(environ["REQUEST_METHOD"], route, root):
            return self.app(environ, start_response)

        head = read_request(environ, route, self._settings)
        body = WsgiBody(environ, head)
        outcome = run_blocking(self._gate.decide(head, body))

        if isinstance(outcome, Answer):
            response = outcome.response
            start_response(f"{response.status} {PHRASES[response.status]}", response.headers)
            return [response.body]
        if isinstance(outcome, Unverified):
            return self.app(body.restored(), start_response)
        environ = environ_for_app(environ, outcome)
        if not outcome.follow_up.is_needed:
            return self.app(environ, start_response)
        return Responder(start_response, outcome.follow_up).run(self.app, environ)
