"""Waiting for Redis in the caller's own thread, as under WSGI."""

import threading
import time
import weakref
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import partial
from typing import Any

import redis.connection
from redis.exceptions import ResponseError
from redis.retry import Retry

from sigguard.replay.redis.address import Node, Options
from sigguard.replay.redis.connection import (
    CONNECT_SECONDS,
    CUT_SHORT,
    IDLE_SECONDS,
    Connection,
    Interrupted,
)
from sigguard.replay.redis.executor import MAX_BATCH, Answer, BatchExecutor
from sigguard.replay.redis.shards import Operation


class BlockingConnection(Connection):
    """A connection that blocks the thread that uses it.

    It connects in a short-lived thread, which bounds what no socket time-out can, such as DNS.
    """

    def __init__(self, node: Node, options: Options, connect_seconds: float) -> None:
        super().__init__(node, options)
        self._connect_seconds = connect_seconds
        self._opening: Future[tuple[Any, float]] | None = None

    def now(self) -> float:
        return time.monotonic()

    def close(self) -> None:
        """Do what `drop` does, for a caller that is no coroutine."""
        raw = self._raw
        opening = self._opening
        self._raw = None
        self._opening = None
        if raw:
            raw.disconnect()
        if opening:
            opening.add_done_callback(_close_when_open)

    async def drop(self) -> None:
        self.close()

    async def _connect(self) -> tuple[Any, float] | None:
        opening = self._opening
        if opening is None or (opening.done() and opening.exception()):
            opening = Future()
            self._opening = opening
            raw = self._make_raw(redis.connection, Retry)
            connect = partial(_open, raw, opening)
            threading.Thread(target=connect, name="sigguard-connect", daemon=True).start()
        if not wait([opening], self._connect_seconds).done:
            return None
        self._opening = None
        return opening.result()

    async def _round_trip(self, packed: list[bytes], timeouts: Sequence[float]) -> list[Any]:
        raw = self._raw
        replies = []
        raw.send_packed_command(packed, check_health=False)
        for seconds in timeouts:
            if seconds != raw.socket_timeout:
                _limit_wait(raw, seconds)
            try:
                replies.append(raw.read_response())
            except ResponseError as error:
                replies.append(error.with_traceback(None))
        return replies


def _limit_wait(raw: Any, seconds: float) -> None:
    """Allow the next reply this long. `can_read` is public, but costs two more system calls."""
    sock = getattr(raw, "_sock", None)
    if sock is not None:
        raw.socket_timeout = seconds
        sock.settimeout(seconds)
    elif not raw.can_read(timeout=seconds):
        raise TimeoutError


def _open(raw: Any, opening: "Future[tuple[Any, float]]") -> None:
    """Connect, and give the future the connection and how long it took, or the error."""
    started = time.monotonic()
    try:
        raw.connect()
    except Exception as error:
        raw.disconnect()
        opening.set_exception(error)
    else:
        opening.set_result((raw, time.monotonic() - started))


def _close_when_open(opening: "Future[tuple[Any, float]]") -> None:
    """Close a connection that nobody waits for any more."""
    if not opening.exception():
        raw, _ = opening.result()
        raw.disconnect()


class ConnectionPool:
    """A pool with one connection to each node in use. They close when the pool is dropped."""

    def __init__(self, connect_seconds: float = CONNECT_SECONDS) -> None:
        self._connect_seconds = connect_seconds
        self._connections: dict[Node, BlockingConnection] = {}
        weakref.finalize(self, _close, self._connections)

    def to(self, node: Node, options: Options) -> BlockingConnection:
        """Return the connection to a node. It opens when it is first used."""
        if node not in self._connections:
            for connection in list(self._connections.values()):
                if connection.now() - connection.used_at > IDLE_SECONDS:
                    connection.close()  # Its node has probably left.
            new = BlockingConnection(node, options, self._connect_seconds)
            self._connections.setdefault(node, new)
        return self._connections[node]

    def close(self) -> None:
        """Close every connection. Each opens again if it is used later."""
        _close(self._connections)


def _close(connections: dict[Node, BlockingConnection]) -> None:
    """Close a pool's connections, without a reference that would keep the pool alive."""
    for connection in list(connections.values()):
        connection.close()


@dataclass(slots=True)
class _Job:
    """An operation in a queue, and its answer once there is one."""

    operation: Operation
    answer: Answer | None = None


class _Queue:
    """The operations that wait for one node.

    There is no sending thread. Whichever thread finds the connection free sends for all.
    """

    def __init__(self, executor: BatchExecutor, connection: BlockingConnection) -> None:
        self._executor = executor
        self._connection = connection
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)
        self._waiting: deque[_Job] = deque()
        self._is_busy = False

    async def submit(self, operation: Operation) -> Answer:
        """Block until the operation has been sent, by any thread, and return its answer."""
        with self._lock:
            is_alone = not (self._is_busy or self._waiting)
            if is_alone:
                self._is_busy = True
            else:
                job = _Job(operation)
                self._waiting.append(job)
        if is_alone:
            return await self._send_alone(operation)
        while True:
            with self._changed:
                while self._is_busy and job.answer is None:
                    self._changed.wait()
                if job.answer is not None:
                    return job.answer
                self._is_busy = True
            await self._send_waiting()

    async def _send_alone(self, operation: Operation) -> Answer:
        """Send one operation that met no queue. With nobody to wake, that saves about 10 µs."""
        try:
            return (await self._executor.execute(self._connection, [operation]))[0]
        finally:
            with self._lock:
                self._is_busy = False
                if self._waiting:
                    self._changed.notify_all()

    async def _send_waiting(self) -> None:
        """Send one batch, and wake the threads that wait for its answers."""
        jobs = [self._waiting.popleft() for _ in range(min(len(self._waiting), MAX_BATCH))]
        operations = [job.operation for job in jobs]
        answers: Sequence[Answer] = ()
        try:
            answers = await self._executor.execute(self._connection, operations)
        finally:
            with self._changed:
                for number, job in enumerate(jobs):
                    job.answer = answers[number] if answers else Interrupted(CUT_SHORT)
                self._is_busy = False
                self._changed.notify_all()


class BlockingQueues:
    """A queue for each node, for threads. See `store.Queues`."""

    now = staticmethod(time.monotonic)

    def __init__(self, executor: BatchExecutor) -> None:
        self._executor = executor
        self._pool = ConnectionPool()
        self._queues: dict[Node, _Queue] = {}

    async def submit(self, node: Node, operation: Operation) -> Answer:
        if node not in self._queues:
            connection = self._pool.to(node, self._executor.address.options)
            self._queues.setdefault(node, _Queue(self._executor, connection))
        return await self._queues[node].submit(operation)

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def close(self) -> None:
        self._pool.close()
