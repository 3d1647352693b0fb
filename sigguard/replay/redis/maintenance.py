"""Maintenance of the Redis store, which the background worker runs twice a second."""

import logging
import re
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from sigguard._util.concurrency import run_blocking
from sigguard.errors import StoreError
from sigguard.replay.claims import LOSS_MESSAGE
from sigguard.replay.redis.address import Node
from sigguard.replay.redis.blocking import BlockingConnection, ConnectionPool
from sigguard.replay.redis.connection import CONNECT_SECONDS, Command, Interrupted, NotYet
from sigguard.replay.redis.executor import MAX_BATCH, Answer, BatchExecutor
from sigguard.replay.redis.shards import VISIT, Operation, Shard

logger = logging.getLogger("sigguard")

_BACKLOG_SECONDS = 0.3
# A shard that a request has reached this recently needs no visit.
_RECENT_SECONDS = 0.25
# Every worker finds a loss in a cluster within this long, and only the first logs it.
_ONE_REPORT_MS = 3000


class Maintenance:
    """The work that no request should wait for, done on connections of its own."""

    def __init__(self, executor: BatchExecutor, connect_seconds: float = CONNECT_SECONDS) -> None:
        self._executor = executor
        self._topology = executor.topology
        self._pool = ConnectionPool(connect_seconds)

    def maintain(self) -> bool:
        """Find the nodes, look for a loss, and work on the backlog for a while.

        Return whether work is left that should go on at once.
        """
        self._topology.refresh(self._ask_about_topology)
        shards = self._executor.shards.all
        now = self._executor.clock.now()
        self._visit([shard for shard in shards if not 0 < now - shard.seen.at < _RECENT_SECONDS])
        for shard in shards:
            shard.early.forget_overtaken(shard.seen.at)
        self._report_loss()
        until = time.monotonic() + _BACKLOG_SECONDS
        while True:
            has_repaired = self._repair()
            has_caught_up = self._catch_up()
            if not has_repaired and not has_caught_up:
                return False
            if time.monotonic() > until:
                return True

    def inspect(self) -> set[str]:
        """Learn every marker, or raise `StoreError`. Return the nodes' eviction policies."""
        self._topology.refresh(self._ask_about_topology)
        shards = self._executor.shards.all
        # With a second key, this also finds an endpoint that keeps keys in different slots.
        visits = [Operation(shard, VISIT, [shard.stem + "probe"]) for shard in shards]
        for _, answer in self._execute(visits):
            if isinstance(answer, StoreError):
                raise StoreError(*answer.args)
        policies = set()
        for node in {self._topology.owner(shard) for shard in shards}:
            # Hosted servers that forbid CONFIG mostly allow INFO.
            [report] = self._ask(node, [("INFO", "memory")])
            if isinstance(report, bytes):
                policies.update(re.findall(r"maxmemory_policy:(\S+)", report.decode("latin-1")))
        return policies

    def close(self) -> None:
        """Close the connections."""
        self._pool.close()

    def _visit(self, shards: Sequence[Shard]) -> None:
        """Check these shards' markers, so that an idle worker notices a loss too."""
        answers = self._execute([Operation(shard, VISIT) for shard in shards])
        self._execute(
            [operation for operation, answer in answers if isinstance(answer, Interrupted)]
        )

    def _report_loss(self) -> None:
        """Log a cluster's loss, unless another worker has just done so."""
        if not self._executor.has_loss_to_report:
            return
        self._executor.has_loss_to_report = False
        is_first = True
        shard = self._executor.shards.all[0]
        with suppress(StoreError):
            command = ("SET", shard.stem + "reported", "1", "NX", "PX", str(_ONE_REPORT_MS))
            [reply] = self._ask(self._topology.owner(shard), [command])
            is_first = reply is not None
        if is_first:
            logger.error(LOSS_MESSAGE, "Redis")

    def _repair(self) -> bool:
        """Write a batch of early claims again on each node. Return whether any got through."""
        by_node = defaultdict(set)
        for shard in self._executor.shards.all:
            if shard.early.to_write:
                with suppress(NotYet):
                    by_node[self._topology.owner(shard)].add(shard)
        results = [
            run_blocking(self._executor.repair(self._connection(node), shards))
            for node, shards in by_node.items()
        ]
        return any(results)

    def _catch_up(self) -> bool:
        """Retry a batch of overdue operations. Return whether any got through."""
        overdue = self._executor.overdue
        operations = [overdue.popleft() for _ in range(min(len(overdue), MAX_BATCH))]
        failed = [
            operation
            for operation, answer in self._execute(operations)
            if isinstance(answer, StoreError)
        ]
        overdue.extend(failed)
        return len(failed) < len(operations)

    def _execute(self, operations: Iterable[Operation]) -> list[tuple[Operation, Answer]]:
        """Send each operation to its shard's owner, once. Return each with its answer."""
        by_node: defaultdict[Node, list[Operation]] = defaultdict(list)
        results: list[tuple[Operation, Answer]] = []
        for operation in operations:
            try:
                by_node[self._topology.owner(operation.shard)].append(operation)
            except NotYet as unknown:
                results.append((operation, NotYet(*unknown.args)))
        for node, batch in by_node.items():
            answers = run_blocking(self._executor.execute(self._connection(node), batch))
            results += zip(batch, answers, strict=True)
        return results

    def _ask_about_topology(self, node: Node, commands: Sequence[Command]) -> list[Any]:
        """Ask a Sentinel or a cluster's node, and again if the connection had gone stale."""
        connection = self._pool.to(node, self._executor.address.discovery_options)
        try:
            return run_blocking(connection.ask(commands))
        except Interrupted:
            return run_blocking(connection.ask(commands))

    def _ask(self, node: Node, commands: Sequence[Command]) -> list[Any]:
        """Send plain commands to a node that holds data."""
        return run_blocking(self._connection(node).ask(commands))

    def _connection(self, node: Node) -> BlockingConnection:
        """Return the connection to a node that holds data."""
        return self._pool.to(node, self._executor.address.options)
