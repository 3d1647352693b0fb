"""Explaining a request that the server saved when it refused it.

The checks are run again at the time that it arrived. Where they cannot know what the server knew,
such as what the replay store held, the server's word is reported.
"""

import copy
import re
from typing import cast

from sigguard._util.times import iso_time
from sigguard.config.settings import Settings, loaded
from sigguard.errors import Reason, Refused, printable
from sigguard.explain.capture import BadCapture
from sigguard.explain.dry_run import Trial, dry_run
from sigguard.explain.explanation import Explanation, causes_of, describe
from sigguard.explain.findings import Findings
from sigguard.explain.readers.files import unwrapped
from sigguard.pipeline.results import STEPS
from sigguard.reporting.capture import FORMAT, SavedRequest

# The member may stand anywhere, since tools such as `jq -S` reorder them.
_SAVED = re.compile(rb'\s*\{(?:.*,)?\s*"%s"\s*:' % FORMAT.encode(), re.DOTALL)
_ONLY_THE_SERVER_KNOWS = ("unavailable", "too_large", "replayed", "in_progress")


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
    now, request = saved.arrived_at if now is None else now, saved.request
    trial = dry_run(request, settings, loaded(settings).keys.keyring.keys, now)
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
        findings = causes_of(request, trial, settings, partner_text)
        if not trial.refusal or trial.refusal.reason != saved.reason:
            notes.append(_disagreement_note(saved))
    return describe(trial, settings, findings, now, partner_text, notes)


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
    return Trial(diagnostics, None, failure, None if failure else trial.untimely)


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
