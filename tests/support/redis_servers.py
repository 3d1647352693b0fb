"""Real Redis servers: one, a Sentinel group, or a cluster.

The program is TEST_REDIS_SERVER, one on PATH, or the one that `scripts/find-server` has fetched.
With none, a test that needs it is skipped, or fails if TEST_REQUIRE_REDIS is set.
"""

import os
import shutil
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlencode

import pytest
import redis
import trustme
from redis.backoff import NoBackoff
from redis.retry import Retry

from tests.support.processes import ROOT, Process, free_port, wait_until

BINARY = (
    os.environ.get("TEST_REDIS_SERVER")
    or shutil.which("valkey-server")
    or shutil.which("redis-server")
    or max(ROOT.glob(".venv-servers/*/bin/*-server"), default=None)
)


class Certificates:
    """Files for servers that speak only TLS, and ask each client for a certificate too."""

    def __init__(self, folder):
        authority, self.ca, self.own = trustme.CA(), folder / "ca.pem", folder / "own.pem"
        authority.cert_pem.write_to_path(self.ca)
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(self.own)
        self.for_client = {"ssl_ca_certs": str(self.ca), "ssl_certfile": str(self.own)}

    def for_server(self, port):
        return [
            *("--port", 0, "--tls-port", port, "--tls-replication", "yes", "--tls-cluster", "yes"),
            *("--tls-ca-cert-file", self.ca, "--tls-cert-file", self.own),
            *("--tls-key-file", self.own),
        ]

    def secured(self, url):
        return f"rediss{url.removeprefix('redis')}?{urlencode(self.for_client)}"


class RedisServer:
    def __init__(self, *options, sentinel_config=None, password=None, tls=None):
        if not BINARY:
            give_up = pytest.fail if os.environ.get("TEST_REQUIRE_REDIS") else pytest.skip
            give_up("there is no Redis server: run scripts/find-server")
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self._folder = tempfile.TemporaryDirectory()
        self.folder = Path(self._folder.name)
        self._command = [BINARY, "--save", "", "--repl-diskless-sync-delay", "0"]
        if sentinel_config:
            (self.folder / "sentinel.conf").write_text(sentinel_config)
            self._command = [BINARY, self.folder / "sentinel.conf", "--sentinel"]
        listening = tls.for_server(self.port) if tls else ["--port", self.port]
        self._command += ["--bind", "127.0.0.1", *listening, *options]
        self.client = redis.Redis(
            "127.0.0.1", self.port, password=password, socket_timeout=5, protocol=2,
            retry=Retry(NoBackoff(), 1), ssl=bool(tls), **(tls.for_client if tls else {}),
        )  # fmt: skip

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.client.close()
        self.kill()
        self._folder.cleanup()

    def start(self):
        self._process = Process(self._command, port=self.port, cwd=self.folder).__enter__()
        wait_until(lambda: succeeds(self.client.ping), what="Redis to start")
        return self

    def kill(self):
        self._process.__exit__()

    def frozen(self):
        return self._process.frozen()

    def cpu_seconds(self):
        usage = self.client.info("cpu")
        return usage["used_cpu_sys"] + usage["used_cpu_user"]

    def is_synced(self):
        """As a replica, once it acknowledges writes."""
        return self.client.info("replication").get("master_link_status") == "up"


def succeeds(call):
    with suppress(redis.RedisError):
        return call()


@contextmanager
def sentinel_group(replicas=2, tls=None):
    """Yield the URL, the data servers with the master first, and the sentinels."""
    with ExitStack() as stack:

        def start(*options, **named):
            return stack.enter_context(RedisServer(*options, tls=tls, **named))

        master = start()
        servers = [
            master,
            *(start("--replicaof", "127.0.0.1", master.port) for _ in range(replicas)),
        ]
        wait_until(lambda: all(server.is_synced() for server in servers[1:]), what="replication")
        config = (
            f"sentinel monitor claims 127.0.0.1 {master.port} 2\n"
            "sentinel down-after-milliseconds claims 1000\n"
            "sentinel failover-timeout claims 4000\n"
        )
        sentinels = [start(sentinel_config=config) for _ in range(3)]

        def knows_everyone(sentinel):
            state = sentinel.client.sentinel_master("claims")
            return state["num-slaves"] == replicas and state["num-other-sentinels"] == 2

        wait_until(lambda: all(map(knows_everyone, sentinels)), what="the sentinels to meet")
        hosts = ",".join(f"127.0.0.1:{sentinel.port}" for sentinel in sentinels)
        yield f"redis+sentinel://{hosts}/claims", servers, sentinels


@contextmanager
def cluster(*options, replicas_each=0, tls=None):
    """Yield the URL and the nodes: three masters, then their replicas."""
    options += ("--cluster-enabled", "yes", "--cluster-node-timeout", "1500")
    with ExitStack() as stack:
        nodes = [
            stack.enter_context(RedisServer(*options, tls=tls))
            for _ in range(3 + 3 * replicas_each)
        ]

        def command(node, *words):
            return node.client.execute_command("CLUSTER", *words)

        for number, node in enumerate(nodes[:3]):
            command(node, "ADDSLOTS", *range(16384 * number // 3, 16384 * (number + 1) // 3))
            command(node, "SET-CONFIG-EPOCH", number + 1)
        for node in nodes[1:]:
            command(nodes[0], "MEET", "127.0.0.1", node.port)
        for number, node in enumerate(nodes[3:]):
            master = command(nodes[number % 3], "MYID")
            wait_until(lambda n=node, m=master: succeeds(lambda: command(n, "REPLICATE", m)))

        def is_ready(node):
            knows_replicas = command(node, "NODES").count(b"slave") == len(nodes) - 3
            return knows_replicas and b"cluster_state:ok" in command(node, "INFO")

        wait_until(lambda: all(map(is_ready, nodes)), what="the cluster to form")
        wait_until(lambda: all(node.is_synced() for node in nodes[3:]), what="replication")
        yield "redis+cluster://" + ",".join(f"127.0.0.1:{node.port}" for node in nodes[:3]), nodes
