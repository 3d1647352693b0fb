"""From a refusal to its cause. Each cause is proved, or else called unknown."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from urllib.parse import parse_qsl, unquote

from sigguard.errors import ConfigError, Refused, printable
from sigguard.explain.dry_run import Trial, dry_run
from sigguard.explain.proofs import Findings, digest_proofs, opens, signature_proofs
from sigguard.explain.search import Proof, search
from sigguard.keys.key import Key
from sigguard.keys.keyring import prepare_key
from sigguard.keys.material import fingerprint
from sigguard.messages.http import Request
from sigguard.schemes.base import Credentials, Scheme
from sigguard.schemes.drafts import Draft, Finding
from sigguard.settings import Settings, loaded
from sigguard.window import iso_time

_COMMON_PREFIXES = ("/api", "/v1", "/api/v1", "/gateway", "/openapi", "/prod", "/yop-center")
_YEAR = 365 * 86400
_ZONE_TOLERANCE = 120


@dataclass(frozen=True)
class Case:
    """A refused request whose credentials could be read."""

    request: Request
    settings: Settings
    now: float
    trial: Trial
    scheme: Scheme
    credentials: Credentials
    partner_text: bytes | None

    @property
    def keys(self) -> dict[Key, Key]:
        """Each key, and the same as it was written."""
        keyring = loaded(self.settings).keys.keyring
        return dict(zip(keyring.keys, keyring.as_written, strict=True))

    def is_named(self, key: Key) -> bool:
        return key.scheme == self.scheme.name and self.credentials.key_id in (None, key.id)

    def was_tried(self, key: Key) -> bool:
        request = self.request
        fits_route = self.credentials.key_id is not None or key.allows(
            request.method, request.route
        )
        return self.is_named(key) and key.is_valid_at(self.now) and fits_route

    def proofs(self, key: Key) -> list[Proof]:
        return signature_proofs(key, self.credentials.signatures, self.keys[key])

    def drafts(self, key: Key) -> list[Draft]:
        request = self.trial.attempt.request
        forwarded = [request.headers.get(name) for name in ("x-forwarded-prefix", "x-script-name")]
        origins = (request.origin, request.origin.replace("https:", "http:"))
        prefixes = tuple(filter(None, (*forwarded, *_COMMON_PREFIXES, *origins)))
        try:
            drafts = self.scheme.drafts(request, self.credentials, key)
            return [replace(draft, prefixes=prefixes) for draft in drafts]
        except Refused:
            return []


def find_causes(case: Case) -> Findings:
    """Return the signature's causes first: a capture is often old only because it was kept."""
    refusal = case.trial.attempt.refusal
    findings: Findings = ()
    if refusal and refusal.reason == "unknown_key":
        findings = _other_key(case) or (_unregistered(case),)
    elif refusal:
        findings = _key_setting(case)
        if not findings and refusal.reason == "bad_signature":
            findings = _wrong_text(case)
    return (*findings, _wrong_time(case)) if case.trial.untimely else findings


def encoded_credentials(request: Request, settings: Settings, now: float) -> Findings:
    """Find a signature that is not base64 because it was percent-encoded once too often."""
    repaired = [replace(request, headers={n: unquote(v) for n, v in request.headers.items()})]
    for old in (b"%25", b"%"):
        query, body = request.query.encode("latin-1"), request.body
        for code, mark in ((b"2B", b"+"), (b"2F", b"/"), (b"3D", b"=")):
            new = mark if old == b"%" else b"%" + code
            query, body = query.replace(old + code, new), body.replace(old + code, new)
        repaired.append(replace(request, query=query.decode("latin-1"), body=body))
    keys = loaded(settings).keys.keyring.keys
    if any(dry_run(each, settings, keys, now).attempt.caller for each in repaired):
        return (Finding("encoding", "You percent-encoded the signature. Send it as plain base64."),)
    return ()


def _wrong_text(case: Case) -> Findings:
    tried = [key for key in case.keys if case.was_tried(key)]
    proofs = [proof for key in tried for proof in case.proofs(key)]
    is_right_key = any(opens(key) and case.proofs(key) for key in tried)
    if not is_right_key:
        if findings := _other_key(case):
            return findings
        if not proofs and all(map(opens, tried)):
            return (_unregistered(case),)
    drafts = case.drafts(tried[0])
    findings_or_none = search([draft for draft in drafts if not draft.digest], proofs)
    if findings_or_none is None:
        if case.partner_text is not None:
            is_right_key |= any(proof.matches(case.partner_text) for proof in proofs)
        return _unexplained(proofs if is_right_key else ())
    reading = case.trial.attempt.reading
    if reading and reading.mismatch:
        for digest in {draft.digest for draft in drafts if draft.digest}:
            behind = [draft for draft in drafts if draft.digest == digest]
            if found := search(behind, digest_proofs(*digest)):
                return findings_or_none + found
        return findings_or_none or (Finding("text_differs", reading.mismatch),)
    return findings_or_none or _unexplained(proofs)


