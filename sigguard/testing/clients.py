"""Sending signed requests with the frameworks' test clients."""

from collections.abc import Iterable
from typing import Any, TypeVar
from wsgiref.types import StartResponse, WSGIEnvironment

from sigguard.client import SignedRequest
from sigguard.config.settings import Settings
from sigguard.messages.http import Pair, Request
from sigguard.wsgi import SigGuardMiddleware

Client = TypeVar("Client")


def send_signed(client: Any, signed: SignedRequest) -> Any:
    request = Request.from_url(signed.method, signed.url, signed.headers)
    headers = dict(signed.headers)
    if hasattr(client, "generic"):  # Django
        content_type = headers.pop("content-type", "")
        is_secure = request.origin.startswith("https:")
        return client.generic(
            signed.method, request.target, signed.body, content_type, is_secure,
            headers=headers, RAW_URI=request.target,
        )  # fmt: skip
    if hasattr(client, "open"):  # Werkzeug and Flask
        return client.open(
            request.target, base_url=request.origin, method=signed.method, headers=headers,
            data=signed.body, environ_overrides={"RAW_URI": request.target},
        )  # fmt: skip
    return client.request(signed.method, signed.url, headers=headers, content=signed.body)


def guard_django_client(client: Client, settings: Settings, **options: Any) -> Client:
    """Put the middleware in front of a `django.test.Client`, which bypasses `wsgi.py`.

    Keywords are the middleware's own, such as `key_store`.
    """
    django_client: Any = client
    django_client.handler = _GuardedHandler(django_client.handler, settings, options)
    return client


class _GuardedHandler:
    def __init__(self, handler: Any, settings: Settings, options: dict[str, Any]) -> None:
        self._handler = handler
        self._middleware = SigGuardMiddleware(self._app, settings, **options)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._handler, name)

    def __call__(self, environ: WSGIEnvironment) -> Any:
        from django.core.handlers.wsgi import WSGIRequest
        from django.http import HttpResponse

        response = HttpResponse()
        del response["Content-Type"]
        response.wsgi_request = WSGIRequest(dict(environ))

        def start_response(status: str, headers: list[Pair], exc_info: Any = None) -> Any:
            response.status_code = int(status[:3])
            for name, value in headers:
                response[name] = value
            return response.write

        environ["sigguard.testing.response"] = response
        response.content = b"".join(self._middleware(environ, start_response))
        return response

    def _app(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        inner, outer = self._handler(environ), environ["sigguard.testing.response"]
        outer.cookies, outer.wsgi_request = inner.cookies, inner.wsgi_request
        start_response(f"{inner.status_code} {inner.reason_phrase}", list(inner.items()))
        return list(inner)
