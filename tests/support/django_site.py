"""The Django twin of `apps`: its settings, its URLs and its entry points in one module."""

import os

from django.core.asgi import get_asgi_application
from django.core.wsgi import get_wsgi_application
from django.http import FileResponse, JsonResponse, StreamingHttpResponse
from django.urls import path

from sigguard import Settings, asgi, wsgi
from tests.support.apps import THIS_FILE, after_the_response, report

SECRET_KEY = "not used"
ALLOWED_HOSTS = ["127.0.0.1"]
ROOT_URLCONF = __name__
WSGI_APPLICATION = f"{__name__}.application"
MIDDLEWARE = ["django.middleware.common.CommonMiddleware"]


def echo(request, rest):
    body = request.body
    files = {name: file.read().decode() for name, file in request.FILES.items()}
    return JsonResponse(report(request, rest, request.GET, request.POST.dict(), files, body))


class ThenBackground(JsonResponse):
    def close(self):
        after_the_response()
        super().close()


urlpatterns = [
    path("file", lambda request: FileResponse(THIS_FILE.open("rb"))),
    path("stream", lambda request: StreamingHttpResponse(iter([b"one ", b"two"]))),
    path("background", lambda request: ThenBackground({})),
    path("<path:rest>", echo),
]


def __getattr__(name):
    os.environ["DJANGO_SETTINGS_MODULE"] = __name__
    if name == "application":
        return wsgi.SigGuardMiddleware(get_wsgi_application(), Settings.from_env())
    if name == "asgi_application":
        return asgi.SigGuardMiddleware(get_asgi_application(), Settings.from_env())
    raise AttributeError(name)
