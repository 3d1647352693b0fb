"""The middleware for any WSGI app."""

import time
from collections.abc import Callable, Iterable
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from sigguard.adapters.blocking import BlockingPorts
from sigguard.adapters.middleware import start
from sigguard.adapters.wsgi_flow import serve
from sigguard.config.key_stores import KeyStore
from sigguard.config.settings import Settings
from sigguard.replay.claims import ReplayStore

__all__ = ["SigGuardMiddleware"]


class SigGuardMiddleware:
    """Verifies each request before the app sees it, and signs the response.

    With no `settings`, it reads the environment. A mistake in them raises `ConfigError`.

    Put it inside anything that changes `SCRIPT_NAME` or the scheme for a proxy, so that it sees
    the path that the app's router sees. It reads no forwarding header itself.
    """

    def __init__(
        self,
        app: WSGIApplication,
        settings: Settings | None = None,
        *,
        key_store: KeyStore | None = None,
        replay_store: ReplayStore | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.app = app
        self._started = start(BlockingPorts, app, settings, key_store, replay_store, clock)

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        return serve(self._started, self.app, environ, start_response)
