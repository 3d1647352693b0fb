"""The real checks, run so that they claim nothing and go on past a bad time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from sigguard.adapters.blocking import WholeBody
from sigguard.caller import Caller
from sigguard.config.settings import Settings, loaded
from sigguard.coroutines import run_blocking
from sigguard.errors import Refused
from sigguard.keys.key import Key
from sigguard.messages.http import Request
from sigguard.pipeline.checks import Checks
from sigguard.pipeline.results import STEPS, Trace
from sigguard.pipeline.window import check_window
from sigguard.replay.claims import Claim
from sigguard.replay.events import Delivery, Verdict
from sigguard.schemes.base import Credentials, Scheme

T = TypeVar("T")


@dataclass(frozen=True)
class Trial:
    """How far a request gets when its time is set aside."""

    trace: Trace
    caller: Caller | None
    failure: Refused | None
    untimely: Refused | None

    @property
    def refusal(self) -> Refused | None:
        """What the server would answer."""
        return self.untimely or self.failure

    @property
    def progress(self) -> int:
        return STEPS.index(self.trace.step)

    @property
    def is_signed(self) -> bool:
        """Whether the signature verified, whatever came after."""
        return self.progress > STEPS.index("signature")

    @property
    def text(self) -> bytes | None:
        """The text that the server took to be signed."""
        reading = self.trace.reading
        return reading.text + reading.body if reading else None


def dry_run(
    request: Request,
    settings: Settings,
    keys: Sequence[Key],
    now: float,
    schemes: Sequence[Scheme] = (),
) -> Trial:
    """Check a request against `keys`. Like the server, it knows only the schemes that have keys."""
    untimely: dict[Key | None, Refused] = {}

    def note_time(key: Key, credentials: Credentials, now: float) -> float | None:
        try:
            return check_window(key, credentials, now)
        except Refused as refusal:
            untimely[key] = refusal
            return now

    ports = _DryPorts(schemes or loaded(settings).keys.schemes_in_use, keys)
    checks = Checks(settings, ports, lambda: now, note_time)
    head, body = request.with_body(b""), WholeBody(request.body, request.max_body)
    trace = Trace(head, now)
    verdict = run_blocking(checks.run(head, body, trace))
    if isinstance(verdict, Refused):
        return Trial(trace, None, verdict, untimely.get(trace.key))
    return Trial(trace, verdict.caller, None, untimely.get(trace.key))


class _DryPorts:
    keeps_events = False

    def __init__(self, schemes: Sequence[Scheme], keys: Sequence[Key]) -> None:
        self._schemes, self._keys = schemes, keys

    async def schemes(self, now: float) -> Sequence[Scheme]:
        return self._schemes

    async def keys(self, scheme: Scheme, key_id: str | None, now: float) -> Sequence[Key]:
        return [key for key in self._keys if key.scheme == scheme.name and key_id in (None, key.id)]

    async def claim(self, claim: Claim) -> bool:
        return True

    async def release(self, claim: Claim) -> None:
        pass

    async def note(self, delivery: Delivery, alias: str) -> bool:
        return False

    async def begin(self, delivery: Delivery, alias: str) -> Verdict:
        return "new"

    async def compute(self, work: Callable[[], T], size: int) -> T:
        return work()
