"""Ports that keep the event loop free."""

import asyncio
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from sigguard.adapters.stores import StorePorts
from sigguard.keys.stores import KeyStore
from sigguard.replay.claims import BuiltInStore, ReplayStore
from sigguard.settings import Settings

T = TypeVar("T")

# A thread costs about 0.1 ms, and the costliest body of this size about ten times that.
_LARGE = 64 * 1024


class LoopPorts(StorePorts):
    def __init__(
        self, settings: Settings, key_store: KeyStore | None, replay_store: ReplayStore
    ) -> None:
        if isinstance(replay_store, BuiltInStore):
            replay_store = replay_store.for_event_loop()
        super().__init__(settings, key_store, replay_store)
        self._signing = 0

    async def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if inspect.iscoroutinefunction(function):
            return await function(*arguments)
        result = await asyncio.to_thread(_call_whole, function, *arguments)
        return await result if inspect.isawaitable(result) else result

    async def compute(self, size: int, work: Callable[..., T], *arguments: Any) -> T:
        return work(*arguments) if size < _LARGE else await asyncio.to_thread(work, *arguments)

    async def sign(self, size: int, work: Callable[..., T], *arguments: Any) -> T:
        """Sign in place when alone, which is quickest, and else in a thread, on another core."""
        self._signing += 1
        try:
            await asyncio.sleep(0)  # lets other ready requests get this far
            if self._signing == 1 and size < _LARGE:
                return work(*arguments)
            return await asyncio.get_running_loop().run_in_executor(None, work, *arguments)
        finally:
            self._signing -= 1


def _call_whole(function: Callable[..., Any], *arguments: Any) -> Any:
    """A generator or a lazy query would otherwise do its waiting back on the loop."""
    result = function(*arguments)
    return (
        list(result) if hasattr(result, "__iter__") and not inspect.isawaitable(result) else result
    )
