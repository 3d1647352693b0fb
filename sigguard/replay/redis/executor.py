"""The batch executor: the one path by which operations reach a node and their answers return."""

import logging
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from redis import exceptions

from sigguard.errors import StoreError
from sigguard.replay.claims import LOSS_MESSAGE
from sigguard.replay.redis.address import Node, RedisAddress
from sigguard.replay.redis.clock import WatchedClock
from sigguard.replay.redis.connection import (
    REPLICA_WAIT_SECONDS,
    Call,
    Command,
    Connection,
    Interrupted,
    NotYet,
)
from sigguard.replay.redis.shards import (
    LOSS_FOUND,
    LOSS_KNOWN,
    Operation,
    Script,
    Shard,
    Shards,
    Snapshot,
)
from sigguard.replay.redis.topology import make_topology

logger = logging.getLogger("sigguard")

# So many operations hold Redis up for a few milliseconds.
MAX_BATCH = 256
_MAX_OVERDUE = 100_000
# The answers of a script that found another marker, and so did nothing.
_CHANGED = (LOSS_FOUND, LOSS_KNOWN)

# Operations may share one error, so it is copied before it is raised.
Answer = str | StoreError


class BatchExecutor:
    """Sends batches of operations, and reads what the replies say of losses and replicas.

    It holds all that a process knows of Redis. The process's threads and event loops share one, and
    each brings its own connection.
    """

    def __init__(
        self, address: RedisAddress, clock: Callable[[], float], parent: "BatchExecutor | None"
    ) -> None:
        self.address = address
        self.shards: Shards = Shards(address, parent.shards if parent else None)
        self.clock: WatchedClock = WatchedClock(clock, parent.clock if parent else None)
        self.topology = make_topology(address, self.shards.all)
        # Releases and finishes that are still to be done. Some undo an operation that was
        # answered with 503, but may have been written all the same.
        self.overdue: deque[Operation] = deque(maxlen=_MAX_OVERDUE)
        self.has_loss_to_report = False
        wait: Command = ("WAIT", str(address.replicas), str(int(REPLICA_WAIT_SECONDS * 1000)))
        self._wait_for_replicas: list[Command] = [wait] if address.replicas else []

    async def execute(
        self, connection: Connection, operations: Sequence[Operation]
    ) -> list[Answer]:
        """Execute a batch, and return an answer for each operation.

        An operation that meets a changed marker has not run. It is sent again after a repair.
        """
        answers = await self._send(connection, operations)
        for _ in range(2):
            if LOSS_FOUND not in answers and LOSS_KNOWN not in answers:
                return answers
            again = [index for index, answer in enumerate(answers) if answer in _CHANGED]
            await self.repair(connection, {operations[index].shard for index in again})
            resent = await self._send(connection, [operations[index] for index in again])
            for index, answer in zip(again, resent, strict=True):
                answers[index] = answer
        problem = "Redis keeps losing its keys. Set maxmemory-policy to noeviction."
        return [StoreError(problem) if each in _CHANGED else each for each in answers]

    async def repair(self, connection: Connection, shards: set[Shard]) -> bool:
        """Write one batch of early claims again after a loss. Return whether any got through."""
        operations: list[Operation] = []
        for shard in shards:
            operations += shard.early.take(MAX_BATCH - len(operations))
        failed = operations
        try:
            answers = await self._send(connection, operations) if operations else []
            failed = [
                operation
                for operation, answer in zip(operations, answers, strict=True)
                if isinstance(answer, StoreError) or answer in _CHANGED
            ]
        finally:
            for operation in failed:
                operation.shard.early.to_write.append(operation)
        return len(failed) < len(operations)

    async def _send(self, connection: Connection, operations: Sequence[Operation]) -> list[Answer]:
        """Make one round trip, and return an answer for each operation.

        Operations of the same shard and script share one call. If any of them can let a request in,
        `WAIT` follows on the same connection, since it counts only that connection's writes.
        """
        groups: dict[tuple[Shard, Script, Snapshot], list[int]] = {}
        for index, operation in enumerate(operations):
            group = (operation.shard, operation.script, operation.shard.seen)
            groups.setdefault(group, []).append(index)
        now = self.clock.now()
        calls: list[Call] = []
        wait: list[Command] = []
        for (shard, script, seen), members in groups.items():
            keys = [shard.marker]
            words = ""
            for index in members:
                keys += operations[index].keys
                words += operations[index].words
            heading = self.shards.heading(seen, now)
            calls.append((script, (str(len(keys)), *keys, heading, words)))
            if script.lets_in:
                wait = self._wait_for_replicas
        try:
            replies = await connection.run(calls, wait)
        except StoreError as error:
            self.topology.doubt(connection.node)
            return [error] * len(operations)
        unacknowledged = self._check_replicas(connection, replies.pop()) if wait else None

        # A call's reply has a letter for each operation, or one outcome that holds for them all.
        answers: list[Answer] = [""] * len(operations)
        for ((shard, script, seen), members), reply in zip(groups.items(), replies, strict=True):
            if isinstance(reply, Exception):
                result: Answer = await self._interpret(connection, shard, reply)
            else:
                result = self._read(shard, seen, reply, now)
                if unacknowledged and script.lets_in:
                    result = unacknowledged
            for place, index in enumerate(members):
                if isinstance(result, StoreError) or result in _CHANGED:
                    answers[index] = result
                else:
                    answers[index] = result[place]
        return answers

    def _read(self, shard: Shard, sent: Snapshot, reply: bytes, now: float) -> str:
        """Take in what a script's reply says of the marker, and return the answers' letters."""
        epoch, count, own_count, newest, letters = reply.decode().split(" ")
        shard.note(sent, Snapshot(epoch, int(count), int(own_count), now))
        self.clock.note_newest(shard, newest)
        if letters == LOSS_FOUND:
            if len(self.shards.all) == 1:
                logger.error(LOSS_MESSAGE, "Redis")
            else:  # Other workers may be first at other shards, so maintenance decides who logs.
                self.has_loss_to_report = True
        return letters

    def _check_replicas(self, connection: Connection, reply: Any) -> StoreError | None:
        """Return an error unless the reply to `WAIT` counts enough replicas."""
        if isinstance(reply, Exception):
            return StoreError(connection.describe(reply))
        if reply < self.address.replicas:
            return StoreError(
                f"fewer than {self.address.replicas} Redis replicas acknowledged the claim."
            )
        return None

    async def _interpret(
        self, connection: Connection, shard: Shard, error: Exception
    ) -> StoreError:
        """Turn Redis's error reply into ours, whose class says whether to retry."""
        text = connection.describe(error)
        if isinstance(error, exceptions.MovedError):
            if self.topology.redirect(shard, Node(error.host or connection.node.host, error.port)):
                return NotYet(text)
            return StoreError(f"{text} This is a cluster: start the URL with redis+cluster.")
        if isinstance(error, exceptions.AskError | exceptions.TryAgainError):
            # Half of a shard is of no use, so its operations wait until all of it has moved.
            return NotYet(f"slot {shard.slot} of the Redis cluster is being moved.")
        if isinstance(error, exceptions.ClusterCrossSlotError):
            return StoreError(f"{text} Set SIGGUARD_REPLAY_PREFIX to a hash tag, such as {{sg}}.")
        self.topology.doubt(connection.node)
        if "READONLY" in text or isinstance(error, exceptions.ReadOnlyError):
            await (
                connection.drop()
            )  # The node was demoted, and its name may now lead to the new master.
            return Interrupted(text)
        return StoreError(text)
