"""The pipeline's ports, in two kinds that differ only in how they wait.

`BlockingPorts` serve WSGI and callers with no server. `LoopPorts` serve ASGI, and never make the
event loop wait.
"""

import asyncio
import inspect
import math
import secrets
import threading
import time
import weakref
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Sequence
from typing import Any, TypeVar

from sigguard._util.concurrency import SigningThreads, run_in_thread, stop_threads, wait_in_thread
from sigguard.config.key_stores import KeyStore, vet_keys
from sigguard.config.settings import Settings, loaded
from sigguard.errors import ConfigError, describe
from sigguard.keys.certificates import certificate_in, fetcher_for
from sigguard.keys.key import Certificate, Key, could_be_key_id
from sigguard.messages.http import Request
from sigguard.messages.limits import check_body_size
from sigguard.pipeline.ports import Log, Ports
from sigguard.replay.claims import Claim, Forgotten, ReplayStore
from sigguard.replay.stores import BuiltInStore, Store, UsersStore, keeps_events
from sigguard.schemes.base import Scheme

T = TypeVar("T")

_LARGE_REQUEST = 256 * 1024
_LARGE_RESPONSE = 64 * 1024
# Anyone may ask whether we are ready, so the store is asked at most once in this many seconds.
_READY_FOR = 1.0


