"""The pipeline's ports, less the one thing in which interfaces differ: how to wait."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast, get_args

from sigguard.config.key_stores import KeyStore, vet_keys
from sigguard.config.settings import Settings, loaded
from sigguard.errors import ConfigError, StoreError
from sigguard.keys.key import Key, could_be_key_id
from sigguard.replay.claims import Claim, ReplayStore
from sigguard.replay.events import Delivery, EventStore, Verdict
from sigguard.schemes.base import Scheme

T = TypeVar("T")


class StorePorts(ABC):
    def __init__(
        self, settings: Settings, key_store: KeyStore | None, replay_store: ReplayStore
    ) -> None:
        self._configured = loaded(settings).keys
        self._key_store, self._replay_store = key_store, replay_store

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

    async def begin(self, delivery: Delivery) -> Verdict:
        verdict: Verdict = await self.call(event_store(self._replay_store).begin, delivery)
        if verdict not in get_args(Verdict):
            raise StoreError(
                f"the replay store's begin must return {', '.join(get_args(Verdict))}."
            )
        return verdict

    async def finish(self, delivery: Delivery, succeeded: bool) -> None:
        await self.call(event_store(self._replay_store).finish, delivery, succeeded)


def event_store(store: ReplayStore) -> EventStore:
    if not (hasattr(store, "begin") and hasattr(store, "finish")):
        raise ConfigError(
            'A key has on_repeat = "once", which needs a replay store with the methods begin and '
            'finish. Add them, or set on_repeat = "deliver".'
        )
    return cast(EventStore, store)
