"""From a refusal to its cause. Each cause is proved, or else called unknown."""

import json
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from urllib.parse import parse_qsl, unquote

from sigguard.config.keyring import prepare_key
from sigguard.config.settings import loaded
from sigguard.errors import ConfigError, Reason, Refused, printable
from sigguard.explain.case import Case, Trial, dry_run, may_hold_a_secret
from sigguard.explain.proxies import changed_lines, proxy_changes
from sigguard.explain.scheme_variants import variants_of
from sigguard.explain.search import Proof, digest_proofs, is_pss, search
from sigguard.explain.variants import MASK, Finding, Findings
from sigguard.keys.key import Key
from sigguard.keys.material import fingerprint
from sigguard.messages.http import Request
from sigguard.pipeline.coverage import Uncovered
from sigguard.pipeline.signature import shows_its_signer
from sigguard.schemes.base import Scheme
from sigguard.schemes.certified import PayPal, Untrusted
from sigguard.schemes.declared import DeclaredScheme
from sigguard.schemes.registry import is_built_in
from sigguard.schemes.webhooks import StandardWebhooks

_MOST_NAMES = 20
_ONLY_FOR_GATEWAYS = (
    " That dialect has no time window, and is only for a gateway's notifications. A call must "
    "have timestamp and sign_type."
)
_CONDITIONS = {
    "ignore_params": " only if those belong to our URL. If they are your data, sign them.",
    "allow_unsigned": " only if it does not matter that those can be altered on the way.",
}

_FORMS = (("gzip", 16 + zlib.MAX_WBITS), ("deflate", zlib.MAX_WBITS), ("deflate", -zlib.MAX_WBITS))

_YEAR = 365 * 86400
_OLDEST_CAPTURE = 20 * _YEAR  # a time before that is in the wrong unit
_ZONE_TOLERANCE = 120
_WRONG_UNITS = (1000, "seconds", "milliseconds"), (0.001, "milliseconds", "seconds")

_BODY_CHANGED = "Make sure that no proxy or middleware changes the body before sigguard reads it."
_ADVICE = {
    "body_rewritten": "The content was signed with other spacing, order or escapes than arrived. "
    + _BODY_CHANGED,
    "charset": f"The body was signed in another charset than arrived. {_BODY_CHANGED}",
    "text_differs": f"The key is right, but what arrived is not what was signed. {_BODY_CHANGED}",
}


def find_causes(trial: Trial, partner_text: bytes | None) -> Findings:
    """Return the proved causes of this trial's refusal, if there was one."""
    if trial.refusal is None:
        return ()
    if not trial.is_signed and (findings := _compressed_body(trial)):
        return findings
    scheme, credentials = trial.diagnostics.scheme, trial.diagnostics.credentials
    if scheme and credentials:
        theirs = partner_text and trial.masked(partner_text)
        case = Case(**vars(trial), scheme=scheme, credentials=credentials, partner_text=theirs)
        return tuple(_naming_compression(each, case.request) for each in _of_case(case))
    if trial.refusal.reason == "malformed":
        return _encoded_credentials(trial)
    return _unused_scheme(trial) if trial.refusal.reason == "missing_signature" else ()


def _of_case(case: Case) -> Findings:
    """Return the signature's causes first: a capture is often old only because it was kept."""
    findings = _of_refusal(case, case.failure.reason) if case.failure else ()
    if case.untimely:
        findings += (_wrong_time(case),)
    if _is_from_provider(case):
        return tuple(_for_the_receiver(finding, case) for finding in findings)
    return findings


def _naming_compression(finding: Finding, request: Request) -> Finding:
    """Where no cause is proved, name a compression that cannot be undone here."""
    encoding = request.headers.get("content-encoding", "").lower()
    named = re.search(r"\b(?:br|zstd|compress)\b", encoding)
    if not (named and request.body and finding.cause in ("unknown", "text_differs")):
        return finding
    sentence = (
        f"The body is compressed with {named[0]}. If it was signed before that, this is the cause: "
        f"send it uncompressed. If not: {finding.sentence}"
    )
    return replace(finding, sentence=sentence)


