"""From `keys new` to a test callback that reaches the app, for each callback sender."""

from pathlib import Path

import httpx
import pytest

from sigguard import Settings
from sigguard.wsgi import SigGuardMiddleware
from tests.support.commands import sigguard

DECLARATION = """
[schemes.acme-pay]
signature_header = "Acme-Signature"
signature_encoding = "base64"
signed_text = "{method} {url} {body}"
event_id = "json:id"
"""
HMAC_SENDERS = ["stripe", "paddle", "razorpay", "square", "shopify", "github", "slack", "acme-pay"]
EVENT = '{"id": "ev1", "resource": {"paid": 5}}'
PLAINTEXT = {"wechatpay": b'{"paid":5}', "yop-notify": EVENT.encode()}


@pytest.fixture
def callers(monkeypatch):
    """What `request` sends goes to an app that is guarded by ./keys.toml."""
    seen = []

    def app(environ, start_response):
        seen.append(environ["sigguard.caller"])
        start_response("200 OK", [])
        return [b"SUCCESS"]

    def handle_request(_, request):
        guarded = SigGuardMiddleware(app, Settings(keys="keys.toml", replay_url="memory://"))
        return httpx.WSGITransport(guarded).handle_request(request)

    monkeypatch.setattr(httpx.HTTPTransport, "handle_request", handle_request)
    return seen


def new_key(scheme):
    Path("keys.toml").write_text(DECLARATION)
    made = sigguard("keys", "new", "--scheme", scheme, "--id", "p1", "--keys", "keys.toml")
    Path("keys.toml").write_text(DECLARATION + made.stdout)


def send(scheme, *options):
    url = "http://127.0.0.1:9/hook"
    return sigguard(
        "request", "POST", url, "--scheme", scheme, "--id", "p1", "--json", EVENT, *options
    )


@pytest.mark.parametrize("scheme", [*HMAC_SENDERS, *PLAINTEXT])
def test_the_key_file_is_enough_beside_a_senders_private_key(callers, monkeypatch, scheme):
    new_key(scheme)
    monkeypatch.setenv("SIGGUARD_KEYS", "keys.toml")
    result = send(scheme, *["--private-key", "p1.private.pem"] if scheme in PLAINTEXT else [])
    assert (result.exit_code, result.stdout) == (0, "SUCCESS")
    assert [(each.scheme, each.plaintext) for each in callers] == [(scheme, PLAINTEXT.get(scheme))]


@pytest.mark.parametrize(
    ("scheme", "file"),
    [("wechatpay", "p1.decryption.secret"), ("yop-notify", "p1.decryption.public.pem")],
)
def test_the_key_to_encrypt_with_may_be_given(callers, scheme, file):
    new_key(scheme)
    send(scheme, "--private-key", "p1.private.pem", "--encryption-key", file)
    assert [each.plaintext for each in callers] == [PLAINTEXT[scheme]]
    assert Path(file).stat().st_mode & 0o077 == 0


def test_an_alipay_notification(callers):
    named = ("--scheme", "rsa2", "--id", "p1", "--dialect", "alipay-notify")
    Path("keys.toml").write_text(sigguard("keys", "new", *named).stdout)
    url = "http://127.0.0.1:9/hook"
    sigguard("request", "POST", url, *named, "--private-key", "p1.private.pem", "-d", "notify_id=7")
    assert [each.event_id for each in callers] == ["7"]
    assert sigguard("keys", "new", "--scheme", "stripe", *named[2:]).exit_code == 2


def test_what_is_missing_is_named():
    new_key("yop-notify")
    result = send("yop-notify", "--private-key", "p1.private.pem")
    assert (result.exit_code, "merchant's RSA public key" in result.stderr) == (2, True)
    result = send("stripe", "--keys", "keys.toml")
    assert (result.exit_code, "secret" in result.stderr) == (2, True)


def test_the_first_entry_may_go_to_a_file_that_the_shell_has_just_made(monkeypatch):
    Path("keys.toml").touch()
    monkeypatch.setenv("SIGGUARD_KEYS", "keys.toml")
    assert sigguard("keys", "new", "--scheme", "stripe", "--id", "p1").exit_code == 0


def test_no_file_is_written_if_one_of_them_exists():
    Path("p1.decryption.secret").write_text("mine")
    assert sigguard("keys", "new", "--scheme", "wechatpay", "--id", "p1").exit_code == 2
    assert [path.name for path in Path().iterdir()] == ["p1.decryption.secret"]
