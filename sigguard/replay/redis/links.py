"""Connections to Redis through redis-py's own clients, blocking or asyncio."""

import asyncio
import inspect
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import redis
import redis.asyncio
import redis.asyncio.cluster
import redis.asyncio.retry
import redis.cluster
import redis.retry
from redis.backoff import NoBackoff

from sigguard.errors import StoreError, printable
from sigguard.replay.redis.address import RedisAddress
from sigguard.replay.redis.ledger import Call

_SOCKET_TIMEOUT = 0.8
_SENTINEL_TIMEOUT = 0.25
_REPLICA_WAIT_MS = 500


@dataclass
class Master:
    """Where Sentinel last said the master is. A process's links share one."""

    address: object = None


class RedisLink:
    """Connects on first use, and starts afresh after any failure.

    redis-py's own retries are off, so that the time taken stays bounded. The one retry here
    is safe because a claim that meets its own token succeeds.
    """

    def __init__(self, address: RedisAddress, master: Master, *, for_loop: bool) -> None:
        self._address, self._for_loop = address, for_loop
        self._client: Any = None
        self._sentinel: Any = None
        self._master, self._master_then = master, master.address
        self._connections_made = 0

    async def run(self, calls: Sequence[Call], replicas: int) -> list[Any]:
        commands = [("EVAL", c.script, len(c.keys), *c.keys, *c.arguments) for c in calls]
        may_retry = True
        while True:
            try:
                return await self._run(commands, replicas)
            except (Exception, asyncio.CancelledError) as error:
                await self.close()
                if isinstance(error, StoreError | asyncio.CancelledError):
                    raise
                if not may_retry or isinstance(error, redis.TimeoutError):
                    raise StoreError(f"Redis failed: {self._describe(error)}") from None
                may_retry = False

    async def find_master(self) -> None:
        """After a planned failover the old master takes writes for seconds, with no error."""
        if self._address.kind == "sentinel":
            await self._connected()
            with suppress(redis.RedisError):
                self._master.address = await _done(
                    self._sentinel.discover_master(self._address.name)
                )

    async def eviction_policies(self) -> set[str]:
        """`INFO` is allowed on hosted servers that forbid `CONFIG`. Empty if it is not."""
        client = await self._connected()
        try:
            if self._address.kind == "cluster":
                reports = [client.info("memory", target_nodes=n) for n in client.get_primaries()]
            else:
                reports = [client.info("memory")]
        except redis.RedisError:
            return set()
        return {report["maxmemory_policy"] for report in reports if "maxmemory_policy" in report}

    async def close(self) -> None:
        clients = [self._client, *(self._sentinel.sentinels if self._sentinel else ())]
        self._client = self._sentinel = None
        for client in filter(None, clients):
            with suppress(Exception):
                await _done(client.aclose() if self._for_loop else client.close())

    async def _run(self, commands: list[tuple[Any, ...]], replicas: int) -> list[Any]:
        client = await self._connected()
        if len(commands) == 1 and not replicas and self._address.kind != "cluster":
            return [await _done(client.execute_command(*commands[0]))]
        pipeline = client.pipeline(transaction=False)
        targets: list[dict[str, Any]] = [{}] * len(commands)
        if self._address.kind == "cluster":
            targets = [{"target_nodes": client.get_node_from_key(each[3])} for each in commands]
        for command, target in zip(commands, targets, strict=True):
            pipeline.execute_command(*command, **target)
        if replicas:
            # WAIT speaks for the connection that it is sent on, so each node gets one.
            for target in {id(each.get("target_nodes")): each for each in targets}.values():
                pipeline.execute_command("WAIT", replicas, _REPLICA_WAIT_MS, **target)
        replies: list[Any] = await _done(pipeline.execute(raise_on_error=False))
        for reply in replies:
            if isinstance(reply, Exception):
                raise reply
        if any(count < replicas for count in replies[len(commands) :]):
            raise StoreError(f"fewer than {replicas} Redis replicas acknowledged the claim.")
        return replies[: len(commands)]

    async def _connected(self) -> Any:
        if self._master_then != self._master.address:
            self._master_then = self._master.address
            await self.close()
        if self._client is None:
            self._client = self._make_client()
            if self._for_loop and self._address.kind == "cluster":
                await self._client.initialize()
        return self._client

    def _make_client(self) -> Any:
        address = self._address
        api: Any = redis.asyncio if self._for_loop else redis
        common = {"retry": api.retry.Retry(NoBackoff(), 0), "protocol": 2}
        # On a loop the caller keeps the time, since a busy loop would trip a socket's time-out.
        options = (
            common | dict(address.options) | _timeouts(None if self._for_loop else _SOCKET_TIMEOUT)
        )
        if address.kind == "unix":
            return api.Redis(unix_socket_path=address.name, **options)
        # Each new client starts at the next host, in case the first is the one that hangs.
        turn = self._connections_made % len(address.hosts)
        self._connections_made += 1
        hosts = address.hosts[turn:] + address.hosts[:turn]
        if address.kind == "cluster":
            nodes = [api.cluster.ClusterNode(*host) for host in hosts]
            return api.RedisCluster(startup_nodes=nodes, require_full_coverage=False, **options)
        if address.kind == "sentinel":
            to_sentinels = common | dict(address.sentinel_options) | _timeouts(_SENTINEL_TIMEOUT)
            self._sentinel = api.Sentinel(hosts, sentinel_kwargs=to_sentinels)
            return self._sentinel.master_for(address.name, **options)
        return api.Redis(host=hosts[0][0], port=hosts[0][1], **options)

    def _describe(self, error: BaseException) -> str:
        text = f"{type(error).__name__}: {error}"
        for name, value in (*self._address.options, *self._address.sentinel_options):
            if name == "password":
                text = text.replace(str(value), "***").replace(repr(value)[1:-1], "***")
        return printable(text, 300)


def _timeouts(seconds: float | None) -> dict[str, object]:
    return {"socket_timeout": seconds, "socket_connect_timeout": seconds}


async def _done(result: Any) -> Any:
    return await result if inspect.isawaitable(result) else result
