"""Where an accepted request's time goes, by sampling."""

import signal
import time
from collections import Counter
from pathlib import Path

from benchmarks.timing import ROUNDS, micro, show
from benchmarks.workload import guarded, partner, signed_orders, through

PARTS = {
    "algorithms.py": "cryptography",
    "adapters": "adapter",
    "asgi.py": "adapter",
    "concurrency.py": "adapter",
    "messages": "parsing and encoding",
    "json": "parsing and encoding",
    "schemes": "scheme",
    "replay": "claim and memory store",
    "benchmarks": "app and driver",
    "sigguard": "pipeline",
}


def measure():
    for scheme in ("xpay", "yo", "etc"):
        sender, parts, functions = partner(scheme), Counter(), Counter()
        requests = signed_orders(sender)
        seconds = sum(
            _sample(guarded("ASGI", sender), requests, parts, functions) for _ in range(10)
        )
        per_sample = seconds / (10 * len(requests)) / parts.total()
        for part, count in parts.most_common():
            show(f"ASGI {scheme}: {part}", micro(count * per_sample), count / parts.total())
        costliest = (f"{name} {micro(n * per_sample)}" for name, n in functions.most_common(4))
        print(f"  costliest functions: {', '.join(costliest)}")


def _sample(app, requests, parts, functions):
    def on_tick(_, frame):
        while frame.f_code.co_filename.startswith("<"):  # generated code counts as its caller's
            frame = frame.f_back
        names = reversed(Path(frame.f_code.co_filename).parts[-4:])
        parts[next((PARTS[name] for name in names if name in PARTS), "app and driver")] += 1
        functions[frame.f_code.co_qualname] += 1

    signal.signal(signal.SIGALRM, on_tick)
    seconds, send = 0, through("ASGI", app, requests)
    for work in map(send, range(ROUNDS + 1)):
        started = time.perf_counter()
        signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)
        work()
        signal.setitimer(signal.ITIMER_REAL, 0)
        seconds += time.perf_counter() - started
    return seconds
