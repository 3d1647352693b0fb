"""Waiting for Redis on an event loop. Everything here belongs to one loop."""

import asyncio
import math
import os
import time
from collections import deque
from collections.abc import AsyncGenerator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import redis.asyncio.connection
from redis.asyncio.retry import Retry
from redis.exceptions import ResponseError

from sigguard._util.concurrency import wait_in_thread
from sigguard.errors import describe
from sigguard.replay.redis.address import TLS_PATHS, Node, Options
from sigguard.replay.redis.connection import (
    CONNECT_SECONDS,
    CUT_SHORT,
    IDLE_SECONDS,
    Connection,
    Interrupted,
)
from sigguard.replay.redis.executor import MAX_BATCH, Answer, BatchExecutor
from sigguard.replay.redis.shards import Operation

_TICK_SECONDS = 0.05
_LONGEST_TICK_SECONDS = 0.15
# The system's own authorities may change too, and nothing shows when.
_TLS_CONTEXT_SECONDS = 60


class _AwakeClock:
    """A clock that runs only while the loop does, so that a stall is not blamed on Redis.

    It also aborts the transports in `due` whose replies are late, which saves a timer for each
    claim.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._now = 0.0
        self._is_wanted = False
        self._timer: asyncio.TimerHandle | None = None
        self.due: dict[asyncio.WriteTransport, float] = {}

    def now(self) -> float:
        """Return the time, and keep the clock ticking."""
        self._is_wanted = True
        if self._timer is None:
            self._timer = self._loop.call_later(_TICK_SECONDS, self._tick, self._loop.time())
        return self._now

    def _tick(self, set_at: float) -> None:
        """Advance the clock, and abort what is late. An idle clock stops."""
        self._now += min(self._loop.time() - set_at, _LONGEST_TICK_SECONDS)
        for transport in [each for each, due in self.due.items() if due <= self._now]:
            del self.due[transport]
            transport.abort()
        self._timer = None
        if self._is_wanted or self.due:
            self.now()
        self._is_wanted = False


class _Tls(NamedTuple):
    """redis-py's holder of a TLS context, and how long it is good."""

    context: Any
    files: list[tuple[int, int]]
    until: float


class LoopConnection(Connection):
    """A connection that suspends the task that uses it.

    It connects in a task of its own, which outlasts a request that stops waiting.
    """

    def __init__(self, node: Node, options: Options, clock: _AwakeClock) -> None:
        self._clock = clock
        super().__init__(node, options)
        self._opening: asyncio.Task[tuple[Any, float]] | None = None
        self._tls: _Tls | None = None

    def now(self) -> float:
        return self._clock.now()

    async def drop(self) -> None:
        raw = self._raw
        opening = self._opening
        self._raw = None
        self._opening = None
        if opening:
            opening.cancel()
            await asyncio.wait([opening])
            if not _has_failed(opening):
                raw = opening.result()[0]
        if raw:
            await _disconnect(raw)

    async def _connect(self) -> tuple[Any, float] | None:
        opening = self._opening
        if opening is None or _has_failed(opening):
            opening = asyncio.create_task(self._handshake())
            self._opening = opening
            # Nobody may be waiting when it fails, and asyncio would log that.
            opening.add_done_callback(_has_failed)
        await asyncio.wait([opening], timeout=CONNECT_SECONDS)
        if not opening.done() or opening is not self._opening:
            return None
        self._opening = None
        return opening.result()

    async def _handshake(self) -> tuple[Any, float]:
        """Connect and log in. Return the raw connection, and how long that took."""
        raw = self._make_raw(redis.asyncio.connection, Retry)
        await self._prepare_tls(raw)
        loop = asyncio.get_running_loop()
        started = loop.time()
        try:
            await raw.connect()
        except BaseException:
            await _disconnect(raw)
            raise
        raw.socket_timeout = None  # The clock keeps the time from here on.
        return raw, loop.time() - started

    async def _prepare_tls(self, raw: Any) -> None:
        """Give the connection a TLS context that was built in a thread, and is used again.

        redis-py 6 builds one on the loop for each attempt to connect, which takes about 35 ms.
        """
        if not hasattr(raw, "ssl_context"):
            return
        files = _stamps(self._options)
        now = time.monotonic()
        if self._tls is None or self._tls.files != files or self._tls.until < now:
            self._tls = _Tls(raw.ssl_context, files, now + _TLS_CONTEXT_SECONDS)
        raw.ssl_context = self._tls.context
        await wait_in_thread(raw.ssl_context.get)

    async def _round_trip(self, packed: list[bytes], timeouts: Sequence[float]) -> list[Any]:
        raw = self._raw
        due = self._clock.due
        transport = _transport(raw)

        def allow(seconds: float) -> None:
            if transport is None:
                raw.socket_timeout = seconds  # This costs a timer, and counts a stall.
            else:
                due[transport] = self.now() + seconds

        replies = []
        try:
            allow(timeouts[0])
            await raw.send_packed_command(packed, check_health=False)
            for seconds in timeouts:
                allow(seconds)
                try:
                    replies.append(await raw.read_response())
                except ResponseError as error:
                    replies.append(error.with_traceback(None))
        except Exception:
            if transport is not None and transport not in due:
                raise TimeoutError from None  # The clock has aborted it.
            raise
        finally:
            if transport is not None:
                due.pop(transport, None)
        return replies


