"""From `keys new` to a test callback that reaches the app, for each callback sender."""

from pathlib import Path

import httpx
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import pkcs12

from sigguard import Settings
from sigguard.wsgi import SigGuardMiddleware
from tests.support.certified import certificate
from tests.support.commands import sigguard

DECLARATION = """
[schemes.acme-pay]
signature_header = "Acme-Signature"
signature_encoding = "base64"
signed_text = "{method} {url} {body}"
event_id = "json:id"
"""
HMAC_SENDERS = ["stripe", "paddle", "razorpay", "square", "shopify", "github", "slack", "acme-pay"]
WHSEC = "whsec_" + "q83v" * 8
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
    made = sigguard(
        "keys",
        "new",
        "--scheme",
        scheme,
        "--id",
        "p1",
        "--route",
        "POST /hook",
        "--keys",
        "keys.toml",
    )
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
    Path("keys.toml").write_text(sigguard("keys", "new", *named, "--route", "POST /hook").stdout)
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


@pytest.mark.parametrize(
    ("encoding", "secret"),
    [("hex", "ff00" * 8), ("base64", "q83v" * 8), ("utf-8", "a plain secret!"), ("utf-8", WHSEC)],
)
def test_a_configured_webhook_secret_is_used_as_its_encoding_says(callers, encoding, secret):
    entry = f'id = "p1"\nscheme = "standard-webhooks"\nsecret_encoding = "{encoding}"'
    Path("keys.toml").write_text(f'[[keys]]\n{entry}\nsecret = "{secret}"\nroutes = ["POST /hook"]')
    assert send("standard-webhooks", "--keys", "keys.toml").exit_code == 0
    assert [each.key_id for each in callers] == ["p1"]


def test_the_password_opens_an_encrypted_private_key(callers, monkeypatch):
    new_key("xpay")
    private = serialization.load_pem_private_key(Path("p1.private.pem").read_bytes(), None)
    lock = serialization.BestAvailableEncryption(b" open sesame")
    Path("p1.p12").write_bytes(
        pkcs12.serialize_key_and_certificates(b"", private, None, None, lock)
    )
    assert "Set SIGGUARD_SIGNING_PASSWORD" in send("xpay", "--private-key", "p1.p12").stderr
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    Path("both.pem").write_bytes(certificate(private) + private.private_bytes(*form, lock))
    assert "Set SIGGUARD_SIGNING_PASSWORD" in send("xpay", "--private-key", "both.pem").stderr
    monkeypatch.setenv("SIGGUARD_SIGNING_PASSWORD", "open sesame")
    assert "does not open" in send("xpay", "--private-key", "p1.p12").stderr
    monkeypatch.setenv("SIGGUARD_SIGNING_PASSWORD", " open sesame")
    assert send("xpay", "--private-key", "p1.p12").exit_code == 0
    assert "public key, where" in send("xpay", "--private-key", "p1.public.pem").stderr