class BlockingPorts(Ports):
    """Ports whose methods block, so that a coroutine which awaits them never suspends."""

    def __init__(
        self,
        settings: Settings,
        key_store: KeyStore | None,
        replay_store: ReplayStore,
        clock: Callable[[], float],
        log: Log,
    ) -> None:
        self.log = log
        self.keeps_events = keeps_events(replay_store)
        self.lists_keys = key_store is None
        self.store = self._adapt(replay_store, key_store)
        self._configured = loaded(settings).keys
        self._key_store = key_store
        self._key_transport = settings.key_transport
        self._clock = clock
        self._is_ready = False
        self._asked_at = -math.inf
        self._asking = threading.Lock()

    def _adapt(self, replay_store: ReplayStore, key_store: KeyStore | None) -> Store:
        """Return the replay store as the pipeline sees it. Raise if a store cannot work here."""
        names = ("claim", "release", "begin", "finish")
        methods = [getattr(replay_store, name, None) for name in names]
        methods += [getattr(key_store, name, None) for name in ("get", "get_for_path")]
        if any(map(inspect.iscoroutinefunction, methods)):
            raise ConfigError("An async store works only under ASGI. Give it plain methods.")
        if isinstance(replay_store, BuiltInStore):
            return replay_store.for_threads()
        return UsersStore(replay_store, self._call)

    @staticmethod
    async def _call(function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function that may wait."""
        return function(*arguments)

    async def schemes(self, now: float) -> Sequence[Scheme]:
        """Return the schemes that a request may use. With a user's key store, any may have keys."""
        if self._configured.is_due(now):
            await self._call(self._configured.refresh, now)
        if self._key_store is not None:
            return list(self._configured.schemes.values())
        return self._configured.schemes_in_use

    async def keys(
        self, scheme: Scheme, key_id: str | None, route: str, now: float
    ) -> Sequence[Key]:
        """Return the keys of this id or route, from the user's key store or else the settings."""
        store = self._key_store
        if store is None:
            if self._configured.is_due(now):
                await self._call(self._configured.refresh, now)
            keyring = self._configured.keyring
            if key_id is None:
                return keyring.for_path(scheme.name, route)
            return keyring.get(scheme.name, key_id)
        if key_id is None and hasattr(store, "get_for_path"):
            if not route.isprintable():  # A database may fail on a NUL.
                return ()
            found = await self._call(store.get_for_path, scheme.name, route)
        elif key_id is None or could_be_key_id(key_id):
            found = await self._call(store.get, scheme.name, key_id)
        else:
            return ()
        return vet_keys(found, scheme, key_id)

    async def certificate(self, url: str) -> Certificate:
        return certificate_in(fetcher_for(self._key_transport).fetch(url).result(), url)

    async def compute(self, work: Callable[[], T], size: int) -> T:
        return work()

    async def sign(self, work: Callable[[], T], size: int) -> T:
        return work()

    async def uncancelled(self, work: Coroutine[Any, Any, T]) -> T:
        return await work

    async def is_ready(self) -> bool:
        """Whether the replay store works. While one request asks it, others get the last answer."""
        is_due = time.monotonic() - self._asked_at >= _READY_FOR
        if is_due and self._asking.acquire(blocking=False):
            try:
                self._is_ready = await self._try_store()
            finally:
                self._asked_at = time.monotonic()
                self._asking.release()
        return self._is_ready

    async def _try_store(self) -> bool:
        """Make a claim that nobody else makes, and let it expire."""
        now = self._clock()
        probe = Claim((secrets.token_hex(12),), now, now + 2, secrets.token_hex(8))
        try:
            return await self.store.claim(probe)
        except Forgotten:
            return True  # The store answers, and requests signed from now on will pass.
        except Exception as error:
            self.log.error("Not ready, since the replay store fails: %s", describe(error))
            return False


class LoopPorts(BlockingPorts):
    """The same ports, but they send whatever would block, or take long, to threads.

    A method that may wait must do so through `_call`, or else be overridden here.
    """

    _built_in: BuiltInStore | None = None

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._signing = SigningThreads()
        self._tasks: set[asyncio.Task[Any]] = set()
        weakref.finalize(self, stop_threads)  # An app may be dropped with no lifespan.

    def _adapt(self, replay_store: ReplayStore, key_store: KeyStore | None) -> Store:
        if isinstance(replay_store, BuiltInStore):
            self._built_in = replay_store
            return replay_store.for_event_loop()
        return UsersStore(replay_store, self._call)

    @staticmethod
    async def _call(function: Callable[..., Any], *arguments: Any) -> Any:
        if inspect.iscoroutinefunction(function):
            return await function(*arguments)
        result = await wait_in_thread(_call_whole, function, *arguments)
        return await result if inspect.isawaitable(result) else result

    async def certificate(self, url: str) -> Certificate:
        download = fetcher_for(self._key_transport).fetch(url)
        outcome = download.result() if download.done() else await asyncio.wrap_future(download)
        return certificate_in(outcome, url)

    async def compute(self, work: Callable[[], T], size: int) -> T:
        return await run_in_thread("checking-large" if size > _LARGE_REQUEST else "checking", work)

    async def sign(self, work: Callable[[], T], size: int) -> T:
        if size > _LARGE_RESPONSE:
            return await run_in_thread("signing-large", work)
        return await self._signing.run(work)

    async def uncancelled(self, work: Coroutine[Any, Any, T]) -> T:
        task = asyncio.ensure_future(work)
        self._tasks.add(task)  # The event loop holds a task only weakly.
        task.add_done_callback(self._tasks.discard)
        return await asyncio.shield(task)

    async def close(self) -> None:
        """End our own threads and connections. A user's stores are theirs to close."""
        await asyncio.gather(*self._tasks, return_exceptions=True)
        if self._built_in is not None:
            await self._built_in.aclose()
        self._signing.stop()
        stop_threads()


def _call_whole(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function, and list its result if that is lazy.

    A generator or a Django query would otherwise do its waiting back on the event loop.
    """
    result = function(*arguments)
    is_lazy = isinstance(result, Iterable) and not isinstance(result, str | Awaitable)
    return list(result) if is_lazy else result


class WholeBody:
    """A body that is already in hand, with the head whose limit it must keep."""

    def __init__(self, head: Request, body: bytes) -> None:
        self._head = head
        self._body = body

    async def read(self) -> bytes:
        check_body_size(len(self._body), self._head.max_body)
        return self._body
