"""Ports that keep the event loop free."""

import asyncio
import inspect
import weakref
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, TypeVar

from sigguard.adapters.signing_threads import SigningThreads
from sigguard.adapters.stores import StorePorts
from sigguard.config.key_stores import KeyStore
from sigguard.config.settings import Settings
from sigguard.replay.claims import BuiltInStore, Claim, LoopStore, ReplayStore
from sigguard.replay.events import Delivery
from sigguard.threads import run_in_thread, stop_threads, wait_in_thread

T = TypeVar("T")


_LARGE_REQUEST = 256 * 1024
_LARGE_RESPONSE = 64 * 1024


class LoopPorts(StorePorts):
    def __init__(
        self, settings: Settings, key_store: KeyStore | None, replay_store: ReplayStore
    ) -> None:
        super().__init__(settings, key_store, replay_store)
        self._built_in: LoopStore | None = None
        if isinstance(replay_store, BuiltInStore):
            self._replay_store = self._built_in = replay_store.for_event_loop()
        self._finishing: set[asyncio.Task[None]] = set()
        self._signing = SigningThreads()
        weakref.finalize(self, stop_threads)  # An app may be dropped with no lifespan.

    async def claim(self, claim: Claim) -> bool:
        if self._built_in is None:
            return await super().claim(claim)
        return await self._built_in.claim(claim)

    async def finish(self, delivery: Delivery, succeeded: bool) -> None:
        if succeeded:
            return await super().finish(delivery, succeeded)
        # A failure often comes with a cancellation, which must not stop it from being recorded.
        task = asyncio.ensure_future(super().finish(delivery, succeeded))
        self._finishing.add(task)
        task.add_done_callback(self._finishing.discard)
        return await asyncio.shield(task)

    async def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if inspect.iscoroutinefunction(function):
            return await function(*arguments)
        result = await wait_in_thread(_call_whole, function, *arguments)
        return await result if inspect.isawaitable(result) else result

    async def compute(self, work: Callable[[], T], size: int) -> T:
        return await run_in_thread("checking-large" if size > _LARGE_REQUEST else "checking", work)

    async def sign(self, work: Callable[[], T], size: int) -> T:
        if size > _LARGE_RESPONSE:
            return await run_in_thread("signing-large", work)
        return await self._signing.run(work)

    async def close(self) -> None:
        """End our own threads and connections. A user's stores are theirs to close."""
        await asyncio.gather(*self._finishing, return_exceptions=True)
        if self._built_in is not None:
            await self._built_in.aclose()
        self._signing.stop()
        stop_threads()


def _call_whole(function: Callable[..., Any], *arguments: Any) -> Any:
    """A generator or a lazy query would otherwise do its waiting back on the loop."""
    result = function(*arguments)
    is_lazy = isinstance(result, Iterable) and not isinstance(result, str | Awaitable)
    return list(result) if is_lazy else result