def _of_refusal(case: Case, reason: Reason) -> Findings:
    if _is_encrypted(case) and reason in ("unknown_key", "bad_signature"):
        # Which step failed is never told: that would be a padding oracle.
        cause = "unknown" if case.tried else "wrong_key"
        return _other_key(case) or (Finding(cause, _key_advice(case), is_ours=True),)
    if isinstance(untrusted := case.failure, Untrusted):
        return (Finding("wrong_key", untrusted.detail, to_operator=untrusted.detail),)
    if reason == "unknown_key":
        return _other_key(case) or (_unregistered(case),)
    if reason == "forbidden":
        route = printable(f"{case.request.method} {case.request.route}")
        sentence = f'"{route}" is not among your key\'s routes. Ask us to add it.'
        to_operator = f'"{route}" is not among the key\'s routes. Add it there.'
        return (Finding("dialect", sentence, to_operator=to_operator),)
    return _key_setting(case) or (_wrong_text(case) if reason == "bad_signature" else ())


def _encoded_credentials(trial: Trial) -> Findings:
    """Find a signature that is not base64 because it was percent-encoded once too often."""
    request = trial.request
    repaired = [replace(request, headers={n: unquote(v) for n, v in request.headers.items()})]
    for old in (b"%25", b"%"):
        query, body = request.query.encode("latin-1"), request.body
        for code, mark in ((b"2B", b"+"), (b"2F", b"/"), (b"3D", b"=")):
            new = mark if old == b"%" else b"%" + code
            query, body = query.replace(old + code, new), body.replace(old + code, new)
        repaired.append(replace(request, query=query.decode("latin-1"), body=body))
    if any(dry_run(each, trial.settings, trial.now).caller for each in repaired):
        return (Finding("encoding", "You percent-encoded the signature. Send it as plain base64."),)
    return ()


def _unused_scheme(trial: Trial) -> Findings:
    """Find a signature that the server did not look for."""
    request, configured = trial.request, loaded(trial.settings).keys
    known, in_use = [*trial.keyring.schemes.values()], configured.schemes_in_use
    scheme = dry_run(request, trial.settings, trial.now, schemes=known).diagnostics.scheme
    # Routes choose among these, and a scheme with no key has none.
    by_route = [each for each in known if each not in in_use and _declares(each, request)]
    scheme = scheme or next(iter(by_route), None)
    if scheme is None:
        return ()
    if scheme.name in configured.schemes:
        why, remedy = f"no {scheme.name} key is configured", "Add the partner's key"
    else:
        why, remedy = "SIGGUARD_SCHEMES leaves that out", "Add it there"
    alike = [each.name for each in by_route if each is not scheme]
    or_alike = f" (or {' or '.join(alike)}, which looks the same)" if alike else ""
    sentence = (
        f"The request is signed with {scheme.name}{or_alike}, but {why}, so the server sees no "
        f"signature. {remedy}, or tell the partner which scheme to use."
    )
    return (Finding("scheme_not_in_use", sentence, is_ours=True),)


def _declares(scheme: Scheme, request: Request) -> bool:
    """Whether this is a declared scheme that finds all of its credentials in the request."""
    if isinstance(scheme, DeclaredScheme):
        with suppress(Refused):
            return bool(scheme.credentials(request))
    return False


