"""Waiting for Redis in the caller's own thread, as under WSGI."""

import threading
import time
import weakref
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any

import redis.connection
from redis.exceptions import ResponseError
from redis.retry import Retry

from sigguard.replay.redis.address import Node, Options
from sigguard.replay.redis.courier import MAX_BATCH, Answer, Courier
from sigguard.replay.redis.lines import CONNECT_SECONDS, CUT_SHORT, IDLE_SECONDS, Interrupted, Line
from sigguard.replay.redis.shards import Step


class BlockingLine(Line):
    """Connects in a short-lived thread, which bounds what no socket time-out can, such as DNS."""

    def __init__(self, node: Node, options: Options, connect_seconds: float) -> None:
        super().__init__(node, options)
        self._connect_seconds = connect_seconds
        self._opening: Future[tuple[Any, float]] | None = None

    def now(self) -> float:
        return time.monotonic()

    def close(self) -> None:
        connection, opening = self._connection, self._opening
        self._connection = self._opening = None
        if connection:
            connection.disconnect()
        if opening:
            opening.add_done_callback(
                lambda done: done.exception() or done.result()[0].disconnect()
            )

    async def drop(self) -> None:
        self.close()

    async def _connect(self) -> tuple[Any, float] | None:
        opening = self._opening
        if opening is None or (opening.done() and opening.exception()):
            opening = self._opening = Future()
            arguments = (self._make_connection(redis.connection, Retry), opening)
            threading.Thread(target=_open, args=arguments, name="sigguard", daemon=True).start()
        if not wait([opening], self._connect_seconds).done:
            return None
        self._opening = None
        return opening.result()

    async def _talk(self, packed: list[bytes], patience: Sequence[float]) -> list[Any]:
        connection, replies = self._connection, []
        connection.send_packed_command(packed, check_health=False)
        for seconds in patience:
            if seconds != connection.socket_timeout:
                _limit_wait(connection, seconds)
            try:
                replies.append(connection.read_response())
            except ResponseError as error:
                replies.append(error.with_traceback(None))
        return replies


def _limit_wait(connection: Any, seconds: float) -> None:
    """Allow the next reply this long. `can_read` is public, but costs two more system calls."""
    sock = getattr(connection, "_sock", None)
    if sock is not None:
        connection.socket_timeout = seconds
        sock.settimeout(seconds)
    elif not connection.can_read(timeout=seconds):
        raise TimeoutError


def _open(connection: Any, opening: "Future[tuple[Any, float]]") -> None:
    started = time.monotonic()
    try:
        connection.connect()
    except Exception as error:
        connection.disconnect()
        opening.set_exception(error)
    else:
        opening.set_result((connection, time.monotonic() - started))


class Lines:
    """A line to each node that is in use. They are closed when this object is dropped."""

    def __init__(self, connect_seconds: float = CONNECT_SECONDS) -> None:
        self._connect_seconds = connect_seconds
        self._lines: dict[Node, BlockingLine] = {}
        weakref.finalize(self, _close, self._lines)

    def to(self, node: Node, options: Options) -> BlockingLine:
        if node not in self._lines:
            for line in list(self._lines.values()):
                if line.now() - line.used_at > IDLE_SECONDS:
                    line.close()  # Its node has probably left.
            self._lines.setdefault(node, BlockingLine(node, options, self._connect_seconds))
        return self._lines[node]

    def close(self) -> None:
        _close(self._lines)


def _close(lines: dict[Node, BlockingLine]) -> None:
    for line in list(lines.values()):
        line.close()


@dataclass(slots=True)
class _Job:
    step: Step
    answer: Answer | None = None


class _Queue:
    """Whichever thread finds the line free sends for all that are waiting."""

    def __init__(self, courier: Courier, line: BlockingLine) -> None:
        self._courier, self._line = courier, line
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)
        self._waiting: deque[_Job] = deque()
        self._is_busy = False

    async def submit(self, step: Step) -> Answer:
        with self._lock:
            is_alone = not (self._is_busy or self._waiting)
            if is_alone:
                self._is_busy = True
            else:
                self._waiting.append(job := _Job(step))
        if is_alone:
            return await self._send_alone(step)
        while True:
            with self._changed:
                while self._is_busy and job.answer is None:
                    self._changed.wait()
                if job.answer is not None:
                    return job.answer
                self._is_busy = True
            await self._send_waiting()

    async def _send_alone(self, step: Step) -> Answer:
        """With no job and nobody to wake, a lone claim saves about 10 µs."""
        try:
            return (await self._courier.deliver(self._line, [step]))[0]
        finally:
            with self._lock:
                self._is_busy = False
                if self._waiting:
                    self._changed.notify_all()

    async def _send_waiting(self) -> None:
        jobs = [self._waiting.popleft() for _ in range(min(len(self._waiting), MAX_BATCH))]
        answers: Sequence[Answer] = ()
        try:
            answers = await self._courier.deliver(self._line, [job.step for job in jobs])
        finally:
            with self._changed:
                for number, job in enumerate(jobs):
                    job.answer = answers[number] if answers else Interrupted(CUT_SHORT)
                self._is_busy = False
                self._changed.notify_all()


class BlockingQueues:
    """`ledger.Queues` for threads."""

    now = staticmethod(time.monotonic)

    def __init__(self, courier: Courier) -> None:
        self._courier, self._lines = courier, Lines()
        self._queues: dict[Node, _Queue] = {}

    async def submit(self, node: Node, step: Step) -> Answer:
        if node not in self._queues:
            line = self._lines.to(node, self._courier.address.options)
            self._queues.setdefault(node, _Queue(self._courier, line))
        return await self._queues[node].submit(step)

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def close(self) -> None:
        self._lines.close()
