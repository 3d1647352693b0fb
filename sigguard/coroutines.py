"""Two ways to run a coroutine that let one piece of logic serve ASGI and WSGI."""

import asyncio
import types
from collections.abc import Coroutine, Generator
from typing import Any, TypeVar

T = TypeVar("T")


def run_blocking(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine whose awaits all block instead of suspending. It needs no event loop."""
    try:
        coroutine.send(None)
    except StopIteration as finished:
        return finished.value  # type: ignore[no-any-return]
    coroutine.close()
    raise RuntimeError("a blocking coroutine tried to suspend")


async def within(seconds: float, coroutine: Coroutine[Any, Any, T]) -> T:
    """Await with a time-out whose timer is set only if there is something to wait for.

    Most bodies have already arrived, and not setting a timer for them saves about 7 µs.
    """
    try:
        awaited = coroutine.send(None)
    except StopIteration as finished:
        return finished.value  # type: ignore[no-any-return]
    async with asyncio.timeout(seconds):
        return await _resume(coroutine, awaited)


@types.coroutine
def _resume(coroutine: Coroutine[Any, Any, T], awaited: Any) -> Generator[Any, None, T]:
    try:
        while True:
            try:
                yield awaited
            except BaseException as interruption:
                awaited = coroutine.throw(interruption)
            else:
                awaited = coroutine.send(None)
    except StopIteration as finished:
        return finished.value  # type: ignore[no-any-return]