def _wrong_text(case: Case) -> Findings:
    tried = case.tried
    proofs = [proof for key in tried for proof in case.proofs(key)]
    is_right_key = any(shows_its_signer(key) and case.proofs(key) for key in tried)
    if not is_right_key:
        if findings := _other_key(case):
            return findings
        if not proofs and all(map(shows_its_signer, tried)):
            return (_why_unopened(case, tried),)
    if findings := proxy_changes(case):
        return findings
    variants = variants_of(case, tried[0])
    findings_or_none = search([variant for variant in variants if not variant.digest], proofs)
    if findings_or_none is None:
        return _of_partner_text(case, proofs) or _unexplained(proofs if is_right_key else ())
    reading = case.diagnostics.reading
    if reading and reading.mismatch:
        for digest in {variant.digest for variant in variants if variant.digest}:
            behind = [variant for variant in variants if variant.digest == digest]
            if found := search(behind, digest_proofs(*digest)):
                return findings_or_none + found
        return findings_or_none or (Finding("text_differs", reading.mismatch),)
    return findings_or_none or _unexplained(proofs)


def _of_partner_text(case: Case, proofs: Sequence[Proof]) -> Findings:
    """Return what follows if the text that the partner gave is the one that they signed."""
    theirs = case.partner_text
    if theirs is None:
        return ()
    fitting = [proof for proof in proofs if proof.matches(theirs.replace(MASK, proof.secret))]
    if not fitting:
        return ()
    if may_hold_a_secret(theirs, case.text or b"") and not fitting[0].shows_the_key:
        return (Finding("wrong_key", "The text that you signed lacks the secret that we hold."),)
    variants = variants_of(case, case.tried[0])
    return changed_lines(variants, theirs, case.request) or _unexplained(fitting)


def _why_unopened(case: Case, keys: Sequence[Key]) -> Finding:
    """A signature that no key opens is another key's, unless it is not PKCS #1 v1.5 at all."""
    signature = case.credentials.signatures[0]
    for key in keys:
        if any(is_pss(key, signature, variant.render()) for variant in variants_of(case, key)):
            return Finding("wrong_hash", "You signed with PSS padding. Use PKCS #1 v1.5.")
    if len(signature) % 128:
        sentence = (
            f"{len(signature)} bytes is no RSA signature's length. Check that it is sent whole."
        )
        return Finding("unknown", sentence)
    return _unregistered(case)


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
    """Find the key that made the signature among those that the server did not try."""
    for key in sorted(case.keys, key=lambda key: not case.is_named(key)):
        if not case.was_tried(key) and _has_signed(case, key):
            return (case.other_key_finding(key),)
    return ()


def _has_signed(case: Case, key: Key) -> bool:
    """An encrypted message is tried whole, under the id that it names."""
    if key.scheme == case.scheme.name and _is_encrypted(case):
        named = key.changed(
            id=case.credentials.key_id, disabled=False, not_before=None, not_after=None
        )
        return case.run(case.request, [named]).is_signed
    if shows_its_signer(key):
        return bool(case.proofs(key))
    variants = variants_of(case, key) if key.scheme == case.scheme.name else []
    return any(p.matches(each.render(p.secret)) for each in variants for p in case.proofs(key))


def _unregistered(case: Case) -> Finding:
    prints = [fingerprint(k.material) for k in case.tried if not isinstance(k.material, bytes)]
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
    """Return the first one setting of the key that makes the request pass."""
    tried = [case.keys[key] for key in case.tried]
    for name, value in _settings_to_try(case):
        keys = []
        for written in tried:
            with suppress(ConfigError):
                changed = written.changed(**{name: value})
                keys.append(prepare_key(changed, case.scheme))
        if case.run(case.request, keys).caller:
            change = f"without {name}" if value is None else f"with {name} = {json.dumps(value)}"
            condition = _CONDITIONS.get(name, ", or fit the request to the key.")
            sentence = f"The request passes if your key is set up {change}. Ask us for that"
            to_operator = f"The request passes if the key is set up {change}."
            caveat = _ONLY_FOR_GATEWAYS if (name, value) == ("dialect", "notify") else ""
            sentence += condition + caveat
            return (Finding("dialect", sentence, to_operator=to_operator + caveat),)
    return ()


