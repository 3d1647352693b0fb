"""Everything that `sigguard explain` has to say of one capture, or of one saved request."""

import copy
import re
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import cast

from sigguard._util import iso_time
from sigguard.adapters.incoming import as_received
from sigguard.config.settings import Settings, loaded
from sigguard.errors import Reason, Refused, printable
from sigguard.explain.case import Trial, dry_run, may_hold_a_secret
from sigguard.explain.causes import earlier_arrival, find_causes, old_capture_note
from sigguard.explain.readers import unwrapped
from sigguard.explain.readers.capture import BadCapture, Capture
from sigguard.explain.variants import Finding, Findings
from sigguard.messages.http import Request
from sigguard.pipeline.results import STEPS
from sigguard.reporting.capture import FORMAT, SavedRequest
from sigguard.routes.matching import Coverage

# Causes that a copy with a damaged body would seem to have.
_LIKE_A_DAMAGED_COPY = {"unknown", "text_differs", "body_rewritten", "charset", "field_left_out"}

# The member may stand anywhere, since tools such as `jq -S` reorder them.
_SAVED = re.compile(rb'\s*\{(?:.*,)?\s*"%s"\s*:' % FORMAT.encode(), re.DOTALL)
_ONLY_THE_SERVER_KNOWS = ("unavailable", "too_large", "replayed", "in_progress")


@dataclass(frozen=True)
class Check:
    """One line of the list of checks."""

    name: str
    result: str  # "ok", "failed" or "skipped"
    detail: str = ""


class Explanation:
    """The verdict on a request, and its causes."""

    def __init__(
        self,
        trial: Trial,
        findings: Findings,
        now: float,
        theirs: bytes | None,
        notes: list[str],
        *,
        was_saved: bool = False,
    ) -> None:
        """Put a trial and its causes into words. `theirs` is the partner's text, if given."""
        diagnostics, refusal = trial.diagnostics, trial.refusal
        credentials, reading = diagnostics.credentials, diagnostics.reading
        sender = trial.caller or credentials
        self.verdict = refusal.reason if refusal else "accept"
        self.scheme = diagnostics.scheme.name if diagnostics.scheme else None
        self.key_id = sender.key_id if sender else None
        # In seconds.
        self.age = now - credentials.timestamp if credentials and credentials.timestamp else None
        self.was_saved = was_saved  # by the server, so that `age` is counted from its arrival
        self.checks = _checks(trial)
        self.unsigned = sorted(reading.unsigned) if reading else []
        self.findings = findings
        self.notes = notes

        advice = (*_unexplained_refusal(trial, findings), *findings)
        self.for_partner = " ".join(each.sentence for each in advice if not each.is_ours)
        self.for_operator = " ".join(each.sentence for each in advice if each.is_ours)

        self.signed_text = ours = trial.text and trial.masked(trial.text)
        theirs = theirs and trial.masked(theirs)
        # Masked, and only where it may be shown.
        self.partner_text = None if may_hold_a_secret(theirs or b"", ours or b"") else theirs
        # From the partner's text, where that was given and differs.
        self.first_difference = _first_difference(ours, theirs)

    @property
    def hint(self) -> str:
        """All of the advice, whoever must act on it."""
        advice = " ".join(filter(None, (self.for_partner, self.for_operator)))
        return advice or "The request is signed correctly."


