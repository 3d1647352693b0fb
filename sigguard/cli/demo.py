"""`sigguard demo`."""

import json
import logging
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from wsgiref.types import StartResponse, WSGIEnvironment

import click
import httpx

from sigguard.caller import CALLER_KEY
from sigguard.cli.common import Misuse, collected_log, say, table
from sigguard.cli.curl_command import curl_command
from sigguard.client import SignedRequest
from sigguard.keys.generation import new_private_key
from sigguard.keys.material import PublicKey
from sigguard.messages.http import Response
from sigguard.schemes import common_signature
from sigguard.testing import Partner, make_settings
from sigguard.wsgi import SigGuardMiddleware

_SCHEMES = ("yop", "rsa2", "yo", "etc", "xpay")
_EXPECTED = {
    "good": ["200", "-", "verified"],
    "altered": ["401", "bad_signature", "none"],
    "stale": ["401", "stale_timestamp", "none"],
    "repeated": ["401", "replayed", "none"],
}
_TWO_DAYS = 2 * 86400


@click.command()
@click.option("--serve", is_flag=True, help="Keep the server up, and print a signed curl command.")
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="Default: any free port.")
def demo(serve: bool, port: int) -> None:
    """Show five schemes at work on a real server, with throwaway keys.

    Exits 1 if an outcome is not what it should be.

    \b
    Example:
      sigguard demo --serve
    """
    partners = [Partner(scheme, f"demo-{scheme}") for scheme in _SCHEMES]
    server_key = new_private_key()
    with collected_log():
        app = SigGuardMiddleware(_shop, make_settings(*partners, signing_key=server_key))
    with _serving(app, port) as url:
        with collected_log(), httpx.Client(trust_env=False) as client:
            rows = [row for p in partners for row in _try(client, p, url, server_key.public_key())]
        wrong = [row for row in rows if row[2:] != _EXPECTED[row[1]]]
        heading, *lines = table(
            [["scheme", "sent", "status", "reason", "response signature"], *rows]
        )
        say(heading)
        for row, line in zip(rows, lines, strict=True):
            say(f"{line}  <- wrong" if row in wrong else line, "red" if row in wrong else None)
        say()
        say(f"{len(rows) - len(wrong)} of {len(rows)} outcomes are as they should be.")
        if wrong:
            raise SystemExit(1)
        if serve:
            say(f"Serving on {url} until Ctrl-C. This works once, and is then a replay:")
            say()
            say(curl_command(_order(partners[-1], url)))
            with suppress(KeyboardInterrupt):
                threading.Event().wait()


def _shop(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
    start_response("200 OK", [("Content-Type", "application/json")])
    return [json.dumps({"paid_by": environ[CALLER_KEY].key_id}).encode() + b"\n"]


@contextmanager
def _serving(app: SigGuardMiddleware, port: int) -> Iterator[str]:
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    try:
        server = make_server("127.0.0.1", port, app, threaded=True)
    except SystemExit:
        raise Misuse(f"Port {port} cannot be used. Choose another.") from None
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.server_port}"
    finally:
        server.shutdown()


def _order(partner: Partner, url: str) -> SignedRequest:
    order = {"amount": "10.00"}
    content = {"apiCode": "pay", "params": order} if partner.scheme.name == "etc" else order
    return partner.sign("POST", f"{url}/pay", json=content)


def _try(client: httpx.Client, partner: Partner, url: str, key: PublicKey) -> Iterator[list[str]]:
    good, victim = _order(partner, url), _order(partner, url)
    late = Partner(partner.scheme, partner.key.id, clock=lambda: time.time() - _TWO_DAYS)
    altered = replace(victim, body=victim.body.replace(b"10.00", b"99.00"))
    for name, sent in zip(_EXPECTED, (good, altered, _order(late, url), good), strict=True):
        reply = client.request(sent.method, sent.url, headers=sent.headers, content=sent.body)
        response = Response(reply.status_code, reply.headers.multi_items(), reply.content)
        holds = common_signature.verify_response(response, partner.key.id, key, time.time())
        signature = {True: "verified", False: "WRONG", None: "none"}[holds]
        reason = reply.headers.get("sigguard-reason", "-")
        yield [partner.scheme.name, name, str(reply.status_code), reason, signature]
