"""Advice for a provider's callbacks.

A provider signs correctly and will not change, so what would be a partner's mistake is a fault in
the receiver's key, clock or proxy.
"""

from sigguard.errors import printable
from sigguard.explain.case import Case
from sigguard.explain.findings import Finding, Findings
from sigguard.schemes.declared import DeclaredScheme
from sigguard.schemes.registry import is_built_in
from sigguard.schemes.webhooks import StandardWebhooks

_BODY_CHANGED = "Make sure that no proxy or middleware changes the body before sigguard reads it."
_ADVICE = {
    "body_rewritten": "The content was signed with other spacing, order or escapes than arrived. "
    + _BODY_CHANGED,
    "charset": f"The body was signed in another charset than arrived. {_BODY_CHANGED}",
    "text_differs": f"The key is right, but what arrived is not what was signed. {_BODY_CHANGED}",
}


def is_from_provider(case: Case) -> bool:
    """Anybody may send Standard Webhooks, so that scheme's senders are taken for partners."""
    scheme = case.scheme
    if not is_built_in(scheme) or isinstance(scheme, StandardWebhooks):
        return False
    is_keyless = not any(map(case.is_named, case.keys))
    return any(
        scheme._has_events(key)
        for key in case.keys
        if case.is_named(key) or (is_keyless and key.scheme == scheme.name)
    )


def for_the_receiver(finding: Finding, case: Case) -> Finding:
    """Reword a finding for the operator. Any other is a mistake in somebody's test request."""
    if finding.cause in ("wrong_key", "unknown"):
        return Finding(finding.cause, _key_advice(case), is_ours=True)
    if sentence := finding.to_operator or _ADVICE.get(finding.cause):
        return Finding(finding.cause, sentence, is_ours=True)
    if finding.cause == "separator":  # such as a final newline that was trimmed on the way
        sentence = f"If this is a test of your own: {finding.sentence} If not: {_BODY_CHANGED}"
        return Finding(finding.cause, sentence, is_ours=True)
    return finding


def is_encrypted(case: Case) -> bool:
    """Whether the signature is inside an encrypted message."""
    return not case.credentials.signatures


def encrypted_causes(case: Case) -> Findings:
    """Try the other keys whole. Which step failed is never told: that would be a padding oracle."""
    for key in case.keys:
        if key.scheme == case.scheme.name and not case.was_tried(key):
            renamed = key.changed(
                id=case.credentials.key_id, disabled=False, not_before=None, not_after=None
            )
            if case.run(case.request, [renamed]).is_signed:
                return (case.other_key_finding(key),)
    return (Finding("unknown" if case.tried else "wrong_key", _key_advice(case), is_ours=True),)


def _key_advice(case: Case) -> str:
    name, request, key_id = case.scheme.name, case.request, case.credentials.key_id
    if not case.tried:
        what = f'the id "{printable(key_id)}"' if key_id else f'"{printable(request.route)}"'
        return f"No {name} key is in force for {what}. Check each key's id, routes and dates."
    if is_encrypted(case):
        return (
            "The message does not decrypt to a text whose signature verifies. Check that "
            "decryption_key is your private key for this id, and public_key is the provider's."
        )
    if not (isinstance(case.scheme, DeclaredScheme) and isinstance(case.tried[0].material, bytes)):
        serial = printable(request.headers.get(f"{name}-serial", ""))
        which = f'its key "{serial}"' if serial else "the provider's own, and not your app's"
        return f"None of your {name} keys made this signature. The public key must be {which}."
    advice = (
        "The signature does not verify. Copy the secret of this very endpoint again: test mode, "
        f"live mode and each endpoint may have one of their own. {_BODY_CHANGED}"
    )
    if "url" in case.scheme._declaration.signed_text.names:
        url = printable(request.origin + request.target, 200)
        advice += f' The URL is signed too, so the one that you registered must be "{url}".'
    return advice
