"""Telling the operator what was decided: a log record and a capture for a refusal, and the hook."""

import logging
import shlex
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any
from urllib.parse import unquote

from sigguard.config.settings import Decision, Settings, loaded
from sigguard.errors import Refused, describe, log_word, printable
from sigguard.messages.http import Request, Response
from sigguard.pipeline.replay import Duplicate
from sigguard.pipeline.results import STEPS, Accepted, Diagnostics
from sigguard.reporting.capture import Sender, capture_folder, saved_request
from sigguard.routes.matching import other_spelling
from sigguard.schemes.base import Probe
from sigguard.schemes.declared import DeclaredScheme
from sigguard.schemes.registry import is_built_in

logger = logging.getLogger("sigguard")

# A sender's retries are routine.
_LEVELS = {"unavailable": logging.ERROR, "duplicate": logging.INFO, "in_progress": logging.INFO}
_MOST_PARSED_FOR_THE_LOG = 4096
_LONGEST_PATH = 200


class Log:
    """The `Log` of `pipeline/ports.py`. Nothing that happens here changes an answer."""

    def __init__(self, settings: Settings) -> None:
        """Make the log of one guard."""
        self._hook = settings.on_decision
        self._settings = settings
        self._folder = Path(settings.capture_dir).absolute() if settings.capture_dir else None

    def record(self, verdict: Accepted | Refused, diagnostics: Diagnostics) -> None:
        """Log a refusal and save its request, and tell the `on_decision` hook of any decision."""
        if isinstance(verdict, Refused):
            self._log_refusal(verdict, diagnostics)
        if self._hook:
            try:
                self._hook(self.decision(verdict, diagnostics))
            except Exception as error:
                logger.error("The on_decision hook failed: %s", describe(error))

    def decision(self, verdict: Accepted | Refused, diagnostics: Diagnostics) -> Decision:
        """Return the `Decision` that the hooks are given."""
        waits = diagnostics.waiting_seconds + (diagnostics.store_seconds or 0)
        return Decision(
            **_facts(verdict, diagnostics, printable),
            enforced=diagnostics.is_enforced,
            verify_seconds=perf_counter() - diagnostics.started - waits,
            store_seconds=diagnostics.store_seconds,
            detail=verdict.detail if isinstance(verdict, Refused) else None,
        )

    def redirect(self, request: Request, response: Response) -> None:
        """Log the response to a verified request, if it redirects for the sake of a final slash."""
        location = unquote((response.header("location") or "").partition("?")[0])
        if request.route.strip("/") and location.endswith(other_spelling(request.route)):
            log_wrong_slash(request.method, request.route)

    def error(self, message: str, *arguments: object) -> None:
        """Log a fault that changes no answer."""
        logger.error(message, *arguments)

    def _log_refusal(self, refusal: Refused, diagnostics: Diagnostics) -> None:
        """Write a refusal's one log record, and save its request unless the refusal is routine."""
        is_probe = isinstance(refusal, Probe)
        level = _LEVELS.get(refusal.reason, logging.INFO if is_probe else logging.WARNING)
        # A probe is meant to be refused, and a duplicate is answered with success.
        is_routine = is_probe or refusal.reason == "duplicate"
        file = None if is_routine else self._capture(refusal, diagnostics)
        if isinstance(refusal, Duplicate) and refusal.is_late:
            level = logging.WARNING
        if not logger.isEnabledFor(level):
            return
        advice = f" For the cause, run: sigguard explain {shlex.quote(file)}" if file else ""
        if refusal.reason == "bad_signature" and self._folder is None and not is_routine:
            advice = " To find the cause, set SIGGUARD_CAPTURE_DIR."
        if isinstance(refusal, Duplicate) and refusal.name:
            advice = f" To have it again, run: sigguard events forget {refusal.name}"
        why = diagnostics.note or refusal.summary + self._unread_schemes(refusal, diagnostics)
        if advice and not why.endswith((".", "?")):  # It ends in a line to copy, or in a place.
            why += "."
        facts = _facts(refusal, diagnostics, log_word)
        logger.log(
            level,
            "%s %s: %s%s. %s%s",
            "Refused" if diagnostics.is_enforced else "Would refuse",
            facts["route"],
            refusal.reason,
            _sender(facts["scheme"], facts["key_id"]),
            why,
            advice,
            extra=facts | {"capture": file},
        )

    def _unread_schemes(self, refusal: Refused, diagnostics: Diagnostics) -> str:
        """Name the schemes that the request may be signed with unseen, since they have no key.

        This is about those that sign in the parameters. The checks notice the others' headers.
        """
        request, keys = diagnostics.request, loaded(self._settings).keys
        if refusal.reason != "missing_signature":
            return ""
        idle = [s for s in keys.schemes.values() if not s.headers and s not in keys.schemes_in_use]
        if len(request.query) + len(request.body) <= _MOST_PARSED_FOR_THE_LOG:
            for scheme in filter(is_built_in, idle):
                with suppress(Refused):
                    if scheme.recognises(request):
                        name = scheme.name
                        return f" It has {name} parameters, but no {name} key is configured."
        unrouted = [scheme for scheme in idle if not isinstance(scheme, DeclaredScheme)]
        if unrouted and not diagnostics.body_was_read and "content-type" in request.headers:
            names = ", ".join(scheme.name for scheme in unrouted)
            return f" Its body was not read, since no key is configured for any of {names}."
        return ""

    def _capture(self, refusal: Refused, diagnostics: Diagnostics) -> str | None:
        """Queue the request to be saved. Return its file's name, or None if it is not saved."""
        if self._folder is None:
            return None
        try:
            take = partial(saved_request, refusal, diagnostics, self._settings)
            file = capture_folder(self._folder).save(Sender.of(diagnostics), take)
        except Exception as error:
            logger.error("A refused request was not saved: %s", describe(error))
            return None
        return str(file) if file else None


