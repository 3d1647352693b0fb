"""Verifying a request and signing its response with X-Pay."""

import time

from benchmarks import peers
from benchmarks.timing import interleave, micro, show
from benchmarks.workload import COUNT, INTERFACES, bare, guarded, partner, signed_orders, through


def measure():
    sender = partner("xpay")
    requests = signed_orders(sender, 4 * COUNT)  # long rounds, so that the last few count little

    def signing(interface, **options):
        return through(
            interface, guarded(interface, sender, sign_responses="xpay"), requests, **options
        )

    contestants = {"verify": peers.bare_verify(), "sign": peers.bare_sign()}
    for interface in INTERFACES:
        contestants[interface] = signing(interface)
        contestants[interface, "bare"] = through(interface, bare(interface), requests)
    times = interleave(contestants)
    show("bare RSA-2048 sign", micro(times["sign"]))
    for interface in INTERFACES:
        cost = times[interface] - times[interface, "bare"]
        ratio = cost / (times["verify"] + times["sign"])
        show(f"{interface} verify and sign / bare verify and sign", micro(cost), ratio, at_most=1.3)

    contestants = {
        "one": peers.bare_sign(),
        "two": peers.bare_sign_in_two_threads(),
        "ours": signing("ASGI", in_flight=64),
    }
    times = interleave(contestants, timer=time.perf_counter)
    show("bare signing, one thread", f"{1 / times['one']:.0f}/s")
    show("bare signing, two threads", f"{1 / times['two']:.0f}/s", times["one"] / times["two"])
    ratio = times["one"] / times["ours"]
    show("ASGI, 64 in flight / one thread", f"{1 / times['ours']:.0f}/s", ratio, at_least=1.4)