def _settings_to_try(case: Case) -> Iterator[tuple[str, object]]:
    request, diagnostics = case.request, case.diagnostics
    if isinstance(case.failure, Uncovered):
        yield "allow_unsigned", case.failure.to_allow
    yield from (("dialect", dialect) for dialect in (*case.scheme.dialects, None))
    yield from (("algorithm", algorithm) for algorithm in case.scheme.algorithms)
    names = [name for name, _ in parse_qsl(request.query, keep_blank_values=True)]
    # Where the query is all there is, a name left out of it is the sender's own. A provider leaves
    # out none of its own, and adds them to the merchant's URL.
    if names and (request.body or _is_from_provider(case)):
        ignored = diagnostics.key.ignore_params if diagnostics.key else ()
        leading = [names[:count] for count in range(2, min(len(names), _MOST_NAMES))]
        for more in (*([name] for name in names[:_MOST_NAMES]), *leading, names):
            yield "ignore_params", list(dict.fromkeys([*ignored, *more]))
    yield "nonce_length", len(case.credentials.nonce or "")
    yield "require_components", ()
    yield "optional_keyid", True


def _compressed_body(trial: Trial) -> Findings:
    """No more is decompressed than the server would take as a body."""
    request = trial.request
    for name, window in _FORMS:
        with suppress(zlib.error):
            inflater = zlib.decompressobj(window)
            plain = request.with_body(inflater.decompress(request.body, request.max_body))
            if inflater.eof and dry_run(plain, trial.settings, trial.now).is_signed:
                cause = f"You signed the body, and then it was compressed with {name}."
                return (Finding("compressed", f"{cause} Send it uncompressed."),)
    return ()


def earlier_arrival(trial: Trial) -> float | None:
    """Return the time to judge a capture at, if it may be old only because somebody kept it.

    That is the time it was signed, so that a key which has since expired is in force too.
    """
    credentials = trial.diagnostics.credentials
    signed_at = credentials.timestamp if credentials else None
    if signed_at is None or not 0 < (age := trial.now - signed_at) < _OLDEST_CAPTURE:
        return None
    is_unknown = trial.failure and trial.failure.reason == "unknown_key"
    return signed_at if trial.untimely or (is_unknown and age > 60) else None


def old_capture_note(age: float) -> str:
    """Say that a capture's time was not judged."""
    note = (
        f"This request was signed {duration(age)} ago, and was checked as if it had arrived at "
        "once. If it was refused as stale_timestamp, give the time that it arrived with --now."
    )
    if hours := _whole_hours(age):
        note += f" If it is in fact fresh, the partner's time zone is {hours} h off."
    return note


def duration(seconds: float) -> str:
    """Write a length of time in its most readable unit."""
    units = ((86400, "days"), (3600, "h"), (60, "min"))
    unit, name = next((each for each in units if seconds >= 2 * each[0]), (1, "s"))
    return f"{seconds / unit:.0f} {name}"


def _whole_hours(offset: float) -> int:
    """Return the hours, if this is the difference between two time zones, or else 0."""
    hours = round(offset / 3600)
    return hours if abs(hours) <= 14 and abs(offset - hours * 3600) <= _ZONE_TOLERANCE else 0


def _reads_local_time(case: Case, key: Key) -> bool:
    """Whether the key's `utc_offset` would move this request's time."""
    moved = key.changed(utc_offset="+00:01")
    credentials = case.run(case.request, [moved]).diagnostics.credentials
    return credentials is not None and credentials.timestamp != case.credentials.timestamp


