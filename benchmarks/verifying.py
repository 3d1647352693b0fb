"""The added cost of each scheme, of a refusal and of an exempt route."""

import logging
from contextlib import contextmanager

from benchmarks import peers
from benchmarks.timing import interleave, micro, show
from benchmarks.workload import INTERFACES, bare, clock, guarded, partner, signed_orders, through
from sigguard import Key

SCHEMES = ("xpay", "yo", "yop", "rsa2", "etc")
HEADER_SCHEMES = ("xpay", "yo", "yop")


def measure():
    partners = {scheme: partner(scheme) for scheme in SCHEMES}
    orders = {scheme: signed_orders(sender) for scheme, sender in partners.items()}
    contestants = {
        "mohawk": peers.hawk(),
        "standardwebhooks": peers.standard_webhooks(),
        "bare RSA-2048 verify": peers.bare_verify(),
        "bare HMAC": peers.bare_hmac(),
    }
    references = list(contestants)
    rfc_keys = {
        "RSA": Key(
            "peer", "rfc9421", public_key=peers.RSA_KEY.public_key(), algorithm="rsa-v1_5-sha256"
        ),
        "HMAC": Key("peer", "rfc9421", secret=peers.SECRET),
    }
    for kind in rfc_keys:
        contestants[kind], orders[kind] = peers.message_signatures(kind)
    for interface in INTERFACES:
        for name, requests in orders.items():
            keys = [rfc_keys[name]] if name in rfc_keys else [partners[name].key]
            contestants[interface, name] = through(
                interface, guarded(interface, keys=keys), requests
            )
            contestants[interface, name, "bare"] = through(interface, bare(interface), requests)
        exempt = guarded(interface, partners["yo"], exempt=["GET /health", "/docs/*", "/pay"])
        contestants[interface, "exempt"] = through(interface, exempt, orders["yo"])
        for scheme in HEADER_SCHEMES:
            contestants |= _refusals(interface, scheme, orders[scheme])
    contestants["least"] = through("ASGI", peers.least_xpay(), orders["xpay"])
    times = interleave(contestants)

    def added(interface, name):
        return times[interface, name] - times[interface, name, "bare"]

    for kind in rfc_keys:
        show(f"peer: http-message-signatures, {kind}", micro(times[kind]))
    for name in references:
        show(name, micro(times[name]))
    least = times["least"] - times["ASGI", "xpay", "bare"]
    show("ASGI xpay with no checks but the signature / peer", micro(least), least / times["RSA"])
    for interface in INTERFACES:
        for scheme in SCHEMES:
            cost, peer = added(interface, scheme), times["HMAC" if scheme == "yo" else "RSA"]
            show(f"{interface} {scheme}: added cost / peer", micro(cost), cost / peer)
        for kind in rfc_keys:
            cost = added(interface, kind)
            what = f"{interface} rfc9421 {kind}: added cost / peer"
            show(what, micro(cost), cost / times[kind])
        cost = times[interface, "exempt"] - times[interface, "yo", "bare"]
        what = f"{interface} exempt route / yo"
        show(what, micro(cost), cost / added(interface, "yo"))
        for name, cost in times.items():
            if name[0] == interface and len(name) == 4:
                _, scheme, reason, log = name
                what = f"{interface} {scheme}: {reason}, {log} / accepting"
                show(what, micro(cost), cost / times[interface, scheme])


def _refusals(interface, scheme, requests):
    """The same requests, to a server that lacks their key and to one whose clock has moved on."""
    known = partner(scheme)
    apps = {
        "unknown key": guarded(interface, keys=[known.key.changed(id="somebody-else")]),
        "stale": guarded(interface, known, clock=lambda: clock() + 10**6),
    }
    contestants = {}
    for reason, app in apps.items():
        send = through(interface, app, requests, status=401, reads_body=False)
        contestants[interface, scheme, reason, "logged"] = send
        contestants[interface, scheme, reason, "not logged"] = _unlogged(send)
    return contestants


def _unlogged(contestant):
    return lambda number: _log_off()(contestant(number))


@contextmanager
def _log_off():
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)