def log_wrong_slash(method: str, route: str) -> None:
    """Log that the framework redirects a request for the sake of a final slash.

    A client that follows such a redirect sends its old signature again, and is refused although no
    view has run. Nothing in the second request shows why, so the log says it at the first.
    """
    logger.warning(
        "%s is redirected to %s, because of the final slash. A client that follows the redirect "
        "with the same signature can get replayed or bad_signature. Have it call the second path.",
        f"{log_word(method)} {log_word(route, _LONGEST_PATH)}",
        log_word(other_spelling(route), _LONGEST_PATH),
    )


def _sender(scheme: str | None, key_id: str | None) -> str:
    """Return the part of a log line that names the scheme and the key, as far as they are known."""
    if scheme is None:
        return ""
    return f" (scheme {scheme}, key {key_id})" if key_id else f" (scheme {scheme})"


def _key_id(verdict: Accepted | Refused, diagnostics: Diagnostics) -> str | None:
    """Return the key that verified, or else the id that the request claims, if it names one."""
    if isinstance(verdict, Accepted):
        return verdict.caller.key_id
    if diagnostics.key and STEPS.index(diagnostics.step) > STEPS.index("signature"):
        return diagnostics.key.id
    return diagnostics.credentials.key_id if diagnostics.credentials else None


def _facts(
    verdict: Accepted | Refused, diagnostics: Diagnostics, escape: Callable[[str, int], str]
) -> dict[str, Any]:
    """Return the fields that a log record's `extra` and a `Decision` have in common.

    `escape` makes the request's own text safe, and cuts it to a length.
    """
    request, credentials = diagnostics.request, diagnostics.credentials
    key_id = _key_id(verdict, diagnostics)
    request_id = (credentials and credentials.nonce) or request.headers.get("x-request-id")
    signed_at = credentials.timestamp if credentials else 0
    return {
        "reason": verdict.reason if isinstance(verdict, Refused) else None,
        "scheme": diagnostics.scheme and diagnostics.scheme.name,
        "key_id": escape(key_id, 80) if key_id else None,
        "route": f"{escape(request.method, 20)} {escape(request.route, _LONGEST_PATH)}",
        "request_id": escape(request_id, 80) if request_id else None,
        "clock_offset": round(signed_at - diagnostics.arrived_at, 3) if signed_at else None,
    }
