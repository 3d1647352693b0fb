"""The real checks, run so that they claim nothing and go on past a bad time."""

from collections.abc import Sequence
from dataclasses import dataclass

from sigguard._util.concurrency import run_blocking
from sigguard.adapters.ports import BlockingPorts, WholeBody
from sigguard.caller import Caller
from sigguard.config.settings import Settings, loaded
from sigguard.errors import Refused
from sigguard.keys.key import Key
from sigguard.messages.http import Request
from sigguard.pipeline.checks import Checks
from sigguard.pipeline.credentials import check_window
from sigguard.pipeline.results import STEPS, Diagnostics, NotSigned
from sigguard.replay.memory import DEFAULT_CAPACITY, MemoryStore
from sigguard.reporting.log import Log
from sigguard.schemes.base import Credentials, Scheme


@dataclass(frozen=True)
class Trial:
    """How far a request gets when its time is set aside."""

    diagnostics: Diagnostics
    caller: Caller | None
    failure: Refused | None
    untimely: Refused | None

    @property
    def refusal(self) -> Refused | None:
        """What the server would answer."""
        return self.untimely or self.failure

    @property
    def progress(self) -> int:
        return STEPS.index(self.diagnostics.step)

    @property
    def is_signed(self) -> bool:
        """Whether the signature verified, whatever came after."""
        return self.progress > STEPS.index("signature")

    @property
    def text(self) -> bytes | None:
        """The text that the server took to be signed."""
        reading = self.diagnostics.reading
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

    ports = _DryPorts(settings, schemes or loaded(settings).keys.schemes_in_use, keys, now)
    checks = Checks(settings, ports, lambda: now, check_time=note_time)
    head, body = request.with_body(b""), WholeBody(request.body, request.max_body)
    diagnostics = Diagnostics(head, now)
    verdict = run_blocking(checks.run(head, body, (), diagnostics))
    if isinstance(verdict, NotSigned):
        verdict = verdict.refusal
    if isinstance(verdict, Refused):
        return Trial(diagnostics, None, verdict, untimely.get(diagnostics.key))
    return Trial(diagnostics, verdict.caller, None, untimely.get(diagnostics.key))


class _DryPorts(BlockingPorts):
    """Ports with the keys to try, and with an empty store that is thrown away."""

    def __init__(
        self, settings: Settings, schemes: Sequence[Scheme], keys: Sequence[Key], now: float
    ) -> None:
        store = MemoryStore(DEFAULT_CAPACITY, lambda: now)
        super().__init__(settings, None, store, lambda: now, Log(settings, enforced=True))
        self._schemes = schemes
        self._keys = keys

    async def schemes(self, now: float) -> Sequence[Scheme]:
        return self._schemes

    async def keys(self, scheme: Scheme, key_id: str | None, now: float) -> Sequence[Key]:
        return [key for key in self._keys if key.scheme == scheme.name and key_id in (None, key.id)]
