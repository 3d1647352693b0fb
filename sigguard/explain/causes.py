"""From a refusal to its cause. Each cause is proved, or else called unknown."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from urllib.parse import parse_qsl, unquote

from sigguard.config.keyring import prepare_key
from sigguard.config.settings import Settings, loaded
from sigguard.errors import ConfigError, Reason, Refused, printable
from sigguard.explain.case import Case
from sigguard.explain.compression import unproved_compression
from sigguard.explain.dry_run import dry_run
from sigguard.explain.findings import Finding, Findings
from sigguard.explain.masking import MASK, may_hold_a_secret
from sigguard.explain.proofs import digest_proofs, is_pss, signature_proofs
from sigguard.explain.providers import (
    encrypted_causes,
    for_the_receiver,
    is_encrypted,
    is_from_provider,
)
from sigguard.explain.proxies import changed_lines, proxy_changes
from sigguard.explain.search import Proof, search
from sigguard.explain.times import wrong_time
from sigguard.explain.variants import Variant
from sigguard.keys.key import Key
from sigguard.keys.material import fingerprint
from sigguard.messages.http import Request
from sigguard.pipeline.signature import shows_its_signer
from sigguard.schemes.base import Scheme
from sigguard.schemes.declared import DeclaredScheme

_MOST_NAMES = 20
_ONLY_FOR_GATEWAYS = (
    " That dialect has no time window, and is only for a gateway's notifications. A call must "
    "have timestamp and sign_type."
)
_CONDITIONS = {
    "ignore_params": " only if those belong to our URL. If they are your data, sign them.",
    "allow_unsigned": " only if it does not matter that those can be altered on the way.",
}


def find_causes(case: Case) -> Findings:
    """Return the signature's causes first: a capture is often old only because it was kept."""
    findings = _of_refusal(case, case.trial.failure.reason) if case.trial.failure else ()
    if case.trial.untimely:
        findings += (wrong_time(case),)
    if is_from_provider(case):
        findings = tuple(for_the_receiver(finding, case) for finding in findings)
    return tuple(_naming_compression(finding, case.request) for finding in findings)


def _naming_compression(finding: Finding, request: Request) -> Finding:
    if finding.cause in ("unknown", "text_differs") and (lead := unproved_compression(request)):
        return replace(finding, sentence=f"{lead} If not: {finding.sentence}")
    return finding


def _of_refusal(case: Case, reason: Reason) -> Findings:
    if is_encrypted(case) and reason in ("unknown_key", "bad_signature"):
        return encrypted_causes(case)
    if reason == "unknown_key":
        return _other_key(case) or (_unregistered(case),)
    if reason == "forbidden":
        route = printable(f"{case.request.method} {case.request.route}")
        sentence = f'"{route}" is not among your key\'s routes. Ask us to add it.'
        to_operator = f'"{route}" is not among the key\'s routes. Add it there.'
        return (Finding("dialect", sentence, to_operator=to_operator),)
    return _key_setting(case) or (_wrong_text(case) if reason == "bad_signature" else ())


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
    if any(dry_run(each, settings, keys, now).caller for each in repaired):
        return (Finding("encoding", "You percent-encoded the signature. Send it as plain base64."),)
    return ()


def unused_scheme(request: Request, settings: Settings, now: float) -> Findings:
    """Find a signature that the server did not look for."""
    enabled, keys = loaded(settings).schemes, loaded(settings).keys.keyring.keys
    known = loaded(settings).keys.keyring.schemes
    scheme = dry_run(request, settings, keys, now, [*known.values()]).diagnostics.scheme
    in_use = loaded(settings).keys.schemes_in_use
    # Routes choose among these, and a scheme with no key has none.
    by_route = [each for each in known.values() if each not in in_use and _declares(each, request)]
    scheme = scheme or next(iter(by_route), None)
    if scheme is None:
        return ()
    if scheme.name in enabled:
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
    variants = case.variants(tried[0])
    findings_or_none = search([variant for variant in variants if not variant.digest], proofs)
    if findings_or_none is None:
        return _of_partner_text(case, proofs) or _unexplained(proofs if is_right_key else ())
    reading = case.trial.diagnostics.reading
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
    if may_hold_a_secret(theirs, case.trial.text or b"") and not fitting[0].shows_the_key:
        return (Finding("wrong_key", "The text that you signed lacks the secret that we hold."),)
    return changed_lines(case, theirs) or _unexplained(fitting)


def _why_unopened(case: Case, keys: Sequence[Key]) -> Finding:
    """A signature that no key opens is another key's, unless it is not PKCS #1 v1.5 at all."""
    signature = case.credentials.signatures[0]
    for key in keys:
        if any(is_pss(key, signature, variant.render()) for variant in case.variants(key)):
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
    keys = case.keys
    for key in sorted(keys, key=lambda key: not case.is_named(key)):
        if case.was_tried(key) or not (shows_its_signer(key) or key.scheme == case.scheme.name):
            continue
        proofs = signature_proofs(key, case.credentials.signatures, keys[key])
        if proofs and (shows_its_signer(key) or _fits(case.variants(key), proofs)):
            return (case.other_key_finding(key),)
    return ()


def _fits(variants: Sequence[Variant], proofs: Sequence[Proof]) -> bool:
    return any(proof.matches(each.render(proof.secret)) for proof in proofs for each in variants)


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
    request, diagnostics = case.request, case.trial.diagnostics
    yield from (("dialect", dialect) for dialect in (*case.scheme.dialects, None))
    yield from (("algorithm", algorithm) for algorithm in case.scheme.algorithms)
    names = [name for name, _ in parse_qsl(request.query, keep_blank_values=True)]
    # Where the query is all there is, a name left out of it is the sender's own. A provider leaves
    # out none of its own, and adds them to the merchant's URL.
    if names and (request.body or is_from_provider(case)):
        ignored = diagnostics.key.ignore_params if diagnostics.key else ()
        leading = [names[:count] for count in range(2, min(len(names), _MOST_NAMES))]
        for more in (*([name] for name in names[:_MOST_NAMES]), *leading, names):
            yield "ignore_params", list(dict.fromkeys([*ignored, *more]))
    if diagnostics.reading and diagnostics.key and diagnostics.step == "coverage":
        yield (
            "allow_unsigned",
            sorted({*diagnostics.reading.unsigned, *(diagnostics.key.allow_unsigned or ())}),
        )
    yield "nonce_length", len(case.credentials.nonce or "")
    yield "require_components", ()
    yield "optional_keyid", True
