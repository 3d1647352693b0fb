"""The middleware for any WSGI app."""

import time
from collections.abc import Callable, Iterable
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from sigguard.adapters.guard import Guard
from sigguard.adapters.ports import BlockingPorts
from sigguard.adapters.wsgi import serve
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
        self._guard = Guard(BlockingPorts, app, settings, key_store, replay_store, clock)

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        return serve(self._guard, self.app, environ, start_response)
