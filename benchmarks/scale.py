"""Many tenants, and many live claims."""

import gc
import os
import tempfile
import time
from pathlib import Path

from benchmarks.timing import ROUNDS, interleave, micro, show
from benchmarks.workload import INTERFACES, bare, clock, guarded, partner, signed_orders, through
from sigguard import Key
from sigguard.replay.claims import make_claim
from sigguard.replay.memory import DEFAULT_CAPACITY, MemoryStore
from sigguard.replay.sqlite import SqliteStore

LIVE = 1_000_000


def measure():
    stripe = partner("stripe", routes=["POST /pay"])
    for interface in INTERFACES:
        apps = {}
        for count in (10, 10_000):
            others = [
                Key(f"t{n}", "stripe", secret=f"secret-{n}", routes=[f"POST /hooks/t{n}"])
                for n in range(count - 1)
            ]
            apps[count] = guarded(interface, keys=[*others, stripe.key])
        _compare(f"{interface}: 10,000 tenants / 10", interface, apps[10_000], apps[10], stripe)
    sender = partner("yo")
    _live_claims("memory", lambda _, clock: MemoryStore(DEFAULT_CAPACITY, clock), sender)
    with tempfile.TemporaryDirectory(dir=".") as folder:
        _live_claims("SQLite", lambda name, clock: SqliteStore(Path(folder, name), clock), sender)


def fresh_claims(key, count, now):
    """Each has a nonce, and so two ids."""
    return [
        make_claim(key, os.urandom(32), os.urandom(8).hex(), now, now + 600) for _ in range(count)
    ]


def _compare(what, interface, app, baseline, sender):
    requests = signed_orders(sender, 500 * (ROUNDS + 1))
    apps = {"app": app, "baseline": baseline, "bare": bare(interface)}
    times = interleave({name: through(interface, each, requests) for name, each in apps.items()})
    cost, base = (times[name] - times["bare"] for name in ("app", "baseline"))
    show(what, micro(cost), cost / base)


def _live_claims(kind, make_store, sender):
    now = [clock()]
    full = make_store("full", lambda: now[0])
    for _ in range(LIVE // 500):
        for claim in fresh_claims(sender.key, 500, now[0]):
            full.claim(claim)
    for interface in INTERFACES:
        app = guarded(interface, sender, replay_store=full)
        store = make_store(interface, clock)
        empty = guarded(interface, sender, replay_store=store)
        _compare(f"{interface} {kind}: a million live claims / none", interface, app, empty, sender)
        store.close()

    now[0] += 86400  # all of them expire at once
    gc.collect()
    for count, rest, pace in ((5_000, 0.001, "1 ms apart"), (50_000, 0, "with no pause")):
        claims = (each for _ in range(count) for each in fresh_claims(sender.key, 1, now[0]))
        longest = max(_timed(full.claim, each, rest) for each in claims)
        show(f"{kind}: longest claim {pace}, while a million expire", f"{longest * 1e3:.1f} ms")
    full.close()


def _timed(function, argument, rest):
    if rest:
        time.sleep(rest)
    started = time.perf_counter()
    function(argument)
    return time.perf_counter() - started
