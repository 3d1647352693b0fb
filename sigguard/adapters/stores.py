"""The pipeline's ports, less the one thing in which interfaces differ: how to wait."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast, get_args

from sigguard.config.key_stores import KeyStore, vet_keys
from sigguard.config.settings import Settings, loaded
from sigguard.errors import ConfigError, StoreError
from sigguard.keys.key import Key, could_be_key_id
from sigguard.replay.claims import BuiltInStore, Claim, ReplayStore
from sigguard.replay.event_names import companion_id
from sigguard.replay.events import Delivery, EventStore, Verdict
from sigguard.schemes.base import Scheme

T = TypeVar("T")


class StorePorts(ABC):
    def __init__(
        self, settings: Settings, key_store: KeyStore | None, replay_store: ReplayStore
    ) -> None:
        self._configured = loaded(settings).keys
        self._key_store, self._replay_store = key_store, replay_store
        self._is_built_in = isinstance(replay_store, BuiltInStore)
        self.keeps_events = _keeps_events(replay_store)

    @abstractmethod
    async def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function that may wait."""

    async def compute(self, work: Callable[[], T], size: int) -> T:
        return work()

    async def sign(self, work: Callable[[], T], size: int) -> T:
        return work()

    async def schemes(self, now: float) -> Sequence[Scheme]:
        if self._configured.is_due(now):
            await self.call(self._configured.refresh, now)
        if self._key_store is not None:
            return list(self._configured.schemes.values())
        return self._configured.schemes_in_use

    async def keys(self, scheme: Scheme, key_id: str | None, now: float) -> Sequence[Key]:
        if self._key_store is not None:
            if key_id is not None and not could_be_key_id(key_id):
                return ()
            found = await self.call(self._key_store.get, scheme.name, key_id)
            return vet_keys(found, scheme, key_id)
        if self._configured.is_due(now):
            await self.call(self._configured.refresh, now)
        return self._configured.keyring.get(scheme.name, key_id)

    async def claim(self, claim: Claim) -> bool:
        answer = await self.call(self._replay_store.claim, claim)
        # None is how Redis says no. Anything else may be truthy by accident, as a tuple is.
        if answer is not None and not isinstance(answer, int):
            raise StoreError("the replay store's claim must return True or False.")
        return bool(answer)

    async def release(self, claim: Claim) -> None:
        await self.call(self._replay_store.release, claim)

    async def note(self, delivery: Delivery, alias: str) -> bool:
        if self._is_built_in:
            return bool(await self._call_built_in("note", delivery, alias))
        return await self._begin_in_users_store(replace(delivery, event=alias)) != "new"

    async def begin(self, delivery: Delivery, alias: str) -> Verdict:
        if self._is_built_in:
            return cast(Verdict, await self._call_built_in("begin", delivery, alias))
        was_noted = await self.note(delivery, alias)
        verdict = await self._begin_in_users_store(_with_own_text(delivery))
        return "repeated" if verdict == "new" and was_noted else verdict

    async def finish(self, delivery: Delivery, succeeded: bool) -> None:
        delivery = delivery if self._is_built_in else _with_own_text(delivery)
        await self.call(event_store(self._replay_store).finish, delivery, succeeded)

    async def _call_built_in(self, name: str, *arguments: object) -> object:
        return await self.call(getattr(self._replay_store, name), *arguments)

    async def _begin_in_users_store(self, delivery: Delivery) -> Verdict:
        verdict: Verdict = await self.call(event_store(self._replay_store).begin, delivery)
        if verdict not in get_args(Verdict):
            raise StoreError(
                f"the replay store's begin must return {', '.join(get_args(Verdict))}."
            )
        return verdict


def _with_own_text(delivery: Delivery) -> Delivery:
    """A user's store holds the signed text under the alias, and would mark it under this name."""
    return replace(delivery, text=companion_id(delivery.event))


def _keeps_events(store: ReplayStore) -> bool:
    return hasattr(store, "begin") and hasattr(store, "finish")


def event_store(store: ReplayStore) -> EventStore:
    if not _keeps_events(store):
        raise ConfigError(
            'A key has on_repeat = "once", which needs a replay store with the methods begin and '
            'finish. Add them, or set on_repeat = "deliver".'
        )
    return cast(EventStore, store)
