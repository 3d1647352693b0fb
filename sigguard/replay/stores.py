"""The replay store as the pipeline sees it, whether it is built in or the user's own."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import replace
from typing import Any, cast, get_args

from sigguard._util.concurrency import PerProcess, run_blocking, wait_in_thread
from sigguard.errors import ConfigError, StoreError
from sigguard.replay import claims, events
from sigguard.replay.claims import Claim, Forgotten
from sigguard.replay.events import Aliases, Begun, Delivery, Verdict, companion_id
from sigguard.replay.steps import Step
from sigguard.replay.upkeep import BackgroundWorker

_RENEW_SECONDS = 5
# A view may hang, and Lemon Squeezy's last try comes after 155 seconds.
_LONGEST_HOLD = 120
# Runs one step atomically, and gives its answer.
Runner = Callable[[Step[Any]], Coroutine[Any, Any, Any]]


class Store:
    """A built-in store's operations, as steps. On an event loop they suspend, or else block."""

    def __init__(self, run: Runner, owner: "BuiltInStore") -> None:
        self.run = run
        self._owner = owner

    async def claim(self, claim: Claim) -> bool:
        """Return whether the claim is new. Raise `Forgotten` where the store cannot know."""
        answer: bool | str = await self.run(claims.hold(claim))
        if isinstance(answer, str):
            raise Forgotten(answer)
        return answer

    async def release(self, claim: Claim) -> None:
        await self.run(claims.release(claim))

    async def note(self, delivery: Delivery, aliases: Aliases) -> bool:
        return cast(bool, await self.run(events.note(delivery, aliases)))

    async def begin(self, delivery: Delivery, aliases: Aliases) -> Begun:
        """Begin a delivery. If it is to run, its hold is renewed until `let_go`."""
        verdict: Begun = await self.run(events.begin(delivery, aliases))
        if verdict in ("new", "repeated"):
            self._owner.running.get()[delivery.token] = delivery
            self._owner.renewer.start()
        return verdict

    def let_go(self, delivery: Delivery) -> None:
        self._owner.running.get().pop(delivery.token, None)

    async def finish(self, delivery: Delivery, succeeded: bool) -> None:
        self.let_go(delivery)
        await self.run(events.finish(delivery, succeeded))


class BuiltInStore(ABC):
    """The memory, SQLite or Redis store. Each raises `StoreError` on a fault."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._renewed_at = 0.0
        self.running: PerProcess[dict[str, Delivery]] = PerProcess(dict)  # by token
        self.renewer = BackgroundWorker(self.renew_holds, clean_up=tuple)

    def renew_holds(self) -> None:
        """Renew the holds of this process's slow deliveries. One thread does that for all."""
        running = self.running.get()
        if not running or abs((now := self._clock()) - self._renewed_at) < _RENEW_SECONDS:
            return
        for delivery in running.copy().values():
            last = delivery.started_at + _LONGEST_HOLD - events.HOLD_SECONDS
            if now - delivery.started_at >= _RENEW_SECONDS:
                run_blocking(self.for_threads().run(events.renew(delivery, min(now, last))))
            if now >= last:
                running.pop(delivery.token, None)
        self._renewed_at = now

    @abstractmethod
    def for_threads(self) -> Store:
        """Return the store with methods that block."""

    @abstractmethod
    def for_event_loop(self) -> Store:
        """Return the store with methods that never make the event loop wait."""

    def close(self) -> None:
        """End the store's threads and connections. It opens again if it is used later."""
        self.renewer.stop()

    async def aclose(self) -> None:
        """Like `close`, for a store that has been used on the running event loop."""
        await wait_in_thread(self.close)

    def inspect(self) -> list[str]:
        """Reach the store, and return what an operator should know."""
        return []

    def claim(self, claim: Claim) -> bool:
        """Make one claim, and block meanwhile. With `release`, this is a `ReplayStore`."""
        return run_blocking(self.for_threads().claim(claim))

    def release(self, claim: Claim) -> None:
        """Release one claim, and block meanwhile."""
        run_blocking(self.for_threads().release(claim))


class UsersStore(Store):
    """A user's `ReplayStore`, which may also be an `EventStore`, as a `Store`.

    Such a store knows nothing of steps, notes and aliases. A note is therefore a `begin` under each
    alias, which is never finished. It keeps its own holds.
    """

    def __init__(self, store: Any, call: Callable[..., Awaitable[Any]]) -> None:
        """`call` runs one of the store's methods, which may block or be `async`."""
        self._store = store
        self._call = call

    async def claim(self, claim: Claim) -> bool:
        answer = await self._call(self._store.claim, claim)
        # None is how Redis says no. Anything else may be truthy by accident, as a tuple is.
        if answer is not None and not isinstance(answer, int):
            raise StoreError("the replay store's claim must return True or False.")
        return bool(answer)

    async def release(self, claim: Claim) -> None:
        await self._call(self._store.release, claim)

    async def note(self, delivery: Delivery, aliases: Aliases) -> bool:
        delivery = replace(delivery, expires_at=aliases.expires_at)
        anywhere = await self._begin(replace(delivery, event=aliases.shared))
        on_route = await self._begin(_with_own_text(replace(delivery, event=aliases.of_route)))
        return anywhere != "new" or on_route != "new"

    async def begin(self, delivery: Delivery, aliases: Aliases) -> Verdict:
        was_noted = await self.note(delivery, aliases)
        verdict = await self._begin(_with_own_text(delivery))
        return "repeated" if verdict == "new" and was_noted else verdict

    def let_go(self, delivery: Delivery) -> None:
        pass

    async def finish(self, delivery: Delivery, succeeded: bool) -> None:
        await self._call(self._store.finish, _with_own_text(delivery), succeeded)

    async def _begin(self, delivery: Delivery) -> Verdict:
        require_events(self._store)
        verdict: Verdict = await self._call(self._store.begin, delivery)
        if verdict not in get_args(Verdict):
            verdicts = ", ".join(get_args(Verdict))
            raise StoreError(f"the replay store's begin must return {verdicts}.")
        return verdict


def _with_own_text(delivery: Delivery) -> Delivery:
    """Return the delivery with a text that no other has.

    The store holds the real text under the shared alias, and would mark it under another name.
    """
    return replace(delivery, text=companion_id(delivery.event))


def keeps_events(store: object) -> bool:
    """Whether a built-in or user's store can hold events."""
    return isinstance(store, BuiltInStore) or (hasattr(store, "begin") and hasattr(store, "finish"))


def require_events(store: object) -> None:
    """Raise `ConfigError` unless the store can serve a key with `on_repeat = "once"`."""
    if not keeps_events(store):
        raise ConfigError(
            'A key has on_repeat = "once", which needs a replay store with the methods begin and '
            'finish. Add them, or set on_repeat = "deliver".'
        )
