"""Telling the operator what was decided: a log record for a refusal, and the hook."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from sigguard.attempt import Attempt
from sigguard.errors import describe, printable

logger = logging.getLogger("sigguard")


@dataclass(frozen=True, slots=True, kw_only=True)
class Decision:
    """The outcome for one guarded request. Its text is escaped and cut to length.

    `key_id`, `route` and `request_id` are what the request claims, so a stranger chooses them.
    """

    reason: str | None  # None where the request was accepted
    scheme: str | None
    key_id: str | None
    route: str
    request_id: str | None
    clock_offset: float | None  # the request's timestamp less the server's time, in seconds
    enforced: bool  # false in report mode
    verify_seconds: float
    store_seconds: float | None  # None where the replay store was not asked


def report(
    attempt: Attempt, seconds: float, enforced: bool, hook: Callable[[Decision], object] | None
) -> None:
    refusal = attempt.refusal
    level = logging.ERROR if refusal and refusal.reason == "unavailable" else logging.WARNING
    logs = refusal is not None and logger.isEnabledFor(level)
    if not (logs or hook):
        return
    facts = _facts(attempt)
    if logs and refusal:
        logger.log(
            level,
            "%s %s: %s (scheme %s, key %s). %s",
            "Refused" if enforced else "Would refuse",
            facts["route"],
            refusal.reason,
            facts["scheme"],
            facts["key_id"],
            attempt.note or refusal.summary,
            extra=facts,
        )
    if hook:
        decision = Decision(
            **facts,  # type: ignore[arg-type]
            enforced=enforced,
            verify_seconds=seconds - attempt.waiting_seconds - (attempt.store_seconds or 0),
            store_seconds=attempt.store_seconds,
        )
        try:
            hook(decision)
        except Exception as error:
            logger.error("The on_decision hook failed: %s", describe(error))


def _facts(attempt: Attempt) -> dict[str, object]:
    request, credentials = attempt.request, attempt.credentials
    key_id = attempt.caller.key_id if attempt.caller else credentials and credentials.key_id
    request_id = (credentials and credentials.nonce) or request.headers.get("x-request-id")
    signed_at = credentials.timestamp if credentials else 0
    return {
        "reason": attempt.refusal and attempt.refusal.reason,
        "scheme": attempt.scheme and attempt.scheme.name,
        "key_id": printable(key_id) if key_id else None,
        "route": printable(f"{request.method} {request.route}", 200),
        "request_id": printable(request_id) if request_id else None,
        "clock_offset": round(signed_at - attempt.now, 3) if signed_at else None,
    }
