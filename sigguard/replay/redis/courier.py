"""The one path by which steps reach a node and their answers come back."""

import logging
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from redis import exceptions

from sigguard.errors import StoreError
from sigguard.replay.claims import LOSS_MESSAGE
from sigguard.replay.redis.address import Node, RedisAddress
from sigguard.replay.redis.clock import WatchedClock
from sigguard.replay.redis.lines import REPLICA_WAIT_SECONDS, Command, Interrupted, Line, NotYet
from sigguard.replay.redis.scripts import LOSS_FOUND, LOSS_KNOWN, Script
from sigguard.replay.redis.shards import Shard, Shards, Sighting, Step
from sigguard.replay.redis.topology import make_topology

logger = logging.getLogger("sigguard")

# So many steps hold Redis up for a few milliseconds.
MAX_BATCH = 256
_MAX_OVERDUE = 100_000
_CHANGED = (LOSS_FOUND, LOSS_KNOWN)

# Steps may share one error, so it is copied before it is raised.
Answer = str | StoreError


class Courier:
    """A process has one, which its threads and event loops share."""

    def __init__(
        self, address: RedisAddress, clock: Callable[[], float], parent: "Courier | None"
    ) -> None:
        self.address = address
        self.shards: Shards = Shards(address, parent.shards if parent else None)
        self.clock: WatchedClock = WatchedClock(clock, parent.clock if parent else None)
        self.topology = make_topology(address, self.shards.all)
        # Releases and finishes that are still to be done. Some undo a step that was answered with
        # 503, but may have been written all the same.
        self.overdue: deque[Step] = deque(maxlen=_MAX_OVERDUE)
        self.has_loss_to_report = False
        wait = ("WAIT", str(address.replicas), str(int(REPLICA_WAIT_SECONDS * 1000)))
        self._wait_for_replicas: list[Command] = [wait] if address.replicas else []

    async def deliver(self, line: Line, steps: Sequence[Step]) -> list[Answer]:
        """Return an answer for each step. One that meets a changed marker is sent again."""
        answers = await self._send(line, steps)
        for _ in range(2):
            if LOSS_FOUND not in answers and LOSS_KNOWN not in answers:
                return answers
            again = [index for index, answer in enumerate(answers) if answer in _CHANGED]
            await self.mend(line, {steps[index].shard for index in again})
            resent = await self._send(line, [steps[index] for index in again])
            for index, answer in zip(again, resent, strict=True):
                answers[index] = answer
        problem = "Redis keeps losing its keys. Set maxmemory-policy to noeviction."
        return [StoreError(problem) if each in _CHANGED else each for each in answers]

    async def mend(self, line: Line, shards: set[Shard]) -> bool:
        """Write one batch of early claims again. Return whether any of them got through."""
        steps: list[Step] = []
        for shard in shards:
            steps += shard.early.take(MAX_BATCH - len(steps))
        failed = steps
        try:
            answers = await self._send(line, steps) if steps else []
            failed = [
                step
                for step, answer in zip(steps, answers, strict=True)
                if isinstance(answer, StoreError) or answer in _CHANGED
            ]
        finally:
            for step in failed:
                step.shard.early.to_write.append(step)
        return len(failed) < len(steps)

    async def _send(self, line: Line, steps: Sequence[Step]) -> list[Answer]:
        """Make one round trip, with one call for all steps of the same shard and script."""
        groups: dict[tuple[Shard, Script, Sighting], list[int]] = {}
        for index, step in enumerate(steps):
            groups.setdefault((step.shard, step.script, step.shard.seen), []).append(index)
        now, calls, wait = self.clock.now(), [], []
        for (shard, script, seen), members in groups.items():
            keys, words = [shard.marker], ""
            for index in members:
                keys += steps[index].keys
                words += steps[index].words
            calls.append((script, (str(len(keys)), *keys, self.shards.heading(seen, now), words)))
            if script.lets_in:
                wait = self._wait_for_replicas
        try:
            replies = await line.run(calls, wait)
        except StoreError as error:
            self.topology.doubt(line.node)
            return [error] * len(steps)
        unacknowledged = self._check_replicas(line, replies.pop()) if wait else None

        answers: list[Answer] = [""] * len(steps)
        for ((shard, script, seen), members), reply in zip(groups.items(), replies, strict=True):
            if isinstance(reply, Exception):
                result: Answer = await self._interpret(line, shard, reply)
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

    def _read(self, shard: Shard, sent: Sighting, reply: bytes, now: float) -> str:
        epoch, count, own_count, newest, letters = reply.decode().split(" ")
        shard.note(sent, Sighting(epoch, int(count), int(own_count), now))
        self.clock.note_newest(shard, newest)
        if letters == LOSS_FOUND:
            if len(self.shards.all) == 1:
                logger.error(LOSS_MESSAGE, "Redis")
            else:  # Other workers may be first at other shards, so the patrol settles who logs.
                self.has_loss_to_report = True
        return letters

    def _check_replicas(self, line: Line, reply: Any) -> StoreError | None:
        if isinstance(reply, Exception):
            return StoreError(line.describe(reply))
        if reply < self.address.replicas:
            return StoreError(
                f"fewer than {self.address.replicas} Redis replicas acknowledged the claim."
            )
        return None

    async def _interpret(self, line: Line, shard: Shard, error: Exception) -> StoreError:
        text = line.describe(error)
        if isinstance(error, exceptions.MovedError):
            if self.topology.redirect(shard, Node(error.host or line.node.host, error.port)):
                return NotYet(text)
            return StoreError(f"{text} This is a cluster: start the URL with redis+cluster.")
        if isinstance(error, exceptions.AskError | exceptions.TryAgainError):
            # Half of a shard is of no use, so its steps wait until all of it has moved.
            return NotYet(f"slot {shard.slot} of the Redis cluster is being moved.")
        if isinstance(error, exceptions.ClusterCrossSlotError):
            return StoreError(f"{text} Set SIGGUARD_REPLAY_PREFIX to a hash tag, such as {{sg}}.")
        self.topology.doubt(line.node)
        if "READONLY" in text or isinstance(error, exceptions.ReadOnlyError):
            await line.drop()  # The node was demoted, and its name may now lead to its heir.
            return Interrupted(text)
        return StoreError(text)