def explain(
    captures: Sequence[Capture],
    settings: Settings,
    now: float | None = None,
    partner_text: bytes | None = None,
) -> Explanation:
    """Explain whichever of these copies of one request gets furthest through the checks.

    `now` is when it arrived, if that is known. Raises `BadCapture` where the copy itself may be
    the reason that it fails.
    """
    present = time.time() if now is None else now
    attempts = []
    for capture, request in _requests(captures, settings):
        trial = dry_run(request, settings, present)
        if now is None and (earlier := earlier_arrival(trial)) is not None:
            trial = dry_run(request, settings, earlier)
        attempts.append((capture, trial))
    capture, trial = max(attempts, key=lambda each: each[1].progress)

    request, findings = trial.request, find_causes(trial, partner_text)
    if doubt := _doubt(capture, trial, findings):
        raise BadCapture(f"This copy does not verify, but it may differ from the request. {doubt}")
    notes = list(capture.notes)
    if _is_scheme_guessed(capture, settings) and _signs_url_scheme(trial.text, request):
        notes.append(
            "The signature covers whether the URL has http or https, and this copy does not say "
            f"which. It was checked as {printable(request.origin)}. If your app sees another "
            "address, as it does behind most proxies, set SIGGUARD_PUBLIC_ORIGIN."
        )
    if trial.now != present:
        notes.append(old_capture_note(present - trial.now))
    coverage = Coverage(settings.protect, settings.exempt, settings.path_prefix)
    if not coverage.guards(request.method, request.route, ""):
        notes.append("This route is not guarded, so the middleware would not run these checks.")
    return Explanation(trial, findings, present, partner_text, notes)


def _unexplained_refusal(trial: Trial, findings: Findings) -> Iterator[Finding]:
    """Where no cause was found but a wrong time, the refusal's own words are the advice."""
    failure, note = trial.failure, trial.diagnostics.note
    if failure and len(findings) <= bool(trial.untimely):
        if failure.reason == "unavailable":
            yield Finding(failure.reason, note or failure.detail, is_ours=True)
        else:
            yield Finding(failure.reason, failure.detail)
        if failure.reason == "forbidden" and note:
            yield Finding(failure.reason, note, is_ours=True)


def _requests(captures: Sequence[Capture], settings: Settings) -> Iterator[tuple[Capture, Request]]:
    for capture in captures:
        try:
            request = Request.from_url(capture.method, capture.url, capture.headers, capture.body)
        except ValueError:
            raise BadCapture("The request's URL cannot be read. Copy it again.") from None
        request = as_received(request, settings)
        yield capture, request
        if _is_scheme_guessed(capture, settings):
            yield capture, replace(request, origin=request.origin.replace("https", "http", 1))


def _is_scheme_guessed(capture: Capture, settings: Settings) -> bool:
    """Raw HTTP names the host, but does not show whether it came over TLS."""
    return capture.url.startswith("/") and not settings.public_origin


def _signs_url_scheme(text: bytes | None, request: Request) -> bool:
    marks = ((request.origin + request.path).encode("latin-1"), b'"@scheme": ')
    return any(mark in (text or b"") for mark in marks)


def _doubt(capture: Capture, trial: Trial, findings: Findings) -> str:
    """Return why the copy may be at fault, unless what was found holds whatever the copy lost."""
    if trial.is_signed:
        return ""
    causes = {finding.cause for finding in findings[: len(findings) - bool(trial.untimely)]}
    scheme = trial.diagnostics.scheme
    is_before_the_body = scheme and scheme.headers and trial.progress < STEPS.index("content")
    if is_before_the_body or (causes and causes.isdisjoint(_LIKE_A_DAMAGED_COPY)):
        return capture.doubt
    return capture.doubt or capture.body_doubt


def _first_difference(ours: bytes | None, theirs: bytes | None) -> int | None:
    if ours is None or theirs is None:
        return None
    return next((at for at, (a, b) in enumerate(zip_longest(ours, theirs)) if a != b), None)


def _checks(trial: Trial) -> list[Check]:
    checks, diagnostics = [], trial.diagnostics
    for index, name in enumerate(STEPS):
        refusal = trial.untimely if name == "time" else None
        refusal = refusal or (trial.failure if name == diagnostics.step else None)
        if refusal:
            detail = (name != "time" and diagnostics.note) or refusal.detail
            checks.append(Check(name, "failed", detail))
        elif index >= trial.progress:
            checks.append(Check(name, "skipped", "Nothing is claimed." * (name == "replay")))
        else:
            checks.append(Check(name, "ok"))
    return checks


