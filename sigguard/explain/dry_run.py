"""The real pipeline, run so that it claims nothing and goes on past a bad time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from sigguard.adapters.blocking import WholeBody
from sigguard.attempt import STEPS, Attempt
from sigguard.config.settings import Settings
from sigguard.coroutines import run_blocking
from sigguard.errors import Refused
from sigguard.guard import Guard
from sigguard.keys.key import Key
from sigguard.messages.http import Request
from sigguard.replay.claims import Claim
from sigguard.schemes.base import Credentials, Scheme
from sigguard.window import check_window

T = TypeVar("T")


@dataclass(frozen=True)
class Trial:
    attempt: Attempt
    untimely: Refused | None  # set aside, so that the later checks ran

    @property
    def refusal(self) -> Refused | None:
        """What the server would answer."""
        return self.untimely or self.attempt.refusal

    @property
    def progress(self) -> int:
        return STEPS.index(self.attempt.step)


def dry_run(request: Request, settings: Settings, keys: Sequence[Key], now: float) -> Trial:
    guard = _DryGuard(settings, _DryPorts(keys), lambda: now)
    attempt = run_blocking(
        guard.decide(replace(request), WholeBody(request.body, request.max_body))
    )
    return Trial(attempt, guard.untimely.get(attempt.key) if attempt.key else None)


class _DryGuard(Guard):
    def __init__(self, settings: Settings, ports: "_DryPorts", clock: Callable[[], float]) -> None:
        super().__init__(settings, ports, clock)
        self.untimely: dict[Key, Refused] = {}
        self.check_time = self._note_time

    def _note_time(self, key: Key, credentials: Credentials, now: float) -> float:
        try:
            return check_window(key, credentials, now)
        except Refused as refusal:
            self.untimely[key] = refusal
            return now

    def report(self, attempt: Attempt, seconds: float) -> None:
        """Nothing really happened, so there is nothing to log."""


class _DryPorts:
    def __init__(self, keys: Sequence[Key]) -> None:
        self._keys = keys

    async def keys(self, scheme: Scheme, key_id: str | None, now: float) -> Sequence[Key]:
        return [key for key in self._keys if key.scheme == scheme.name and key_id in (None, key.id)]

    async def claim(self, claim: Claim) -> bool:
        return True

    async def compute(self, work: Callable[..., T], *arguments: Any) -> T:
        return work(*arguments)
