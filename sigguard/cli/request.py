"""`sigguard request`."""

import os
import re
import sys
import time
from pathlib import Path
from shlex import quote
from typing import Any

import click
import httpx

from sigguard._util.validators import error_context
from sigguard.cli.common import Misuse, keys_option, opened_key, say, settings_for_reading
from sigguard.client import BadResponseSignature, SigGuardAuth, SignedRequest, sign_request
from sigguard.client.auth import auth_for_key
from sigguard.config.key_file import configured_scheme
from sigguard.config.settings import loaded
from sigguard.errors import ConfigError, printable
from sigguard.keys.key import Key
from sigguard.keys.material import (
    PrivateKey,
    load_private_key,
    public_half,
    read_key_source,
    read_secret_file,
)
from sigguard.messages.content import FORM
from sigguard.messages.forms import is_utf8
from sigguard.schemes.base import Scheme

_FILE = click.Path(dir_okay=False, path_type=Path)
_PASSED_ON = ("encryption_key", "server_public_key", "dialect", "algorithm")
_TOKEN = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)


@click.command()
@click.argument("method")
@click.argument("url")
@click.option("--scheme", required=True, help="The scheme to sign with, such as xpay.")
@click.option("--id", "key_id", required=True, help="The key id.")
@click.option("--private-key", type=_FILE, help="The file of the private key.")
@click.option("--private-key-env", metavar="NAME", help="The variable that holds the private key.")
@click.option("--secret-file", type=_FILE, help="The file of the secret.")
@click.option("--secret-env", metavar="NAME", help="The variable that holds the secret.")
@click.option("--encryption-key", type=_FILE, help="The file of the key to encrypt with.")
@keys_option
@click.option("--server-public-key", type=_FILE, help="Verify the response with this key.")
@click.option("--dialect", help="The scheme's dialect.")
@click.option("--algorithm", help="Where the key allows several.")
@click.option("-H", "--header", "headers", multiple=True, help="A header, as 'Name: value'.")
@click.option("-d", "--data", multiple=True, help="Form data, or any body. @FILE reads a file.")
@click.option("--json", "json_text", metavar="TEXT", help="A JSON body. @FILE reads a file.")
@click.option("-F", "--form", multiple=True, help="A multipart field: name=value or name=@FILE.")
@click.option("-i", "--include", is_flag=True, help="Also print the response's headers.")
@click.option(
    "-m", "--max-time", type=click.IntRange(1, 86400), default=30, help="The time-out, in seconds."
)
@click.option("--curl", "as_curl", is_flag=True, help="Print a curl command, and send nothing.")
def request(method: str, url: str, **options: Any) -> None:
    """Sign a request, send it, and verify the response.

    The body goes to standard output and the status to standard error. Exits 1 on a status of 400
    or more, a wrong response signature or no answer. What is not given, such as the secret or the
    dialect, is taken from this id's configured key, so that you can send your own app a callback.
    SIGGUARD_SIGNING_PASSWORD opens an encrypted private key.

    \b
    Examples:
      sigguard request POST http://127.0.0.1:8000/pay --scheme xpay --id acme \\
        --private-key acme.private.pem --json '{"amount": 5}'
      sigguard request POST http://127.0.0.1:8000/hooks/stripe --scheme stripe \\
        --id stripe --keys keys.toml --json '{"id": "evt_1"}'
    """
    auth = _auth(options)
    built = _build(method, url, options)
    if options["as_curl"]:
        headers = [(k.decode(), v.decode("latin-1")) for k, v in built.headers.raw]
        return say(curl_command(sign_request(auth, method, str(built.url), headers, built.read())))
    try:
        with httpx.Client(auth=auth) as client:
            built.extensions["timeout"] = httpx.Timeout(options["max_time"]).as_dict()
            response = client.send(built)
    except (httpx.HTTPError, BadResponseSignature) as error:
        raise click.ClickException(printable(str(error) or type(error).__name__, None)) from None
    _show(response, include=options["include"], verified=bool(options["server_public_key"]))
    raise SystemExit(1 if response.is_error else 0)


def _auth(options: dict[str, Any]) -> SigGuardAuth:
    scheme = configured_scheme(options["scheme"], options["key_file"])
    given = {name: options[name] for name in _PASSED_ON}
    given["private_key"] = _private_key(options)
    secret_file = options["secret_file"]
    given["secret"] = (
        read_secret_file(secret_file) if secret_file else _variable(options["secret_env"])
    )
    key = _configured_key(scheme, given, options)
    if key is None:
        return SigGuardAuth(scheme, options["key_id"], **given)
    return auth_for_key(scheme, key, **given)


def _private_key(options: dict[str, Any]) -> PrivateKey | None:
    source = options["private_key"] or _variable(options["private_key_env"])
    if source is None:
        return None
    with error_context("private_key"):
        return opened_key(read_key_source(source), load_private_key)


