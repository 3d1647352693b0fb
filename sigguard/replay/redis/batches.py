"""Sending waiting claims as one batch, and doing so on an event loop."""

import asyncio
import concurrent.futures
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from sigguard.errors import StoreError, describe
from sigguard.replay.claims import Claim
from sigguard.replay.events import Delivery, Verdict
from sigguard.replay.redis.ledger import Ledger, Link

MAX_BATCH = 256
_TICK = 0.1
_TICKS_PER_BATCH = 9


class Job(NamedTuple):
    claim: Claim
    is_release: bool
    future: Any  # asyncio's, or that of concurrent.futures


async def serve(ledger: Ledger, link: Link, jobs: Sequence[Job]) -> bool:
    """Answer every job, and return whether Redis did."""
    releases = [job for job in jobs if job.is_release]
    claims = [job for job in jobs if not job.is_release and not job.future.done()]
    try:
        if releases:
            await ledger.release(link, [job.claim for job in releases])
            for job in releases:
                _answer(job, True)
        outcomes = await ledger.claim(link, [job.claim for job in claims]) if claims else []
    except (Exception, asyncio.CancelledError) as error:
        ledger.abandon(job.claim for job in jobs)
        if isinstance(error, asyncio.CancelledError):
            fail(jobs, "Redis did not answer in time.")
            raise
        fail(jobs, describe(error))
        return False
    for job, outcome in zip(claims, outcomes, strict=True):
        if not _answer(job, outcome) and outcome is True:
            ledger.abandon([job.claim])
    return True


def fail(jobs: Sequence[Job], why: str) -> None:
    for job in jobs:
        _answer(job, StoreError(why))


def _answer(job: Job, outcome: bool | Exception) -> bool:
    """False means that the job's sender has stopped waiting."""
    try:
        if isinstance(outcome, Exception):
            job.future.set_exception(outcome)
        else:
            job.future.set_result(outcome)
    except (asyncio.InvalidStateError, concurrent.futures.InvalidStateError):
        return False
    return True


class LoopBatches:
    """The store under ASGI. A client belongs to one event loop, so each loop gets its own."""

    def __init__(
        self, ledger: Ledger, make_link: Callable[[], Link], start_patrol: Callable[[], object]
    ) -> None:
        self._ledger, self._make_link, self._start_patrol = ledger, make_link, start_patrol
        self._senders: dict[asyncio.AbstractEventLoop, _Sender] = {}

    async def claim(self, claim: Claim) -> bool:
        is_new: bool = await self._submit(claim, is_release=False)
        return is_new

    async def begin(self, delivery: Delivery) -> Verdict:
        raise StoreError("this store does not keep events yet.")

    async def finish(self, delivery: Delivery, succeeded: bool) -> None:
        raise StoreError("this store does not keep events yet.")

    async def aclose(self) -> None:
        self._senders = {}

    async def release(self, claim: Claim) -> None:
        await self._submit(claim, is_release=True)

    def _submit(self, claim: Claim, *, is_release: bool) -> "asyncio.Future[bool]":
        loop = asyncio.get_running_loop()
        if (sender := self._senders.get(loop)) is None:
            self._start_patrol()
            sender = _Sender(self._ledger, self._make_link())
            alive = {each: old for each, old in self._senders.items() if not each.is_closed()}
            self._senders = alive | {loop: sender}
        future: asyncio.Future[bool] = loop.create_future()
        sender.add(Job(claim, is_release, future))
        return future


class _Sender:
    """Sends at once when idle. What arrives meanwhile makes up the next batch."""

    def __init__(self, ledger: Ledger, link: Link) -> None:
        self._ledger, self._link = ledger, link
        self._waiting: deque[Job] = deque()
        self._task: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._ticks = 0

    def add(self, job: Job) -> None:
        self._waiting.append(job)
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._drain())
            if self._timer is None:
                self._timer = asyncio.get_running_loop().call_later(_TICK, self._tick)

    async def _drain(self) -> None:
        try:
            while waiting := self._waiting:
                self._ticks = 0
                jobs = [waiting.popleft() for _ in range(min(len(waiting), MAX_BATCH))]
                if not await serve(self._ledger, self._link, jobs):
                    break
        finally:
            # These would only meet the same failure later.
            fail(self._waiting, "Redis is not answering.")
            self._waiting.clear()
            self._ticks = 0

    def _tick(self) -> None:
        """Time a batch in ticks, so that a stall of the loop is not taken for one of Redis."""
        self._timer = None
        if self._task and not self._task.done():
            self._ticks += 1
            if self._ticks > _TICKS_PER_BATCH:
                self._task.cancel()
            self._timer = asyncio.get_running_loop().call_later(_TICK, self._tick)
