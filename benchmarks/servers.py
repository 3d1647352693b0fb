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

LAUNCHES, ROUNDS, PER_ROUND = 5, 12, 256
GUARDS = ("by hand", "sigguard")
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
        # One launch differs from the next by more than its rounds differ from each other.
        launches = [_medians(_take_turns(command, connections, requests)) for _ in range(LAUNCHES)]
        middle = {what: statistics.median(each[what] for each in launches) for what in launches[0]}
        show(f"{name}: the bare app", micro(middle["bare"]))
        for guard in GUARDS:
            show(f"  {guard} adds ({micro(middle[guard, 'Redis'])} in Redis)", micro(middle[guard]))
        ratios = sorted(each["ratio"] for each in launches)
        spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
        show("  sigguard / by hand", spread, middle["ratio"], at_most=target)


def _medians(rounds):
    """Return one launch's figures. Turns of one round met the same neighbours, so they pair up."""
    found = {"bare": statistics.median(sum(each["bare"]) for each in rounds)}
    for guard in GUARDS:
        found[guard] = statistics.median(sum(each[guard]) - sum(each["bare"]) for each in rounds)
        found[guard, "Redis"] = statistics.median(each[guard][1] for each in rounds)
    found["ratio"] = found["sigguard"] / found["by hand"]
    return found


def _take_turns(command, connections, requests):
    """Return, for each round and contestant, the server's and Redis's CPU seconds a request."""
    with ExitStack() as stack:
        folder = stack.enter_context(key_folder())
        client = stack.enter_context(httpx.Client(trust_env=False, timeout=30))
        stores = {guard: stack.enter_context(RedisServer()) for guard in GUARDS}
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
