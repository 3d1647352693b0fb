"""Claims and events as steps, each tried until it has an answer or its time is up."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Protocol, get_args

from sigguard.errors import StoreError
from sigguard.replay.claims import CLAIMS_LOST, CLOCK_SET_BACK, Claim, Forgotten
from sigguard.replay.events import Delivery, Verdict
from sigguard.replay.redis.address import Node
from sigguard.replay.redis.courier import Answer, Courier
from sigguard.replay.redis.lines import Interrupted, NotYet
from sigguard.replay.redis.scripts import BEFORE_LOSS, NEW, REPLAY
from sigguard.replay.redis.shards import Step

# No step is tried again after this long. With the wait for its last reply, that is under 2 s.
PATIENCE = 1.2
_PAUSE = 0.02
_VERDICTS: dict[str, Verdict] = {verdict[0]: verdict for verdict in get_args(Verdict)}


class Queues(Protocol):
    """A queue for each node, from which waiting steps go out together."""

    def now(self) -> float:
        """Return the time in which deadlines are given."""

    async def submit(self, node: Node, step: Step) -> Answer: ...

    async def sleep(self, seconds: float) -> None: ...


class Ledger:
    """Its methods suspend or block, as its queues do."""

    def __init__(self, courier: Courier, queues: Queues, hurry_patrol: Callable[[], None]) -> None:
        self._courier, self._shards = courier, courier.shards
        self._queues, self._hurry_patrol = queues, hurry_patrol

    async def claim(self, claim: Claim) -> bool:
        """A claim's shards are asked in turn, so that of two copies exactly one gets them all."""
        until, steps = self._queues.now() + PATIENCE, self._shards.claim(claim)
        clock = self._courier.clock
        for number, step in enumerate(steps):
            try:
                answer = await self._ask(step, until)
            except BaseException:
                self._courier.overdue.extend(self._shards.release(claim)[: number + 1])
                raise
            may_have_expired = answer != REPLAY and clock.may_have_expired(claim, step.shard)
            if answer == NEW and not may_have_expired and not step.shard.early.conflicts_with(step):
                continue
            with suppress(StoreError):
                await self._settle(self._shards.release(claim)[: number + (answer == NEW)], until)
            if answer == BEFORE_LOSS:
                raise Forgotten(CLAIMS_LOST)
            if may_have_expired:
                raise Forgotten(CLOCK_SET_BACK)
            return False
        if claim.signed_at > steps[0].shard.seen.at:
            for step in steps:
                step.shard.early.add(step, claim.signed_at)
        return True

    async def release(self, claim: Claim) -> None:
        for step in self._shards.claim(claim):
            step.shard.early.discard(step)
        await self._settle(self._shards.release(claim), self._queues.now() + PATIENCE)

    async def note(self, delivery: Delivery, alias: str) -> bool:
        step = self._shards.begin(replace(delivery, event=alias), alias)
        answer = await self._ask(step, self._queues.now() + PATIENCE)
        return self._courier.clock.judge(_VERDICTS[answer]) != "new"

    async def begin(self, delivery: Delivery, alias: str) -> Verdict:
        step = self._shards.begin(delivery, alias)
        try:
            answer = await self._ask(step, self._queues.now() + PATIENCE)
        except BaseException:
            self._courier.overdue.append(self._shards.finish(delivery, succeeded=False))
            raise
        return self._courier.clock.judge(_VERDICTS[answer])

    async def finish(self, delivery: Delivery, succeeded: bool) -> None:
        await self._settle(
            [self._shards.finish(delivery, succeeded)], self._queues.now() + PATIENCE
        )

    async def _settle(self, steps: list[Step], until: float) -> None:
        """Do steps that are still worth doing late. The patrol takes over any that fail."""
        try:
            for step in steps:
                await self._ask(step, until)
        except BaseException:
            self._courier.overdue.extend(steps)
            raise

    async def _ask(self, step: Step, until: float) -> str:
        was_interrupted = False
        while True:
            try:
                node = self._courier.topology.owner(step.shard)
            except NotYet as unknown:
                self._hurry_patrol()
                answer: Answer = NotYet(*unknown.args)
            else:
                answer = await self._queues.submit(node, step)
            if isinstance(answer, str):
                return answer
            has_time = self._queues.now() < until
            if has_time and isinstance(answer, NotYet):
                await self._queues.sleep(_PAUSE)
            elif has_time and isinstance(answer, Interrupted) and not was_interrupted:
                was_interrupted = True
            else:
                raise StoreError(*answer.args)
