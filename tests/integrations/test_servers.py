"""The Django example under each kind of server, and its commands, as a user runs them."""

import subprocess

import httpx
import pytest

from tests.support.deployment import XPAY, Deployment
from tests.support.processes import clean_environment

DJANGO = {"DJANGO_SETTINGS_MODULE": "examples.django_app.settings"}


@pytest.mark.parametrize(
    "command",
    [
        "django-admin runserver 127.0.0.1:{port} --noreload",
        "uvicorn --factory django.core.asgi:get_asgi_application --port {port} --lifespan off",
    ],
)
def test_one_middleware_line_guards(command, tmp_path):
    with Deployment(tmp_path).serve(command, SIGGUARD_PROTECT="marked", **DJANGO) as server:
        with httpx.Client(base_url=server.url, timeout=15) as client:
            assert client.post("/orders", json={}).status_code == 401
            reply = client.post("/orders", json={"amount": 5}, auth=XPAY.auth)
        assert reply.json() == {"partner": "xpay", "amount": 5} and "x-pay-sign" in reply.headers


@pytest.mark.parametrize(
    "command",
    ["django-admin sigguard routes", "flask --app examples.flask_app sigguard routes"],
)
def test_the_routes_commands(command, tmp_path):
    variables = clean_environment(**Deployment(tmp_path).variables, **DJANGO)
    result = subprocess.run(command.split(), env=variables, capture_output=True, text=True)
    route, _, *guarded = result.stdout.splitlines()[1].split()
    assert (route, guarded) == ("/orders", ["yes", "any", "key"]), result.stderr
