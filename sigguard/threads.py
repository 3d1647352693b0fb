"""Blocking work from an event loop, on threads that the app's own work cannot use up."""

import asyncio
import contextvars
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")

# Waiting is cheap. Work on a large body holds the GIL and memory, so little of it runs at once.
_THREADS = {"waiting": 32, "computing": min(os.cpu_count() or 1, 4)}


def wait_in_thread(function: Callable[..., T], *arguments: Any) -> "asyncio.Future[T]":
    return _submit("waiting", function, *arguments)


def compute_in_thread(function: Callable[..., T], *arguments: Any) -> "asyncio.Future[T]":
    return _submit("computing", function, *arguments)


def _submit(kind: str, function: Callable[..., T], *arguments: Any) -> "asyncio.Future[T]":
    pool, context = _pool(kind, os.getpid()), contextvars.copy_context()
    return asyncio.get_running_loop().run_in_executor(pool, context.run, function, *arguments)


@cache
def _pool(kind: str, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_THREADS[kind], f"sigguard-{kind}")
