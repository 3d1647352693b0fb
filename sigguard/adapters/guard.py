"""A guard: one gate with its settings and ports, as each middleware and integration has it.

A guard leaves three things in a request's ASGI scope or WSGI environ: the caller for the app, the
gate's state for marks and inner guards, and under an integration the outermost checkpoint.
"""

import logging
from collections.abc import Callable, MutableMapping, Sequence
from contextvars import ContextVar
from typing import Any, Generic, Protocol, TypeVar

from sigguard.adapters.incoming import BodyBuffer
from sigguard.adapters.ports import BlockingPorts
from sigguard.adapters.wrapped_apps import WrappedApp
from sigguard.caller import CALLER_KEY
from sigguard.config.key_stores import KeyStore
from sigguard.config.settings import Settings, loaded
from sigguard.config.startup import (
    check_for_key_store,
    local_store_warning,
    require_keys,
    startup_warnings,
)
from sigguard.errors import ConfigError
from sigguard.pipeline.gate import Answer, Forward, Gate, RequestState, Unverified
from sigguard.pipeline.inbox import Entry
from sigguard.pipeline.marks import Mark
from sigguard.pipeline.ports import Incoming
from sigguard.replay.claims import ReplayStore
from sigguard.replay.locations import open_store
from sigguard.replay.stores import require_events
from sigguard.reporting.log import Log

logger = logging.getLogger("sigguard")

STATE_KEY = "sigguard.state"
OUTERMOST_KEY = "sigguard.outermost"

ScopeOrEnviron = MutableMapping[str, Any]
P = TypeVar("P", bound=BlockingPorts)

# Its one item is the scope that a guard is serving under ASGI. A mark that is made in the course of
# the request reads it. So does a guard behind a bridge to WSGI, which keeps only the context.
serving: ContextVar[Sequence[ScopeOrEnviron]] = ContextVar("sigguard.scope", default=({},))


class BufferedIncoming(Incoming, Protocol):
    """An `Incoming` request, with what has arrived of its body."""

    buffer: BodyBuffer


class Guard(Generic[P]):
    """One guard, ready to serve."""

    def __init__(
        self,
        ports_class: type[P],
        app: object,
        settings: Settings | None,
        key_store: KeyStore | None,
        replay_store: ReplayStore | None,
        clock: Callable[[], float],
        *,
        sees_marks: bool = False,
        needs_keys: bool = True,
    ) -> None:
        """Without `needs_keys`, a guard that has none starts, and refuses all that it guards."""
        self._ports_class = ports_class
        self._framework = WrappedApp(app)
        self._clock = clock
        self._sees_marks = sees_marks
        self._needs_keys = needs_keys
        try:
            self.configure(settings or Settings.from_env(), key_store, replay_store)
        except ConfigError as error:
            logger.error("sigguard cannot start: %s", error)
            raise

    def configure(
        self, settings: Settings, key_store: KeyStore | None, replay_store: ReplayStore | None
    ) -> None:
        """Check all that can be checked, open the store, and log what the operator should know."""
        clock = self._clock
        has_own_keys = key_store is not None
        if has_own_keys:
            check_for_key_store(settings)
        elif self._needs_keys:
            require_keys(settings)
        store = _replay_store(settings, replay_store, clock, has_own_keys)
        log = Log(settings)
        self.settings = settings
        self.key_store = key_store
        self.ports = self._ports_class(settings, key_store, store, clock, log)
        self.gate = Gate(settings, self.ports, clock, self._framework, sees_marks=self._sees_marks)
        self._has_own_store = replay_store is not None
        for text in startup_warnings(settings, own_keys=has_own_keys):
            logger.warning("%s", text)
        if not self._sees_marks:
            self.warn_of_local_store()

    def warn_of_local_store(self) -> None:
        """Log that the default store serves one host. An integration first looks for inboxes."""
        if self.settings.replay_url is None and not self._has_own_store:
            logger.warning("%s", local_store_warning(self.settings))

    def enter(self, environ: ScopeOrEnviron) -> RequestState:
        """Begin a request, and return its state.

        The state keeps no reference to the scope or environ, since a cycle would keep the body in
        memory.
        """
        outer: RequestState | None = environ.get(STATE_KEY) or serving.get()[0].get(STATE_KEY)
        state = RequestState(self.gate, outer.voucher if outer else None, environ.get(CALLER_KEY))
        environ[STATE_KEY] = state
        return state

    async def ask(
        self,
        state: RequestState,
        environ: ScopeOrEnviron,
        incoming: BufferedIncoming,
        marks: Sequence[Mark],
    ) -> Answer | Forward | Unverified:
        """Ask the gate what becomes of a request, and leave the caller where the app finds it."""
        # A request that a guard further out has accepted is no stranger's.
        incoming.buffer.is_exempt = state.voucher is not None and state.voucher.is_open
        try:
            decision = await self.gate.decide(state, incoming, marks)
        finally:
            incoming.buffer.release()
        if state.caller is not None:
            environ[CALLER_KEY] = state.caller
        else:
            environ.pop(CALLER_KEY, None)
        return decision


def entry_of(environ: ScopeOrEnviron) -> Entry | None:
    """Return the request's delivery to an inbox, if it is one."""
    state: RequestState | None = environ.get(STATE_KEY)
    return state.checkpoint.entry if state and state.checkpoint else None


def _replay_store(
    settings: Settings, given: ReplayStore | None, clock: Callable[[], float], has_own_keys: bool
) -> ReplayStore:
    """Return the store that the user has given, checked, or else open the configured one."""
    if given is None:
        return open_store(loaded(settings).replay, clock)
    keys = () if has_own_keys else loaded(settings).keys.keyring.keys
    if any(key.on_repeat == "once" for key in keys):
        require_events(given)
    return given