def _has_failed(task: "asyncio.Task[Any]") -> bool:
    """Return whether a task has ended without a result. That also fetches its exception."""
    return task.done() and (task.cancelled() or task.exception() is not None)


def _transport(raw: Any) -> asyncio.WriteTransport | None:
    """Return the connection's transport, if redis-py still keeps it under its private name."""
    return getattr(getattr(raw, "_writer", None), "transport", None)


def _stamps(options: dict[str, object]) -> list[tuple[int, int]]:
    """Return values that change when a certificate or a key is renewed."""
    statuses = [os.stat(str(options[name])) for name in TLS_PATHS if options.get(name)]
    return [(status.st_ino, status.st_ctime_ns) for status in statuses]


async def _disconnect(raw: Any) -> None:
    """Close a raw connection at once.

    A polite close of TLS waits for the other end, which may be gone or outlive the loop.
    """
    transport = _transport(raw)
    with suppress(Exception):
        await raw.disconnect(nowait=True)
        if transport:
            transport.abort()


class _Job(NamedTuple):
    """An operation in a queue, and the future of its answer."""

    operation: Operation
    answer: "asyncio.Future[Answer]"


class _Queue:
    """The operations that wait for one node.

    One is sent at once if the connection is free. What arrives meanwhile makes up the next batch.
    """

    def __init__(self, executor: BatchExecutor, connection: LoopConnection) -> None:
        self._executor = executor
        self.connection = connection
        self._waiting: deque[_Job] = deque()
        self._sender: asyncio.Task[None] | None = None
        self._is_busy = False
        # Whether the last sender found several waiting. Then the next operation is batched too.
        self._is_crowded = False

    async def submit(self, operation: Operation) -> Answer:
        """Send an operation, alone or in a batch, and return its answer."""
        if not self._is_busy and not self._is_crowded:
            return await self._send_alone(operation)
        job = _Job(operation, asyncio.get_running_loop().create_future())
        self._waiting.append(job)
        if not self._is_busy:
            self._start_sender()
        return await job.answer

    async def _send_alone(self, operation: Operation) -> Answer:
        """Send one operation from the request's own task, which saves two turns of the loop."""
        self._is_busy = True
        try:
            return (await self._executor.execute(self.connection, [operation]))[0]
        finally:
            self._is_busy = False
            if self._waiting:
                self._start_sender()

    def _start_sender(self) -> None:
        """Start a task for the batches, so that one cancelled request does not end them."""
        self._is_busy = True
        self._sender = asyncio.create_task(self._send_batches())

    async def _send_batches(self) -> None:
        """Send until nothing waits. However this ends, every operation gets an answer."""
        waiting = self._waiting
        jobs: list[_Job] = []
        why = CUT_SHORT
        self._is_crowded = len(waiting) > 1
        try:
            while waiting:
                jobs = [waiting.popleft() for _ in range(min(len(waiting), MAX_BATCH))]
                jobs = [job for job in jobs if not job.answer.done()]
                if jobs:
                    answers = await self._executor.execute(
                        self.connection, [job.operation for job in jobs]
                    )
                    for job, answer in zip(jobs, answers, strict=True):
                        if not job.answer.done():
                            job.answer.set_result(answer)
        except Exception as error:
            why = describe(error)
        finally:
            self._is_busy = False
            for job in (*jobs, *waiting):
                if not job.answer.done():
                    job.answer.set_result(Interrupted(why))
            waiting.clear()


class LoopQueues:
    """A queue for each node, for the running loop. See `store.Queues`."""

    def __init__(self, executor: BatchExecutor) -> None:
        self._executor = executor
        self._clock = _AwakeClock()
        self._queues: dict[Node, _Queue] = {}
        self.now = self._clock.now
        self.loop = asyncio.get_running_loop()

    async def submit(self, node: Node, operation: Operation) -> Answer:
        if node not in self._queues:
            connection = LoopConnection(node, self._executor.address.options, self._clock)
            self._queues[node] = _Queue(self._executor, connection)
            await self._close_connections(idle_for=IDLE_SECONDS)  # Their nodes have probably left.
        return await self._queues[node].submit(operation)

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def lifetime(self) -> AsyncGenerator[None, None]:
        """Return a generator that closes the connections when it is closed or dropped.

        Start it, and keep it. asyncio also closes it when the loop ends, which it does for nothing
        but generators.
        """
        _alive.difference_update([each for each in _alive.copy() if each.loop.is_closed()])
        _alive.add(self)
        try:
            yield
        finally:
            await self._close_connections(idle_for=-math.inf)
            await asyncio.sleep(0)  # A transport closes its socket in the loop's next turn.
            _alive.discard(self)

    async def _close_connections(self, idle_for: float) -> None:
        """Close the connections that have not been used for this many seconds."""
        for queue in list(self._queues.values()):
            if self.now() - queue.connection.used_at > idle_for:
                await queue.connection.drop()


# Keeps the garbage collector from finding open connections before their loop has closed them.
_alive: set[LoopQueues] = set()
