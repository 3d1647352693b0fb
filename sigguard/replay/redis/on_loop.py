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
from sigguard.replay.redis.courier import MAX_BATCH, Answer, Courier
from sigguard.replay.redis.lines import CONNECT_SECONDS, CUT_SHORT, IDLE_SECONDS, Interrupted, Line
from sigguard.replay.redis.shards import Step

_TICK, _LONGEST_TICK = 0.05, 0.15
# The system's own authorities may change too, and nothing shows when.
_TLS_CONTEXT_SECONDS = 60


class _AwakeClock:
    """Runs only while the loop does, so that a stall of the loop is not taken for one of Redis.

    It also breaks off connections whose replies are overdue, which saves a timer for each claim.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._now, self._is_wanted = 0.0, False
        self._timer: asyncio.TimerHandle | None = None
        self.due: dict[asyncio.WriteTransport, float] = {}

    def now(self) -> float:
        self._is_wanted = True
        if self._timer is None:
            self._timer = self._loop.call_later(_TICK, self._tick, self._loop.time())
        return self._now

    def _tick(self, set_at: float) -> None:
        self._now += min(self._loop.time() - set_at, _LONGEST_TICK)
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


class LoopLine(Line):
    def __init__(self, node: Node, options: Options, clock: _AwakeClock) -> None:
        self._clock = clock
        super().__init__(node, options)
        self._opening: asyncio.Task[tuple[Any, float]] | None = None
        self._tls: _Tls | None = None

    def now(self) -> float:
        return self._clock.now()

    async def drop(self) -> None:
        connection, opening = self._connection, self._opening
        self._connection = self._opening = None
        if opening:
            opening.cancel()
            await asyncio.wait([opening])
            if not opening.cancelled() and not opening.exception():
                connection = opening.result()[0]
        if connection:
            await _disconnect(connection)

    async def _connect(self) -> tuple[Any, float] | None:
        opening = self._opening
        if opening is None or (opening.done() and (opening.cancelled() or opening.exception())):
            opening = self._opening = asyncio.create_task(self._handshake())
            # Nobody may be waiting when it fails, and asyncio would log that.
            opening.add_done_callback(lambda done: done.cancelled() or done.exception())
        await asyncio.wait([opening], timeout=CONNECT_SECONDS)
        if not opening.done() or opening is not self._opening:
            return None
        self._opening = None
        return opening.result()

    async def _handshake(self) -> tuple[Any, float]:
        connection = self._make_connection(redis.asyncio.connection, Retry)
        await self._prepare_tls(connection)
        loop = asyncio.get_running_loop()
        started = loop.time()
        try:
            await connection.connect()
        except BaseException:
            await _disconnect(connection)
            raise
        connection.socket_timeout = None  # The clock keeps the time from here on.
        return connection, loop.time() - started

    async def _prepare_tls(self, connection: Any) -> None:
        """Give the connection a TLS context that was built in a thread, and is used again.

        redis-py 6 builds one on the loop for each attempt to connect, which takes about 35 ms.
        """
        if not hasattr(connection, "ssl_context"):
            return
        files = _stamps(self._options)
        now = time.monotonic()
        if self._tls is None or self._tls.files != files or self._tls.until < now:
            self._tls = _Tls(connection.ssl_context, files, now + _TLS_CONTEXT_SECONDS)
        connection.ssl_context = self._tls.context
        await wait_in_thread(connection.ssl_context.get)

    async def _talk(self, packed: list[bytes], patience: Sequence[float]) -> list[Any]:
        connection, due = self._connection, self._clock.due
        transport = _transport(connection)

        def allow(seconds: float) -> None:
            if transport is None:
                connection.socket_timeout = seconds  # This costs a timer, and counts a stall.
            else:
                due[transport] = self.now() + seconds

        replies = []
        try:
            allow(patience[0])
            await connection.send_packed_command(packed, check_health=False)
            for seconds in patience:
                allow(seconds)
                try:
                    replies.append(await connection.read_response())
                except ResponseError as error:
                    replies.append(error.with_traceback(None))
        except Exception:
            if transport is not None and transport not in due:
                raise TimeoutError from None
            raise
        finally:
            if transport is not None:
                due.pop(transport, None)
        return replies


def _transport(connection: Any) -> asyncio.WriteTransport | None:
    """Return the connection's transport, if redis-py still keeps it under its private name."""
    return getattr(getattr(connection, "_writer", None), "transport", None)


