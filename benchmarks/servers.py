"""The CPU that sigguard adds on real servers, against a check written by hand."""

import statistics
import time
from contextlib import ExitStack

import httpx

from benchmarks.deployments import (
    GUNICORN,
    UVICORN,
    guarded_by_sigguard,
    key_folder,
    load,
    on_the_wire,
    serve,
)
from benchmarks.timing import batch_of, micro, show
from benchmarks.workload import partner, signed_orders
from tests.support.redis_servers import RedisServer

ROUNDS, PER_ROUND = 40, 256
# The server, the connections, and the target.
CASES = {
    "FastAPI on uvicorn, 1 connection": (UVICORN, 1, 1.3),
    "FastAPI on uvicorn, 16 connections": (UVICORN, 16, 0.8),
    "Flask on gunicorn's sync worker": (GUNICORN, 1, 1.4),
}


def measure():
    sender = partner("xpay", clock=time.time)
    requests = on_the_wire(signed_orders(sender, PER_ROUND * (ROUNDS + 1)))
    for name, (command, connections, target) in CASES.items():
        rounds = _take_turns(command, connections, requests)
        bare = statistics.median(sum(each["bare"]) for each in rounds)
        show(f"{name}: the bare app", micro(bare))
        added = {}
        for guard in ("by hand", "sigguard"):
            # Turns of one round met the same neighbours, so they are compared with each other.
            added[guard] = statistics.median(sum(r[guard]) - sum(r["bare"]) for r in rounds)
            in_redis = statistics.median(each[guard][1] for each in rounds)
            show(f"  {guard} adds ({micro(in_redis)} in Redis)", micro(added[guard]))
        show("  sigguard / by hand", "", added["sigguard"] / added["by hand"], at_most=target)


def _take_turns(command, connections, requests):
    """Return, for each round and contestant, the server's and Redis's CPU seconds a request."""
    with ExitStack() as stack:
        folder = stack.enter_context(key_folder())
        client = stack.enter_context(httpx.Client(trust_env=False, timeout=30))
        stores = {guard: stack.enter_context(RedisServer()) for guard in ("by hand", "sigguard")}
        variables = {
            "bare": {},
            "by hand": {
                "BENCH_GUARD": "by-hand",
                "BENCH_PUBLIC_KEY": folder / "partner.pem",
                "BENCH_REDIS_URL": stores["by hand"].url,
            },
            "sigguard": guarded_by_sigguard(folder, stores["sigguard"].url),
        }
        servers = {k: stack.enter_context(serve(command, v)) for k, v in variables.items()}

        def cpu(guard):
            in_server = float(client.get(f"{servers[guard].url}/cpu").text)
            return in_server, stores[guard].cpu_seconds() if guard in stores else 0

        def turn(guard, batch):
            before = cpu(guard)
            load(servers[guard], batch, connections)
            return [(b - a) / len(batch) for a, b in zip(before, cpu(guard), strict=True)]

        rounds, order = [], list(servers)
        for number in range(ROUNDS + 1):
            order = order[1:] + order[:1]
            rounds.append({each: turn(each, batch_of(requests, number, ROUNDS)) for each in order})
        return rounds[1:]  # The first only warms up.
