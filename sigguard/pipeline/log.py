"""Telling the operator what was decided: a log record and a capture for a refusal, and the hook."""

import logging
import shlex
from contextlib import suppress
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

from sigguard.config.settings import Settings, loaded
from sigguard.decisions import Decision
from sigguard.errors import Refused, describe, printable
from sigguard.pipeline.capture_folder import Sender, capture_folder
from sigguard.pipeline.captures import saved_request
from sigguard.pipeline.results import STEPS, Accepted, Trace
from sigguard.schemes.base import Probe
from sigguard.schemes.registry import is_built_in

logger = logging.getLogger("sigguard")

# A sender's retries are routine.
_LEVELS = {"unavailable": logging.ERROR, "duplicate": logging.INFO, "in_progress": logging.INFO}
_MOST_PARSED_FOR_THE_LOG = 4096


class Log:
    """Nothing that happens here changes an answer."""

    def __init__(self, settings: Settings, *, enforced: bool) -> None:
        self._hook, self._enforced = settings.on_decision, enforced
        self._settings = settings
        self._folder = Path(settings.capture_dir).absolute() if settings.capture_dir else None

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
        """Return what the hooks are told."""
        waits = trace.waiting_seconds + (trace.store_seconds or 0)
        return Decision(
            **_facts(verdict, trace),
            enforced=self._enforced,
            verify_seconds=perf_counter() - started - waits,
            store_seconds=trace.store_seconds,
            detail=verdict.detail if isinstance(verdict, Refused) else None,
        )

    def _log_refusal(self, refusal: Refused, trace: Trace) -> None:
        is_probe = isinstance(refusal, Probe)
        level = _LEVELS.get(refusal.reason, logging.INFO if is_probe else logging.WARNING)
        # A probe is meant to be refused, and a duplicate is answered with success.
        is_routine = is_probe or refusal.reason == "duplicate"
        file = None if is_routine else self._capture(refusal, trace)
        if not logger.isEnabledFor(level):
            return
        facts = _facts(refusal, trace)
        logger.log(
            level,
            "%s %s: %s%s. %s%s",
            "Refused" if self._enforced else "Would refuse",
            facts["route"],
            refusal.reason,
            _sender(facts["scheme"], facts["key_id"]),
            trace.note or refusal.summary + self._unread_schemes(refusal, trace),
            f" For the cause, run: sigguard explain {shlex.quote(file)}" if file else "",
            extra=facts | {"capture": file},
        )

    def _unread_schemes(self, refusal: Refused, trace: Trace) -> str:
        """Name the schemes that the request may be signed with unseen, since they have no key.

        This is about those that sign in the parameters. The checks notice the others' headers.
        """
        request, keys = trace.request, loaded(self._settings).keys
        if refusal.reason != "missing_signature":
            return ""
        idle = [s for s in keys.schemes.values() if not s.headers and s not in keys.schemes_in_use]
        if len(request.query) + len(request.body) <= _MOST_PARSED_FOR_THE_LOG:
            for scheme in filter(is_built_in, idle):
                with suppress(Refused):
                    if scheme.recognises(request):
                        name = scheme.name
                        return f" It has {name} parameters, but no {name} key is configured."
        if idle and not trace.body_was_read and "content-type" in request.headers:
            names = ", ".join(scheme.name for scheme in idle)
            return f" Its body was not read, since no key is configured for any of {names}."
        return ""

    def _capture(self, refusal: Refused, trace: Trace) -> str | None:
        if self._folder is None:
            return None
        try:
            take = partial(saved_request, refusal, trace, self._settings)
            file = capture_folder(self._folder).save(Sender.of(trace), take)
        except Exception as error:
            logger.error("A refused request was not saved: %s", describe(error))
            return None
        return str(file) if file else None


def _sender(scheme: str | None, key_id: str | None) -> str:
    if scheme is None:
        return ""
    return f" (scheme {scheme}, key {key_id})" if key_id else f" (scheme {scheme})"


def _key_id(verdict: Accepted | Refused, trace: Trace) -> str | None:
    """Return the key that verified, or else the id that the request claims, if it names one."""
    if isinstance(verdict, Accepted):
        return verdict.caller.key_id
    if trace.key and STEPS.index(trace.step) > STEPS.index("signature"):
        return trace.key.id
    return trace.credentials.key_id if trace.credentials else None


def _facts(verdict: Accepted | Refused, trace: Trace) -> dict[str, Any]:
    request, credentials = trace.request, trace.credentials
    key_id = _key_id(verdict, trace)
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
