"""Coroutines, threads and forks: what lets one piece of logic serve ASGI and WSGI workers."""

import asyncio
import contextvars
import os
import types
from collections.abc import Callable, Coroutine, Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Generic, Literal, TypeVar

T = TypeVar("T")

_FINISHED = object()


def run_blocking(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine whose awaits all block instead of suspending. It needs no event loop."""
    try:
        coroutine.send(None)
    except StopIteration as finished:
        return finished.value  # type: ignore[no-any-return]
    coroutine.close()
    raise RuntimeError("a blocking coroutine tried to suspend")


async def within(seconds: float, coroutine: Coroutine[Any, Any, None]) -> None:
    """Await a coroutine, and raise `TimeoutError` if it takes longer than this.

    The timer is set only if there is something to wait for. Most bodies have already arrived, and
    not setting a timer for them saves about 7 µs.
    """
    awaited = next(coroutine.__await__(), _FINISHED)
    if awaited is not _FINISHED:
        async with asyncio.timeout(seconds):
            await _resume(coroutine, awaited)


@types.coroutine
def _resume(coroutine: Coroutine[Any, Any, None], awaited: Any) -> Generator[Any, None, None]:
    """Go on with a coroutine that has been started, and is suspended on `awaited`."""
    with suppress(StopIteration):
        while True:
            try:
                yield awaited
            except BaseException as interruption:
                awaited = coroutine.throw(interruption)
            else:
                awaited = coroutine.send(None)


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

    def peek(self) -> T | None:
        """Return this process's value, or None if it has made none."""
        return self._values.get(os.getpid())

    def pop(self) -> T | None:
        """Take this process's value away, so that `get` makes a new one."""
        return self._values.pop(os.getpid(), None)

    def latest(self) -> T | None:
        """Return the value that was made last. In a new child process, that is its parent's."""
        return next(reversed(self._values.copy().values()), None)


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