def _configured_key(scheme: Scheme, given: dict[str, Any], options: dict[str, Any]) -> Key | None:
    """Return this id's key that is in force. Of several, take the one that is to sign."""
    try:
        written = loaded(settings_for_reading(options["key_file"])).keys.keyring.as_written
    except ConfigError:
        if options["key_file"] or not (given["private_key"] or given["secret"]):
            raise
        return None  # a partner's command does not depend on a server's variables
    of_id = [key for key in written if (key.scheme, key.id) == (scheme.name, options["key_id"])]
    keys = [key for key in of_id if key.is_valid_at(time.time())]
    if given["private_key"]:
        pairs = [key for key in keys if not isinstance(key.material, bytes)]
        keys = sorted(pairs, key=lambda key: key.material != public_half(given["private_key"]))
    else:
        keys.sort(key=lambda key: not isinstance(key.material, bytes))
    return keys[0] if keys else None


def _variable(name: str | None) -> str | None:
    if name is not None and not os.environ.get(name):
        raise Misuse("That variable is not set. Give a variable's name, not the secret itself.")
    return name and os.environ[name]


def _build(method: str, url: str, options: dict[str, Any]) -> httpx.Request:
    headers = [_header(line) for line in options["headers"]]
    if sum(bool(options[name]) for name in ("data", "json_text", "form")) > 1:
        raise Misuse("Give only one of --data, --json and --form.")
    texts = [options["json_text"]] if options["json_text"] else options["data"]
    if texts and b"content-type" not in dict(headers):
        headers.append(
            (b"content-type", b"application/json" if options["json_text"] else FORM.encode())
        )
    fields = [each.partition("=") for each in options["form"]]
    files = [
        (name, (Path(v[1:]).name if v[:1] == "@" else None, _read(v))) for name, _, v in fields
    ]
    if not (_TOKEN.fullmatch(method) and re.match("https?://[^/]", url)):
        raise Misuse("Give a method and then a whole URL, such as POST http://127.0.0.1:8000/pay.")
    try:
        body = b"&".join(map(_read, texts)) or None
        return httpx.Request(method, url, headers=headers, content=body, files=files or None)
    except (httpx.InvalidURL, ValueError) as error:
        raise Misuse(f"The URL cannot be used: {printable(str(error))}") from None


def _header(line: str) -> tuple[bytes, bytes]:
    name, colon, value = line.partition(":")
    if not (colon and _TOKEN.fullmatch(name) and value.isprintable()):
        raise Misuse("Write each header as 'Name: value', on one line.")
    return name.lower().encode(), value.strip().encode()


def _read(text: str) -> bytes:
    if not text.startswith("@"):
        return os.fsencode(text)
    with click.open_file(text[1:], "rb") as stream:
        return bytes(stream.read())


def _show(response: httpx.Response, *, include: bool, verified: bool) -> None:
    status = f"{response.status_code} {response.reason_phrase}"
    if reason := response.headers.get("sigguard-reason"):
        status += f" ({reason})"
    if response.is_success:
        status += ", response signature " + ("verified" if verified else "not checked")
    say(status, "red" if response.is_error else "green", err=True)
    if include:
        for name, value in response.headers.multi_items():
            say(f"{name}: {value}")
        say()
    # A file or pipe gets the exact bytes, unless they are text that could drive a terminal.
    if sys.stdout.isatty() or _is_text_with_controls(response.content):
        for line in response.content.decode(errors="backslashreplace").splitlines():
            say(line.expandtabs())
    else:
        click.echo(response.content, nl=False)


def _is_text_with_controls(data: bytes) -> bool:
    is_text = is_utf8(data) and b"\0" not in data
    return is_text and bool(re.search(rb"[\x01-\x08\x0b\x0c\x0e-\x1f]", data))


_LEFT_TO_CURL = ("content-length", "host", "accept-encoding", "connection")


def curl_command(request: SignedRequest) -> str:
    """Write a signed request as a `curl` command that is safe to paste."""
    words = ["curl", "--globoff", "--path-as-is"]
    words += ["--head"] if request.method == "HEAD" else ["-X", request.method]
    words.append(request.url)
    for name, value in request.headers.items():
        if name not in _LEFT_TO_CURL or (name == "host" and f"//{value}/" not in request.url):
            words += ["-H", f"{name}: {value.encode('latin-1').decode(errors='replace')}"]
    pipe = ""
    if request.body:
        if "content-type" not in request.headers:
            words += ["-H", "content-type:"]  # or curl would call it a form
        text = request.body.decode(errors="surrogateescape")
        if text.isprintable():
            words += ["--data-raw", text]
        else:
            pipe = f"printf '{''.join(map(_for_printf, request.body))}' | "
            words += ["--data-binary", "@-"]
    return pipe + " ".join(map(quote, words))


def _for_printf(byte: int) -> str:
    return chr(byte) if 32 <= byte < 127 and byte not in b"'%\\-" else f"\\{byte:03o}"
