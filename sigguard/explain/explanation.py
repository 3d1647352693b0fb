"""Everything that `sigguard explain` has to say of one capture."""

from dataclasses import dataclass
from itertools import zip_longest

from sigguard.adapters.target import as_received
from sigguard.config.settings import Settings, loaded
from sigguard.explain.capture import BadCapture, Capture
from sigguard.explain.case import Case
from sigguard.explain.causes import encoded_credentials, find_causes
from sigguard.explain.dry_run import Trial, dry_run
from sigguard.explain.proofs import Findings
from sigguard.messages.http import Request
from sigguard.pipeline.results import STEPS
from sigguard.routes import Coverage


@dataclass(frozen=True)
class Check:
    name: str
    result: str  # "ok", "failed" or "skipped"
    detail: str = ""


@dataclass(frozen=True, repr=False)
class Explanation:
    verdict: str
    scheme: str | None
    key_id: str | None
    age: float | None  # in seconds
    checks: list[Check]
    signed_text: bytes | None
    unsigned: list[str]
    findings: Findings
    hint: str
    first_difference: int | None  # from the partner's text, where that was given and differs
    notes: list[str]


def explain(
    capture: Capture, settings: Settings, now: float, partner_text: bytes | None = None
) -> Explanation:
    keys = loaded(settings).keys.keyring.keys
    requests = [_request(capture, body, settings) for body in capture.bodies]
    trials = [(request, dry_run(request, settings, keys, now)) for request in requests]
    request, trial = max(trials, key=lambda each: each[1].progress)
    trace, refusal = trial.trace, trial.refusal
    scheme, credentials, reading = trace.scheme, trace.credentials, trace.reading

    findings: Findings = ()
    if refusal and scheme and credentials:
        findings = find_causes(
            Case(request, settings, now, trial, scheme, credentials, partner_text)
        )
    elif refusal and refusal.reason == "malformed":
        findings = encoded_credentials(request, settings, now)
    sentences = [finding.sentence for finding in findings]
    if trial.failure and len(findings) <= bool(trial.untimely):
        sentences.insert(0, trial.failure.detail)

    text = reading.text + reading.body if reading else None
    difference = None
    if text is not None and partner_text not in (None, text):
        difference = next(
            at for at, (a, b) in enumerate(zip_longest(text, partner_text or b"")) if a != b
        )
    notes = list(capture.notes)
    coverage = Coverage(settings.protect, settings.exempt, settings.path_prefix)
    if not coverage.guards(request.method, request.route, ""):
        notes.append("This route is not guarded, so the middleware would not run these checks.")
    key_id = credentials.key_id if credentials else None
    return Explanation(
        verdict=refusal.reason if refusal else "accept",
        scheme=scheme.name if scheme else None,
        key_id=trial.caller.key_id if trial.caller else key_id,
        age=now - credentials.timestamp if credentials and credentials.timestamp else None,
        checks=_checks(trial),
        signed_text=text,
        unsigned=sorted(reading.unsigned) if reading else [],
        findings=findings,
        hint=" ".join(sentences) or "The request is signed correctly.",
        first_difference=difference,
        notes=notes,
    )


def _request(capture: Capture, body: bytes, settings: Settings) -> Request:
    try:
        request = Request.from_url(capture.method, capture.url, capture.headers, body)
    except ValueError:
        raise BadCapture("The request's URL cannot be read. Copy it again.") from None
    return as_received(request, settings)


def _checks(trial: Trial) -> list[Check]:
    checks, trace = [], trial.trace
    for index, name in enumerate(STEPS):
        refusal = trial.untimely if name == "time" else None
        refusal = refusal or (trial.failure if name == trace.step else None)
        if refusal:
            checks.append(Check(name, "failed", (name != "time" and trace.note) or refusal.detail))
        elif index >= trial.progress:
            checks.append(Check(name, "skipped", "Nothing is claimed." * (name == "replay")))
        else:
            checks.append(Check(name, "ok"))
    return checks