def _unexplained(proofs_of_key: Sequence[Proof]) -> Findings:
    if not proofs_of_key:
        sentence = (
            "The signature does not verify, and no known mistake explains it. Check that we hold "
            "the same key or secret, and send us the exact text that you signed."
        )
        return (Finding("unknown", sentence),)
    sentence = "Your key is right, but you signed another text. Send us the exact text you signed."
    return (*proofs_of_key[0].findings, Finding("text_differs", sentence))


def _other_key(case: Case) -> Findings:
    keys = case.keys
    for key in sorted(keys, key=lambda key: not case.is_named(key)):
        if case.was_tried(key) or not (opens(key) or key.scheme == case.scheme.name):
            continue
        proofs = signature_proofs(key, case.credentials.signatures, keys[key])
        texts = () if opens(key) else [draft.render() for draft in case.drafts(key)]
        if proofs and (opens(key) or any(p.matches(text) for p in proofs for text in texts)):
            return (Finding("other_key", f"You signed with {_which(case, key)}."),)
    return ()


def _which(case: Case, key: Key) -> str:
    if not case.is_named(key):
        return f'the key of {key.scheme} id "{key.id}". Use the key that goes with the id you send'
    if key.disabled:
        state = "is disabled"
    elif key.not_after and key.not_after.timestamp() < case.now:
        state = f"expired at {iso_time(key.not_after.timestamp())}"
    elif key.not_before and key.not_before.timestamp() > case.now:
        state = f"is not valid until {iso_time(key.not_before.timestamp())}"
    else:
        state = "is not for this route"
    return f'a key of "{key.id}" that {state}. Use the current one'


def _unregistered(case: Case) -> Finding:
    tried = [key for key in case.keys if case.was_tried(key)]
    prints = [fingerprint(k.material) for k in tried if not isinstance(k.material, bytes)]
    if prints:
        return Finding(
            "wrong_key",
            "The signature was not made with the key that we hold for you (fingerprint "
            f"{', '.join(prints)}). Sign with its private half, or send us your public key.",
        )
    key_id = case.credentials.key_id
    what = f'the id "{printable(key_id)}"' if key_id else "this route"
    return Finding("wrong_key", f"We hold no {case.scheme.name} key in force for {what}. Check it.")


def _key_setting(case: Case) -> Findings:
    tried = [written for key, written in case.keys.items() if case.was_tried(key)]
    for name, value in _settings_to_try(case):
        keys = []
        for written in tried:
            with suppress(ConfigError):
                changed = written.changed(**{"_routes" if name == "routes" else name: value})
                keys.append(prepare_key(changed, case.scheme))
        if dry_run(case.request, case.settings, keys, case.now).attempt.caller:
            change = f"without {name}" if value is None else f"with {name} = {json.dumps(value)}"
            sentence = f"The request passes if your key is set up {change}. Ask us for that"
            return (Finding("dialect", f"{sentence}, or change the request to fit the key."),)
    return ()


def _settings_to_try(case: Case) -> Iterator[tuple[str, object]]:
    request, attempt = case.request, case.trial.attempt
    yield from (("dialect", dialect) for dialect in (*case.scheme.dialects, None))
    yield from (("algorithm", algorithm) for algorithm in case.scheme.algorithms)
    names = [name for name, _ in parse_qsl(request.query, keep_blank_values=True)]
    # Where the query is all there is, a name left out of it is the sender's own.
    if request.body and names:
        yield from (("ignore_params", [name]) for name in names[:20])
        yield "ignore_params", names
    if attempt.reading and attempt.key and attempt.step == "coverage":
        yield (
            "allow_unsigned",
            sorted({*attempt.reading.unsigned, *(attempt.key.allow_unsigned or ())}),
        )
    yield "nonce_length", len(case.credentials.nonce or "")
    yield "require_components", ()
    yield "routes", None


def _reads_local_time(case: Case, key: Key) -> bool:
    """Whether the key's `utc_offset` would move this request's time."""
    moved = key.changed(utc_offset="+00:01")
    credentials = dry_run(case.request, case.settings, [moved], case.now).attempt.credentials
    return credentials is not None and credentials.timestamp != case.credentials.timestamp


def _wrong_time(case: Case) -> Finding:
    signed_at, now = case.credentials.timestamp, case.now
    for factor, sent, wanted in (
        (1000, "seconds", "milliseconds"),
        (0.001, "milliseconds", "seconds"),
    ):
        if abs(signed_at * factor - now) < _YEAR:
            return Finding("timestamp_unit", f"You sent the time in {sent}. Send it in {wanted}.")
    offset = signed_at - now
    hours, way = round(offset / 3600), "ahead of" if offset > 0 else "behind"
    if 0 < abs(hours) <= 14 and abs(offset - hours * 3600) <= _ZONE_TOLERANCE:
        remedy = "Check the zone that you write it in."
        key = case.trial.attempt.key
        if key and _reads_local_time(case, key):
            zone = hours + int((key.utc_offset or "+00")[:3])
            remedy += f' If it is local time, we can set utc_offset = "{zone:+03d}:00" on your key.'
        return Finding("time_zone", f"Your time is {abs(hours)} h {way} ours. {remedy}")
    return Finding(
        "clock",
        f"The request was signed {abs(offset):.0f} s {way} our time. Set your clock by NTP, and "
        "sign each request just before you send it.",
    )
