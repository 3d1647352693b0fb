"""The same requests through every server. The list in docs/frameworks.md reports this."""

import http.client
import http.server
import threading
from contextlib import contextmanager

import httpx
import pytest

from sigguard.client import SigGuardAuth
from sigguard.testing.partners import throwaway_material
from tests.support.apps import THIS_FILE
from tests.support.deployment import SERVER_KEY, XPAY, Deployment
from tests.support.gate import with_headers
from tests.support.processes import wait_until

# How each server is told that the app is mounted at /api, and whether clients' /api reaches it.
MOUNTS = {
    "uvicorn": ("--root-path /api", {}, False),
    "hypercorn": ("--root-path /api", {}, True),
    "granian": ("--url-path-prefix /api", {}, True),
    "granian-wsgi": ("--url-path-prefix /api", {}, True),
    "gunicorn": ("", {"SCRIPT_NAME": "/api"}, True),
    "waitress": ("--url-prefix /api", {}, True),
    "django-uvicorn": ("--root-path /api", {}, False),
    "django-runserver": ("", {"SIGGUARD_PATH_PREFIX": "/api"}, False),
}
NO_RAW_PATH = {"django-runserver", "granian-wsgi"}
NO_CHUNKED_BODY = {"django-runserver"}

AUTH = SigGuardAuth(
    "xpay",
    "xpay",
    private_key=throwaway_material("xpay", "xpay", XPAY.key.algorithm),
    server_public_key=SERVER_KEY.public_key(),
)


def client_of(url):
    """Every success that it returns has had its response signature verified."""
    return httpx.Client(base_url=url, auth=AUTH, trust_env=False, timeout=15)


@contextmanager
def stripping_proxy(port):
    """Takes /api off the front, and leaves the rest of the target as it was sent."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            upstream = http.client.HTTPConnection("127.0.0.1", port)
            upstream.request("GET", self.path.removeprefix("/api"), headers=dict(self.headers))
            reply = upstream.getresponse()
            self.send_response_only(reply.status)
            for name, value in reply.getheaders():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(reply.read())
            upstream.close()

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as proxy:
        threading.Thread(target=proxy.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{proxy.server_port}"
        finally:
            proxy.shutdown()


@pytest.mark.parametrize("name", MOUNTS)
def test_every_kind_of_request_and_response(name, tmp_path):
    deployment = Deployment(tmp_path)
    with deployment.serve(name) as server, client_of(server.url) as client:
        echoed = client.get("/echo/中 文", params={"q": "a+b %41&中"}).json()
        assert (echoed["path"], echoed["query"]) == ("echo/中 文", {"q": "a+b %41&中"})

        slash = client.get("/echo/a%2Fb")
        assert slash.headers.get("sigguard-reason") == (
            "bad_signature" if name in NO_RAW_PATH else None
        )

        signed = XPAY.sign("POST", f"{server.url}/echo", content=b"one two")
        headers = with_headers(signed, content_length=None, connection="close").headers
        chunked = client.post("/echo", content=iter([b"one ", b"two"]), headers=headers, auth=None)
        assert chunked.request.headers["transfer-encoding"] == "chunked"
        if name in NO_CHUNKED_BODY:
            assert "Send Content-Length" in chunked.text
        else:
            assert chunked.json()["body"] == "one two"

        head = client.head("/echo")
        assert (head.status_code, head.content) == (200, b"")
        assert head.headers["content-length"] == client.get("/echo").headers["content-length"]

        assert client.get("/file").content == THIS_FILE.read_bytes()
        assert client.get("/stream").content == b"one two"

        assert client.get("/background").status_code == 200
        assert "background done" not in deployment.served()
        (tmp_path / "response-arrived").touch()
        wait_until(lambda: "background done" in deployment.served())


@pytest.mark.parametrize("name", MOUNTS)
def test_a_mounted_prefix(name, tmp_path):
    options, variables, prefix_arrives = MOUNTS[name]
    with Deployment(tmp_path).serve(name, options, **variables) as server:
        with (
            stripping_proxy(server.port) as proxy,
            client_of(server.url if prefix_arrives else proxy) as client,
        ):
            assert client.get("/api/echo/中").json()["path"] == "echo/中"


@pytest.mark.parametrize("name", ["uvicorn", "gunicorn"])
@pytest.mark.parametrize(("prefix", "reason"), [("/api", None), ("", "bad_signature")])
def test_behind_a_proxy_that_strips_a_prefix(name, prefix, reason, tmp_path):
    with Deployment(tmp_path).serve(name, SIGGUARD_PATH_PREFIX=prefix) as server:
        with stripping_proxy(server.port) as proxy, client_of(proxy) as client:
            assert client.get("/api/echo/a%2Fb?q=1").headers.get("sigguard-reason") == reason
