"""Coroutines, threads and forks: what lets one piece of logic serve ASGI and WSGI workers."""

import asyncio
import contextvars
import os
import threading
import weakref
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from queue import SimpleQueue
from typing import Any, Generic, Literal, TypeVar

T = TypeVar("T")

_A_MOMENT = 0.05
# When each is due, and its callback. A timer that kept its callback would keep a request in memory.
_NewTimers = dict["LazyTimer", tuple[float, Callable[[], object]]]
_new_timers: weakref.WeakKeyDictionary[asyncio.AbstractEventLoop, _NewTimers]
_new_timers = weakref.WeakKeyDictionary()


def run_blocking(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine whose awaits all block instead of suspending. It needs no event loop."""
    try:
        coroutine.send(None)
    except StopIteration as finished:
        return finished.value  # type: ignore[no-any-return]
    coroutine.close()
    raise RuntimeError("a blocking coroutine tried to suspend")


class LazyTimer:
    """`loop.call_later`, for a timer that is nearly always cancelled at once.

    A loop's new timers share one real timer. Only those that outlast it get one of their own.
    """

    _handle: asyncio.TimerHandle | None = None

    def __init__(self, seconds: float, callback: Callable[[], object]) -> None:
        loop = asyncio.get_running_loop()
        new = _new_timers.get(loop)
        if new is None:
            new = _new_timers[loop] = {}
            loop.call_later(_A_MOMENT, _set_timers, loop, context=contextvars.Context())
        new[self] = loop.time() + seconds, callback
        self._new = new

    def cancel(self) -> None:
        self._new.pop(self, None)
        if self._handle:
            self._handle.cancel()


def _set_timers(loop: asyncio.AbstractEventLoop) -> None:
    new = _new_timers.pop(loop)
    while new:
        timer, (due, callback) = new.popitem()
        timer._handle = loop.call_at(due, callback)


class PerProcess(Generic[T]):
    """A value that each process makes for itself, such as a lock, a thread or a connection.

    None of those survives a fork. A fork is noticed by the process id, since some servers fork
    without running Python's fork hooks.
    """

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make
        # A parent's value is kept, since dropping it could close what the parent still uses.
        self._values: dict[int, T] = {}

    def get(self) -> T:
        """Return this process's value. If two threads make one at once, both get the same."""
        try:
            return self._values[os.getpid()]
        except KeyError:
            return self._values.setdefault(os.getpid(), self._make())

    def pop(self) -> T | None:
        """Take this process's value away, so that `get` makes a new one."""
        return self._values.pop(os.getpid(), None)

    def latest(self) -> T | None:
        """Return the value that was made last. In a new child process, that is its parent's."""
        return next(reversed(self._values.copy().values()), None)


def once_per_process(make: Callable[[Any], T]) -> Callable[[Any], T]:
    """Cache a function of one argument. A forked worker gets values of its own."""
    holder = cache(lambda argument: PerProcess(partial(make, argument)))
    return lambda argument: holder(argument).get()


PoolName = Literal["waiting", "checking", "checking-large", "signing-large"]

# Waiting is cheap. Computing holds the GIL and memory, so little of it runs at once. Each kind
# has its own threads, so that strangers' large bodies hold up no ordinary request or response.
_FEW = min(os.cpu_count() or 1, 4)
_THREADS = {"waiting": 32, "checking": _FEW, "checking-large": _FEW, "signing-large": _FEW}

_pools: PerProcess[dict[PoolName, ThreadPoolExecutor]] = PerProcess(dict)


def wait_in_thread(function: Callable[..., T], *arguments: Any) -> "asyncio.Future[T]":
    """Call a function that blocks, without holding up the event loop."""
    return run_in_thread("waiting", function, *arguments)


def run_in_thread(
    name: PoolName, function: Callable[..., T], *arguments: Any
) -> "asyncio.Future[T]":
    """Call a function in one of our own pools, which the app's work cannot use up."""
    pools = _pools.get()
    pool = pools.get(name)
    if pool is None:
        pool = pools.setdefault(name, ThreadPoolExecutor(_THREADS[name], f"sigguard-{name}"))
    context = contextvars.copy_context()
    return asyncio.get_running_loop().run_in_executor(pool, context.run, function, *arguments)


def stop_threads() -> None:
    """Let the threads end once their work is done. Later work starts new ones.

    A pool that is dropped does that by itself. That needs no lock, so a finalizer may call this.
    """
    _pools.pop()


Job = tuple[Callable[[], Any], asyncio.Future[Any]]

# The loop takes a core too, and cannot prepare signatures faster than a few threads make them.
_SIGNERS = min(max((os.cpu_count() or 1) - 1, 1), 3)
_BACKLOG = 4 * _SIGNERS
_LOOK_AROUND_EVERY = 8


class SigningThreads:
    """Signs in a thread while other requests are waiting, and else in place.

    `cryptography` releases the GIL to sign, so the event loop goes on meanwhile.
    The loop also signs when the threads are behind. That beats more threads, which only fight
    it for the GIL, and a plain queue beats an executor, whose futures are costly.
    """

    def __init__(self) -> None:
        self._in_progress = self._signed_alone = 0
        self._jobs = PerProcess(_start_signers)
        weakref.finalize(self, _stop_signers, self._jobs)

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
        _stop_signers(self._jobs)


def _start_signers() -> "SimpleQueue[Job | None]":
    jobs: SimpleQueue[Job | None] = SimpleQueue()
    for _ in range(_SIGNERS):
        threading.Thread(None, _run_jobs, "sigguard-signer", [jobs], daemon=True).start()
    return jobs


def _stop_signers(per_process: "PerProcess[SimpleQueue[Job | None]]") -> None:
    jobs = per_process.pop()
    if jobs is not None:
        for _ in range(_SIGNERS):
            jobs.put(None)


def _run_jobs(jobs: "SimpleQueue[Job | None]") -> None:
    while job := jobs.get():
        _run_job(*job)
        del job  # it holds the request, and through that this object's owner


def _run_job(work: Callable[[], Any], future: asyncio.Future[Any]) -> None:
    try:
        finish, outcome = future.set_result, work()
    except Exception as error:
        finish, outcome = future.set_exception, error
    with suppress(RuntimeError):  # the loop has closed
        future.get_loop().call_soon_threadsafe(_finish, future, finish, outcome)


def _finish(future: asyncio.Future[Any], finish: Callable[[Any], None], outcome: Any) -> None:
    if not future.cancelled():
        finish(outcome)
