"""What the patrol does for Redis, twice a second, on connections of its own."""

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
from sigguard.replay.redis import scripts
from sigguard.replay.redis.address import Node
from sigguard.replay.redis.blocking import BlockingLine, Lines
from sigguard.replay.redis.courier import MAX_BATCH, Answer, Courier
from sigguard.replay.redis.lines import CONNECT_SECONDS, Command, Interrupted, NotYet
from sigguard.replay.redis.shards import Shard, Step

logger = logging.getLogger("sigguard")

_BACKLOG_SECONDS = 0.3
# A shard that a request has reached this recently needs no visit.
_RECENT_SECONDS = 0.25
# Every worker finds a loss in a cluster within this long, and only the first logs it.
_ONE_REPORT_MS = 3000


class Rounds:
    def __init__(self, courier: Courier, connect_seconds: float = CONNECT_SECONDS) -> None:
        self._courier, self._topology = courier, courier.topology
        self._lines = Lines(connect_seconds)

    def make_round(self) -> bool:
        """Return whether work is left that should go on at once."""
        self._topology.refresh(self._ask_about_topology)
        shards = self._courier.shards.all
        now = self._courier.clock.now()
        self._visit([shard for shard in shards if not 0 < now - shard.seen.at < _RECENT_SECONDS])
        for shard in shards:
            shard.early.forget_overtaken(shard.seen.at)
        self._report_loss()
        until = time.monotonic() + _BACKLOG_SECONDS
        while self._mend() | self._catch_up():
            if time.monotonic() > until:
                return True
        return False

    def inspect(self) -> set[str]:
        """Learn every marker, or raise `StoreError`. Return the nodes' eviction policies."""
        self._topology.refresh(self._ask_about_topology)
        shards = self._courier.shards.all
        # With a second key, this also finds an endpoint that keeps keys in different slots.
        visits = [Step(shard, scripts.VISIT, [shard.stem + "probe"]) for shard in shards]
        for _, answer in self._deliver(visits):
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
        self._lines.close()

    def _visit(self, shards: Sequence[Shard]) -> None:
        answers = self._deliver([Step(shard, scripts.VISIT) for shard in shards])
        self._deliver([step for step, answer in answers if isinstance(answer, Interrupted)])

    def _report_loss(self) -> None:
        if not self._courier.has_loss_to_report:
            return
        self._courier.has_loss_to_report, is_first = False, True
        shard = self._courier.shards.all[0]
        with suppress(StoreError):
            command = ("SET", shard.stem + "reported", "1", "NX", "PX", str(_ONE_REPORT_MS))
            is_first = self._ask(self._topology.owner(shard), [command]) != [None]
        if is_first:
            logger.error(LOSS_MESSAGE, "Redis")

    def _mend(self) -> bool:
        """Return whether it got anywhere."""
        by_node = defaultdict(set)
        for shard in self._courier.shards.all:
            if shard.early.to_write:
                with suppress(NotYet):
                    by_node[self._topology.owner(shard)].add(shard)
        results = [
            run_blocking(self._courier.mend(self._line(node), shards))
            for node, shards in by_node.items()
        ]
        return any(results)

    def _catch_up(self) -> bool:
        """Return whether it got anywhere."""
        overdue = self._courier.overdue
        steps = [overdue.popleft() for _ in range(min(len(overdue), MAX_BATCH))]
        failed = [step for step, answer in self._deliver(steps) if isinstance(answer, StoreError)]
        overdue.extend(failed)
        return len(failed) < len(steps)

    def _deliver(self, steps: Iterable[Step]) -> list[tuple[Step, Answer]]:
        by_node: defaultdict[Node, list[Step]] = defaultdict(list)
        results: list[tuple[Step, Answer]] = []
        for step in steps:
            try:
                by_node[self._topology.owner(step.shard)].append(step)
            except NotYet as unknown:
                results.append((step, NotYet(*unknown.args)))
        for node, batch in by_node.items():
            answers = run_blocking(self._courier.deliver(self._line(node), batch))
            results += zip(batch, answers, strict=True)
        return results

    def _ask_about_topology(self, node: Node, commands: Sequence[Command]) -> list[Any]:
        line = self._lines.to(node, self._courier.address.discovery_options)
        try:
            return run_blocking(line.ask(commands))
        except Interrupted:
            return run_blocking(line.ask(commands))

    def _ask(self, node: Node, commands: Sequence[Command]) -> list[Any]:
        return run_blocking(self._line(node).ask(commands))

    def _line(self, node: Node) -> BlockingLine:
        return self._lines.to(node, self._courier.address.options)
