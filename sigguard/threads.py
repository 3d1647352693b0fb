"""Blocking work from an event loop, on threads that the app's own work cannot use up."""

import asyncio
import contextvars
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, TypeVar

T = TypeVar("T")

Kind = Literal["waiting", "checking", "checking-large", "signing-large"]

# Waiting is cheap. Computing holds the GIL and memory, so little of it runs at once. Each kind
# has its own threads, so that strangers' large bodies hold up no ordinary request or response.
_FEW = min(os.cpu_count() or 1, 4)
_THREADS = {"waiting": 32, "checking": _FEW, "checking-large": _FEW, "signing-large": _FEW}

_pools: dict[Kind, ThreadPoolExecutor] = {}


def wait_in_thread(function: Callable[..., T], *arguments: Any) -> "asyncio.Future[T]":
    return run_in_thread("waiting", function, *arguments)


def run_in_thread(kind: Kind, function: Callable[..., T], *arguments: Any) -> "asyncio.Future[T]":
    loop, context = asyncio.get_running_loop(), contextvars.copy_context()
    if (pool := _pools.get(kind)) is None:
        pool = _pools.setdefault(kind, ThreadPoolExecutor(_THREADS[kind], f"sigguard-{kind}"))
    return loop.run_in_executor(pool, context.run, function, *arguments)


def stop_threads() -> None:
    """Let the threads end once their work is done. Later work starts new ones.

    A pool that is dropped does that by itself. That needs no lock, so a finalizer may call this.
    """
    _pools.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=stop_threads)
