"""`sigguard demo`."""

import json
import logging
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from wsgiref.types import StartResponse, WSGIEnvironment

import click
import httpx

from sigguard._util import aligned
from sigguard.caller import CALLER_KEY, Caller
from sigguard.cli.common import Misuse, collected_log, say
from sigguard.cli.request import curl_command
from sigguard.client import SignedRequest
from sigguard.keys.material import PublicKey, new_private_key
from sigguard.messages.http import Response
from sigguard.schemes import xpay
from sigguard.testing import Partner, make_settings
from sigguard.wsgi import SigGuardMiddleware

_SCHEMES = ("yop", "rsa2", "yo", "etc", "xpay")
_EXPECTED = {
    "good": ["200", "-", "verified"],
    "altered": ["401", "bad_signature", "none"],
    "stale": ["401", "stale_timestamp", "none"],
    "repeated": ["401", "replayed", "none"],
}
_EXPECTED_OF_A_CALLBACK = {
    "first, view fails": ["500", "-", "ran"],
    "retry": ["200", "-", "ran, repeated"],
    "retry after success": ["200", "duplicate", "did not run"],
}
_TWO_DAYS = 2 * 86400


@click.command()
@click.option("--serve", is_flag=True, help="Keep the server up, and print a signed curl command.")
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="Default: any free port.")
def demo(serve: bool, port: int) -> None:
    """Show five schemes and a retried callback on a real server, with throwaway keys.

    Exits 1 if an outcome is not what it should be.

    \b
    Example:
      sigguard demo --serve
    """
    partners = [Partner(scheme, f"demo-{scheme}") for scheme in _SCHEMES]
    provider, shop, server_key = Partner("stripe", "demo-stripe"), _Shop(), new_private_key()
    own_keys = {"yop": new_private_key()}  # It may not share one with rsa2.
    with collected_log():
        settings = make_settings(*partners, provider, signing_key=server_key, signing_keys=own_keys)
        app = SigGuardMiddleware(shop, settings)
    with _serving(app, port) as url:
        with collected_log(), httpx.Client(trust_env=False) as client:
            rows: list[list[str]] = []
            for partner in partners:
                signing_key = own_keys.get(partner.scheme.name, server_key)
                rows += _try(client, partner, url, signing_key.public_key())
            deliveries = list(_deliver(client, provider, url, shop))
        wrong = _show("response signature", rows, _EXPECTED)
        wrong += _show("the view", deliveries, _EXPECTED_OF_A_CALLBACK)
        total = len(rows) + len(deliveries)
        say(f"{total - wrong} of {total} outcomes are as they should be.")
        if wrong:
            raise SystemExit(1)
        if serve:
            say(f"Serving on {url} until Ctrl-C. This works once, and is then a replay:")
            say()
            say(curl_command(_order(partners[-1], url)))
            with suppress(KeyboardInterrupt):
                threading.Event().wait()


class _Shop:
    """Takes payments, and fails on the first callback that it gets."""

    def __init__(self) -> None:
        self.callbacks: list[Caller] = []

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        caller, status = environ[CALLER_KEY], "200 OK"
        if caller.event_id:
            status = status if self.callbacks else "500 Internal Server Error"
            self.callbacks.append(caller)
        start_response(status, [("Content-Type", "application/json")])
        return [json.dumps({"paid_by": caller.key_id}).encode() + b"\n"]


def _show(last_heading: str, rows: list[list[str]], expected: dict[str, list[str]]) -> int:
    """Print a table, and return how many of its rows are wrong."""
    heading, *lines = aligned([["scheme", "sent", "status", "reason", last_heading], *rows])
    wrong = [row[2:] != expected[row[1]] for row in rows]
    say(heading)
    for line, is_wrong in zip(lines, wrong, strict=True):
        say(f"{line}  <- wrong" if is_wrong else line, "red" if is_wrong else None)
    say()
    return sum(wrong)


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
        holds = xpay.verify_response(response, partner.key.id, key, time.time())
        signature = {True: "verified", False: "WRONG", None: "none"}[holds]
        reason = reply.headers.get("sigguard-reason", "-")
        yield [partner.scheme.name, name, str(reply.status_code), reason, signature]


def _deliver(client: httpx.Client, provider: Partner, url: str, shop: _Shop) -> Iterator[list[str]]:
    """Send one event three times, each with a time and so a signature of its own."""
    for age, name in zip((120, 60, 0), _EXPECTED_OF_A_CALLBACK, strict=True):
        clock = partial(float, time.time() - age)
        sender, before = Partner(provider.scheme, provider.key.id, clock=clock), len(shop.callbacks)
        reply = client.post(f"{url}/hooks/stripe", json={"id": "evt_1"}, auth=sender.auth)
        view = "did not run"
        if len(shop.callbacks) > before:
            view = "ran, repeated" if shop.callbacks[-1].repeated else "ran"
        reason = reply.headers.get("sigguard-reason", "-")
        yield [provider.scheme.name, name, str(reply.status_code), reason, view]
