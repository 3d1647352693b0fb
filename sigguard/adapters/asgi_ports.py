"""Ports that keep the event loop free."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from sigguard.adapters.signing_threads import SigningThreads
from sigguard.adapters.stores import StorePorts
from sigguard.config.key_stores import KeyStore
from sigguard.config.settings import Settings
from sigguard.messages.limits import LARGE_BODY
from sigguard.replay.claims import BuiltInStore, ReplayStore
from sigguard.threads import compute_in_thread, wait_in_thread

T = TypeVar("T")


class LoopPorts(StorePorts):
    def __init__(
        self, settings: Settings, key_store: KeyStore | None, replay_store: ReplayStore
    ) -> None:
        if isinstance(replay_store, BuiltInStore):
            replay_store = replay_store.for_event_loop()
            # It is known to be async and to answer with a bool, so it needs no wrapping.
            self.claim = replay_store.claim  # type: ignore[method-assign, assignment]
        super().__init__(settings, key_store, replay_store)
        self._signing = SigningThreads()

    async def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if inspect.iscoroutinefunction(function):
            return await function(*arguments)
        result = await wait_in_thread(_call_whole, function, *arguments)
        return await result if inspect.isawaitable(result) else result

    async def compute(self, work: Callable[[], T]) -> T:
        return await compute_in_thread(work)

    async def sign(self, work: Callable[[], T], size: int) -> T:
        return await self._signing.run(work, is_large=size > LARGE_BODY)


def _call_whole(function: Callable[..., Any], *arguments: Any) -> Any:
    """A generator or a lazy query would otherwise do its waiting back on the loop."""
    result = function(*arguments)
    return (
        list(result) if hasattr(result, "__iter__") and not inspect.isawaitable(result) else result
    )
