"""Signing on other cores while an event loop goes on. `cryptography` releases the GIL to sign."""

import asyncio
import os
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

from sigguard._util.concurrency import PerProcess

T = TypeVar("T")
Job = tuple[Callable[[], Any], asyncio.Future[Any]]

# The loop takes a core too, and cannot prepare signatures faster than a few threads make them.
_THREADS = min(max((os.cpu_count() or 1) - 1, 1), 3)
_BACKLOG = 4 * _THREADS
_LOOK_AROUND_EVERY = 8


class SigningThreads:
    """Signs in a thread while other requests are waiting, and else in place.

    The loop also signs when the threads are behind. That beats more threads, which only fight
    it for the GIL, and a plain queue beats an executor, whose futures are costly.
    """

    def __init__(self) -> None:
        self._in_progress = self._signed_alone = 0
        self._jobs = PerProcess(_start)
        weakref.finalize(self, _stop, self._jobs)

    async def run(self, work: Callable[[], T]) -> T:
        """Sign one response, wherever that is quickest."""
        self._in_progress += 1
        try:
            if self._in_progress == 1:
                self._signed_alone += 1
                # Other ready requests show only if this one yields, and yielding is not free.
                if self._signed_alone % _LOOK_AROUND_EVERY == 0:
                    await asyncio.sleep(0)
            if self._in_progress == 1 or self._jobs.get().qsize() >= _BACKLOG:
                return work()
            future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
            self._jobs.get().put((work, future))
            return await future
        finally:
            self._in_progress -= 1

    def stop(self) -> None:
        """Let the threads end once their work is done. Later work starts new ones."""
        _stop(self._jobs)


def _start() -> "SimpleQueue[Job | None]":
    jobs: SimpleQueue[Job | None] = SimpleQueue()
    for _ in range(_THREADS):
        threading.Thread(None, _serve, "sigguard-signer", [jobs], daemon=True).start()
    return jobs


def _stop(per_process: "PerProcess[SimpleQueue[Job | None]]") -> None:
    jobs = per_process.pop()
    if jobs is not None:
        for _ in range(_THREADS):
            jobs.put(None)


def _serve(jobs: "SimpleQueue[Job | None]") -> None:
    while job := jobs.get():
        _do(*job)
        del job  # it holds the request, and through that this object's owner


def _do(work: Callable[[], Any], future: asyncio.Future[Any]) -> None:
    try:
        finish, outcome = future.set_result, work()
    except Exception as error:
        finish, outcome = future.set_exception, error
    with suppress(RuntimeError):  # the loop has closed
        future.get_loop().call_soon_threadsafe(_finish, future, finish, outcome)


def _finish(future: asyncio.Future[Any], finish: Callable[[Any], None], outcome: Any) -> None:
    if not future.cancelled():
        finish(outcome)