def read_saved(data: bytes, body: bytes | None = None) -> SavedRequest | None:
    """Return None if this is not a file that the server wrote. `body` replaces its body."""
    data = unwrapped(data)
    if not _SAVED.match(data):
        return None
    try:
        return SavedRequest.from_bytes(data, body)
    except ValueError as error:
        raise BadCapture(f"This saved request is damaged: {error}. Copy it again.") from None


def explain_saved(
    saved: SavedRequest, settings: Settings, now: float | None, partner_text: bytes | None
) -> Explanation:
    """`now` replaces the time that the request arrived."""
    if saved.scheme and saved.scheme not in loaded(settings).keys.keyring.schemes:
        raise BadCapture(
            f"The server read this as {printable(saved.scheme)}, which is not known here. "
            "Give its key file, or name its class in SIGGUARD_EXTRA_SCHEMES."
        )
    trial = dry_run(saved.request, settings, saved.arrived_at if now is None else now)
    notes = [f"The server refused this as {saved.reason} at {iso_time(saved.arrived_at)}."]
    if saved.note and saved.note != trial.diagnostics.note:
        notes[0] += f" Its log says: {saved.note}"
    if _lacks_body(saved):
        notes.append(_no_body_note(saved))
        if trial.progress >= STEPS.index("content") or (
            saved.scheme and not trial.diagnostics.scheme
        ):
            trial = _stopped_at(trial, "content" if trial.diagnostics.scheme else STEPS[0], None)

    findings: Findings = ()
    if _rests_on_the_server(saved, trial):
        trial = _stopped_at(trial, saved.step, Refused(cast(Reason, saved.reason), saved.detail))
        trial.diagnostics.note = saved.note
    else:
        findings = find_causes(trial, partner_text)
        if not trial.refusal or trial.refusal.reason != saved.reason:
            notes.append(_disagreement_note(saved))
    return Explanation(trial, findings, trial.now, partner_text, notes, was_saved=True)


def _lacks_body(saved: SavedRequest) -> bool:
    if saved.body_is_saved or saved.body_was_read:
        return not saved.body_is_saved
    headers = dict(saved.headers)
    if "content-length" in headers:
        return headers["content-length"] not in ("", "0")
    return "transfer-encoding" in headers or saved.method in ("POST", "PUT", "PATCH")


def _rests_on_the_server(saved: SavedRequest, trial: Trial) -> bool:
    if saved.reason == "unavailable" and saved.step == "content" and trial.caller:
        return False  # such as a decryption key that has been corrected since
    if saved.reason in _ONLY_THE_SERVER_KNOWS:
        return True
    if trial.refusal:
        return False
    # A view's mark and the replay store are out of sight here, and so is a body that is not saved.
    return saved.reason == "forbidden" or saved.step == "replay" or not trial.caller


def _stopped_at(trial: Trial, step: str, failure: Refused | None) -> Trial:
    diagnostics = copy.copy(trial.diagnostics)
    diagnostics.step = step
    if STEPS.index(step) < STEPS.index("signature"):
        diagnostics.reading = None
    untimely = None if failure else trial.untimely
    return replace(trial, diagnostics=diagnostics, caller=None, failure=failure, untimely=untimely)


def _no_body_note(saved: SavedRequest) -> str:
    why = "It was too large to save" if saved.body_was_read else "The server did not read it"
    return f"The body was not checked here. {why}. If you have it, give it with --body FILE."


def _disagreement_note(saved: SavedRequest) -> str:
    note = "The verdict differs from the server's, so these keys or settings are not what it had."
    if saved.headers_left_out:
        names = printable(", ".join(saved.headers_left_out), 200)
        note += f" Or your scheme reads a header that was not saved: {names}."
    if saved.values_left_out:
        names = printable(", ".join(saved.values_left_out), 200)
        note += f" Or the sender signed a query parameter whose value was not saved: {names}."
    return note
