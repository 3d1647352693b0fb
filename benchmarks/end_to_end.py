"""Real servers on the loopback interface, under a bounded load from this process."""

import asyncio
import re
import statistics
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.timing import show
from benchmarks.workload import LOOP, partner, signed_orders
from sigguard.keys.generation import new_private_key, private_pem, public_pem
from sigguard.testing.partners import throwaway_material
from tests.support.processes import Process, free_port
from tests.support.redis_servers import RedisServer

CONNECTIONS, ROUNDS, PER_ROUND = 16, 5, 2000
SOAK_STEPS, SOAK_STEP_SECONDS, SOAK_RATE = 8, 30, 500
SERVERS = {
    "FastAPI on uvicorn": "uvicorn --factory benchmarks.apps:fastapi_app --no-access-log --port {}",
    "Flask on gunicorn": "gunicorn benchmarks.apps:flask_app() --threads 4 -b 127.0.0.1:{}",
}


def measure():
    requests = _on_the_wire(
        signed_orders(partner("xpay", clock=time.time), PER_ROUND * (ROUNDS + 1))
    )
    for name, command in SERVERS.items():
        with _deployments() as deployments, ExitStack() as stack:
            servers = {k: stack.enter_context(_serve(command, v)) for k, v in deployments.items()}
            rates, latencies = ({label: [] for label in servers} for _ in range(2))
            for number in range(ROUNDS + 1):
                batch = requests[number * PER_ROUND : (number + 1) * PER_ROUND]
                for label, server in servers.items():
                    rate, times = LOOP.run_until_complete(_load(server.port, batch))
                    if number:
                        rates[label].append(rate)
                        latencies[label] += times
        for label in servers:
            rate, p99 = (
                statistics.median(rates[label]),
                statistics.quantiles(latencies[label], n=100)[98],
            )
            ratio = rate / statistics.median(rates["unguarded"])
            show(f"{name}, {label} (p99 {p99 * 1e3:.1f} ms)", f"{rate:.0f}/s", ratio)


def soak():
    """Run for longer than claims live, at a steady rate, and watch each server's memory."""
    sender = partner("yo", clock=time.time)
    with ExitStack() as stack:
        servers = {}
        for name, command in SERVERS.items():
            deployments = stack.enter_context(_deployments())
            for label in ("memory", "SQLite", "Redis and signing"):
                servers[f"{name}, {label}"] = stack.enter_context(
                    _serve(command, deployments[label])
                )
        sizes, per_second = {label: [] for label in servers}, SOAK_RATE // len(servers)
        for _ in range(SOAK_STEPS):
            for _ in range(SOAK_STEP_SECONDS):
                started, batch = time.monotonic(), _on_the_wire(signed_orders(sender, per_second))
                for server in servers.values():
                    LOOP.run_until_complete(_load(server.port, batch))
                time.sleep(max(0, started + 1 - time.monotonic()))
            for label, server in servers.items():
                sizes[label].append(_resident_mib(server))
    count = per_second * SOAK_STEPS * SOAK_STEP_SECONDS
    print(f"Resident MiB every {SOAK_STEP_SECONDS} s, over {count} requests to each:")
    for label, samples in sizes.items():
        print(f"{label:42}" + "".join(f"{size:7.1f}" for size in samples))


@contextmanager
def _deployments():
    with tempfile.TemporaryDirectory(dir=".") as name, RedisServer() as redis:
        folder = Path(name).absolute()
        key = public_pem(throwaway_material("xpay", "bench-xpay", "rsa-v1_5-sha1"))
        secret = throwaway_material("yo", "bench-yo", "hmac-sha256")
        (folder / "keys.toml").write_text(
            f'[[keys]]\nid = "bench-xpay"\nscheme = "xpay"\npublic_key = """{key}"""\n'
            f'[[keys]]\nid = "bench-yo"\nscheme = "yo"\nsecret = "{secret}"\nwindow = 10\n'
        )
        guarded = {"SIGGUARD_KEYS": folder / "keys.toml", "SIGGUARD_REPLAY_URL": redis.url}
        signing = {
            "SIGGUARD_SIGNING_KEY": private_pem(new_private_key()),
            "SIGGUARD_REPLAY_PREFIX": "b",
        }
        yield {
            "unguarded": {},
            "memory": guarded | {"SIGGUARD_REPLAY_URL": "memory://"},
            "SQLite": guarded | {"SIGGUARD_REPLAY_URL": f"sqlite:///{folder}/replay.db"},
            "Redis": guarded,
            "Redis and signing": guarded | signing,
        }


def _serve(command, variables):
    port = free_port()
    return Process(command.format(port).split(), port=port, **variables)


def _on_the_wire(requests):
    def head(request):
        lines = "".join(f"{name}: {value}\r\n" for name, value in request.headers.items())
        return f"POST /pay HTTP/1.1\r\n{lines}\r\n".encode()

    return [head(request) + request.body for request in requests]


async def _load(port, requests):
    pending, latencies = iter(requests), []

    async def connection():
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for request in pending:
            started = time.perf_counter()
            writer.write(request)
            head = await reader.readuntil(b"\r\n\r\n")
            await reader.readexactly(int(re.search(rb"(?i)content-length: (\d+)", head)[1]))
            latencies.append(time.perf_counter() - started)
            if not head.startswith(b"HTTP/1.1 200"):
                raise SystemExit(f"A request was refused: {head!r}")
        writer.close()

    started = time.perf_counter()
    async with asyncio.timeout(60):
        await asyncio.gather(*(connection() for _ in range(CONNECTIONS)))
    return len(requests) / (time.perf_counter() - started), latencies


def _resident_mib(server):
    rows = subprocess.check_output(["ps", "-A", "-o", "pgid=,rss="], text=True).splitlines()
    return (
        sum(int(row.split()[1]) for row in rows if int(row.split()[0]) == server.popen.pid) / 1024
    )