def _wrong_time(case: Case) -> Finding:
    """Tell a wrong unit or zone from a wrong clock."""
    signed_at, now = case.credentials.timestamp, case.now
    assert signed_at is not None  # a request with no time is never refused for its time
    for factor, sent, wanted in _WRONG_UNITS:
        if abs(signed_at * factor - now) < _YEAR:
            return Finding("timestamp_unit", f"You sent the time in {sent}. Send it in {wanted}.")
    offset = signed_at - now
    way = "ahead of" if offset > 0 else "behind"
    to_operator = (
        f"It was signed {duration(abs(offset))} {way} your server's clock. Check that clock."
    )
    if offset < 0:
        to_operator += " If it is right, this is a late or repeated copy of the callback."
    if hours := _whole_hours(offset):
        remedy = "Check the zone that you write it in."
        key = case.diagnostics.key
        if key and _reads_local_time(case, key):
            zone = hours + int((key.utc_offset or "+00")[:3])
            remedy += f' If it is local time, we can set utc_offset = "{zone:+03d}:00" on your key.'
            to_operator += f' The time would fit with utc_offset = "{zone:+03d}:00" on the key.'
        sentence = f"The request's time is {abs(hours)} h {way} ours. {remedy}"
        return Finding("time_zone", sentence, to_operator=to_operator)
    return Finding(
        "clock",
        f"The request was signed {abs(offset):.0f} s {way} our time. Set your clock "
        "by NTP, and sign each request just before you send it.",
        to_operator=to_operator,
    )


def _is_from_provider(case: Case) -> bool:
    """Anybody may send Standard Webhooks, so that scheme's senders are taken for partners."""
    scheme = case.scheme
    if not is_built_in(scheme) or isinstance(scheme, StandardWebhooks):
        return False
    keys = [*filter(case.is_named, case.keys)] or case.keyring.get(scheme.name, None)
    return any(key._is_providers for key in keys)


def _for_the_receiver(finding: Finding, case: Case) -> Finding:
    """Reword a finding for the operator. Any other is a mistake in somebody's test request."""
    if finding.cause in ("wrong_key", "unknown") and not finding.to_operator:
        return Finding(finding.cause, _key_advice(case), is_ours=True)
    if finding.cause == "text_differs" and isinstance(case.scheme, PayPal):
        advice = f"The key's id must be that of this very webhook. If it is: {_BODY_CHANGED}"
        return Finding(finding.cause, advice, is_ours=True)
    if sentence := finding.to_operator or _ADVICE.get(finding.cause):
        return Finding(finding.cause, sentence, is_ours=True)
    if finding.cause == "separator":  # such as a final newline that was trimmed on the way
        sentence = f"If this is a test of your own: {finding.sentence} If not: {_BODY_CHANGED}"
        return Finding(finding.cause, sentence, is_ours=True)
    return finding


def _is_encrypted(case: Case) -> bool:
    """Whether the signature is inside an encrypted message."""
    return not case.credentials.signatures


def _key_advice(case: Case) -> str:
    name, request, key_id = case.scheme.name, case.request, case.credentials.key_id
    if not case.tried:
        what = f'the id "{printable(key_id)}"' if key_id else f'"{printable(request.route)}"'
        return f"No {name} key is in force for {what}. Check each key's id, routes and dates."
    if _is_encrypted(case):
        return (
            "The message does not decrypt to a text whose signature verifies. Check that "
            "decryption_key is your private key for this id, and public_key is the provider's."
        )
    if any(key.fetch_key for key in case.tried):
        return f"The certificate that the request names did not sign it, so {name} did not send it."
    if not isinstance(case.tried[0].material, bytes):
        serial = printable(request.headers.get(f"{name}-serial", ""))
        which = f'its key "{serial}"' if serial else "the provider's own, and not your app's"
        return f"None of your {name} keys made this signature. The public key must be {which}."
    advice = (
        "The signature does not verify. Copy the secret of this very endpoint again: test mode, "
        f"live mode and each endpoint may have one of their own. {_BODY_CHANGED}"
    )
    if case.scheme._signs_url:
        url = printable(request.origin + request.target, 200)
        advice += f' The URL is signed too, so the one that you registered must be "{url}".'
    return advice