def _stamps(options: dict[str, object]) -> list[tuple[int, int]]:
    """Return values that change when a certificate or a key is renewed."""
    statuses = [os.stat(str(options[name])) for name in TLS_PATHS if options.get(name)]
    return [(status.st_ino, status.st_ctime_ns) for status in statuses]


async def _disconnect(connection: Any) -> None:
    """A polite close of TLS waits for the other end, which may be gone or outlive the loop."""
    transport = _transport(connection)
    with suppress(Exception):
        await connection.disconnect(nowait=True)
        if transport:
            transport.abort()


class _Job(NamedTuple):
    step: Step
    answer: "asyncio.Future[Answer]"


class _Queue:
    """Sends at once when the line is free. What arrives meanwhile makes up the next batch."""

    def __init__(self, courier: Courier, line: LoopLine) -> None:
        self._courier, self.line = courier, line
        self._waiting: deque[_Job] = deque()
        self._sender: asyncio.Task[None] | None = None
        self._is_busy = self._is_crowded = False

    async def submit(self, step: Step) -> Answer:
        if not self._is_busy and not self._is_crowded:
            return await self._send_alone(step)
        job = _Job(step, asyncio.get_running_loop().create_future())
        self._waiting.append(job)
        if not self._is_busy:
            self._start_sender()
        return await job.answer

    async def _send_alone(self, step: Step) -> Answer:
        """With no task in between, a lone claim saves two turns of the loop."""
        self._is_busy = True
        try:
            return (await self._courier.deliver(self.line, [step]))[0]
        finally:
            self._is_busy = False
            if self._waiting:
                self._start_sender()

    def _start_sender(self) -> None:
        """A batch has a task of its own, so that one cancelled request does not end it."""
        self._is_busy, self._sender = True, asyncio.create_task(self._send_batches())

    async def _send_batches(self) -> None:
        waiting, jobs, why = self._waiting, [], CUT_SHORT
        self._is_crowded = len(waiting) > 1
        try:
            while waiting:
                jobs = [waiting.popleft() for _ in range(min(len(waiting), MAX_BATCH))]
                jobs = [job for job in jobs if not job.answer.done()]
                if jobs:
                    answers = await self._courier.deliver(self.line, [job.step for job in jobs])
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
    """`ledger.Queues` for the running loop."""

    def __init__(self, courier: Courier) -> None:
        self._courier, self._clock = courier, _AwakeClock()
        self._queues: dict[Node, _Queue] = {}
        self.now = self._clock.now
        self.loop = asyncio.get_running_loop()

    async def submit(self, node: Node, step: Step) -> Answer:
        if node not in self._queues:
            line = LoopLine(node, self._courier.address.options, self._clock)
            self._queues[node] = _Queue(self._courier, line)
            await self._close_lines(idle_for=IDLE_SECONDS)  # Their nodes have probably left.
        return await self._queues[node].submit(step)

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def lifetime(self) -> AsyncGenerator[None, None]:
        """Start this, and keep it. The lines are closed when it is closed or dropped.

        asyncio also closes it when the loop ends, which it does for nothing but generators.
        """
        _alive.difference_update([each for each in _alive.copy() if each.loop.is_closed()])
        _alive.add(self)
        try:
            yield
        finally:
            await self._close_lines(idle_for=-math.inf)
            await asyncio.sleep(0)  # A transport closes its socket in the loop's next turn.
            _alive.discard(self)

    async def _close_lines(self, idle_for: float) -> None:
        for queue in list(self._queues.values()):
            if self.now() - queue.line.used_at > idle_for:
                await queue.line.drop()


# Keeps the garbage collector from finding open connections before their loop has closed them.
_alive: set[LoopQueues] = set()
