"""Telling the operator what was decided: a log record for a refusal, and the hook."""

import logging
from time import perf_counter
from typing import Any

from sigguard.config.settings import Settings
from sigguard.decisions import Decision
from sigguard.errors import Refused, describe, printable
from sigguard.pipeline.results import Accepted, Trace
from sigguard.schemes.base import Probe

logger = logging.getLogger("sigguard")

# A sender's retries are routine.
_LEVELS = {"unavailable": logging.ERROR, "duplicate": logging.INFO, "in_progress": logging.INFO}


class Log:
    def __init__(self, settings: Settings, *, enforced: bool) -> None:
        self._hook, self._enforced = settings.on_decision, enforced

    def record(self, verdict: Accepted | Refused, trace: Trace, started: float) -> None:
        """`started` is when the checks began, by `perf_counter`."""
        if isinstance(verdict, Refused):
            self._log_refusal(verdict, trace)
        if self._hook:
            try:
                self._hook(self.decision(verdict, trace, started))
            except Exception as error:
                logger.error("The on_decision hook failed: %s", describe(error))

    def decision(self, verdict: Accepted | Refused, trace: Trace, started: float) -> Decision:
        waits = trace.waiting_seconds + (trace.store_seconds or 0)
        return Decision(
            **_facts(verdict, trace),
            enforced=self._enforced,
            verify_seconds=perf_counter() - started - waits,
            store_seconds=trace.store_seconds,
            detail=verdict.detail if isinstance(verdict, Refused) else None,
        )

    def _log_refusal(self, refusal: Refused, trace: Trace) -> None:
        usual = logging.INFO if isinstance(refusal, Probe) else logging.WARNING
        level = _LEVELS.get(refusal.reason, usual)
        if not logger.isEnabledFor(level):
            return
        facts = _facts(refusal, trace)
        logger.log(
            level,
            "%s %s: %s (scheme %s, key %s). %s",
            "Refused" if self._enforced else "Would refuse",
            facts["route"],
            refusal.reason,
            facts["scheme"],
            facts["key_id"],
            trace.note or refusal.summary,
            extra=facts,
        )


def _facts(verdict: Accepted | Refused, trace: Trace) -> dict[str, Any]:
    request, credentials = trace.request, trace.credentials
    claimed_id = credentials.key_id if credentials else None
    key_id = verdict.caller.key_id if isinstance(verdict, Accepted) else claimed_id
    request_id = (credentials and credentials.nonce) or request.headers.get("x-request-id")
    signed_at = credentials.timestamp if credentials else 0
    return {
        "reason": verdict.reason if isinstance(verdict, Refused) else None,
        "scheme": trace.scheme and trace.scheme.name,
        "key_id": printable(key_id) if key_id else None,
        "route": printable(f"{request.method} {request.route}", 200),
        "request_id": printable(request_id) if request_id else None,
        "clock_offset": round(signed_at - trace.arrived_at, 3) if signed_at else None,
    }
