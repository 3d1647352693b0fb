"""An 8 MiB body, against hashing it once."""

import hashlib
import os
import tracemalloc

from benchmarks.timing import ROUNDS, each, interleave, show
from benchmarks.workload import INTERFACES, URL, bare, guarded, partner, through

SIZE = 8 * 1024 * 1024


def measure():
    for scheme, hash_name in (("xpay", "sha1"), ("yop", "sha256")):
        sender, headers = partner(scheme), {"content-type": "application/json"}
        bodies = [b'["%s"]' % os.urandom(SIZE // 2 - 2).hex().encode() for _ in range(ROUNDS + 1)]
        requests = [sender.sign("POST", URL, content=body, headers=headers) for body in bodies]
        contestants = {"hash": each(lambda body, name=hash_name: hashlib.new(name, body), bodies)}
        for interface in INTERFACES:
            contestants[interface] = through(interface, guarded(interface, sender), requests)
            contestants[interface, "bare"] = through(interface, bare(interface), requests)
        times = interleave(contestants)
        for interface in INTERFACES:
            cost = times[interface] - times[interface, "bare"]
            what = f"{interface} {scheme}, 8 MiB"
            show(
                f"{what}: added cost / hashing",
                f"{cost * 1e3:.1f} ms",
                cost / times["hash"],
                at_most=1.5,
            )
            peak = _peak(through(interface, guarded(interface, sender), requests)(0))
            show(f"{what}: peak memory / body", f"{peak / 2**20:.1f} MiB", peak / SIZE, at_most=2.2)


def _peak(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
