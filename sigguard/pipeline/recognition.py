"""Which scheme a request uses, and the credentials that it offers."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from sigguard.errors import Refused
from sigguard.messages.http import Request
from sigguard.pipeline.candidates import candidate
from sigguard.pipeline.results import Candidate, Offer, Trace
from sigguard.schemes.base import Scheme
from sigguard.schemes.registry import gives_way, is_built_in, runs_our_code


def by_headers(schemes: Sequence[Scheme], head: Request, trace: Trace) -> Offer | None:
    names = head.headers.keys()
    found = [s for s in schemes if not names.isdisjoint(s.headers) and s.recognises(head)]
    if len(found) > 1:
        found = [s for s in found if not any(gives_way(s, other) for other in found)]
    if len(found) > 1:
        raise Refused(
            "malformed",
            f"The request has both {found[0].name} and {found[1].name} headers. Send those of "
            "one scheme.",
        )
    if not found or _is_claimed(found[0], schemes, head):
        return None
    return _offer(found[0], head, trace)


def by_parameters(
    schemes: Sequence[Scheme], enabled: Iterable[Scheme], request: Request, trace: Trace
) -> Offer:
    """`enabled` also has the schemes without keys, of which only the operator is told."""
    for scheme in schemes:
        if not scheme.headers and scheme.recognises(request):
            return _offer(scheme, request, trace)
    trace.note = _keyless_note(schemes, enabled, request)
    if not schemes:
        raise Refused("missing_signature", "The server has no keys, so it accepts no request.")
    advice = next(filter(None, (scheme.near_miss(request) for scheme in schemes)), None)
    names = ", ".join(scheme.name for scheme in schemes)
    how = f"one of {names}" if len(schemes) > 1 else names
    raise Refused("missing_signature", advice or f"The request is not signed. Sign it with {how}.")


def read_again(
    offer: Offer, candidates: list[Candidate], request: Request, trace: Trace
) -> tuple[Offer, list[Candidate]]:
    """Replace what a user's scheme made of the head by what it makes of the whole request.

    It may have kept the head, or its parameters, and would then verify those in place of the
    body. The built-in schemes keep nothing but headers.
    """
    scheme = offer.scheme
    if not request.body or request is offer.request or runs_our_code(scheme):
        return offer, candidates
    key_ids = [each.key_id for each in offer.credentials]
    again = _offer(scheme, request, trace) if scheme.recognises(request) else None
    if again is None or [each.key_id for each in again.credentials] != key_ids:
        raise Refused("malformed", "The body changes who the request is from. Name the key once.")
    return again, [candidate(again, each.position, each.key, trace) for each in candidates]


def _is_claimed(found: Scheme, schemes: Sequence[Scheme], head: Request) -> bool:
    """Whether a user's scheme that lists no headers looks for those of this built-in one itself."""
    for scheme in schemes:
        if not scheme.headers and not runs_our_code(scheme) and is_built_in(found):
            others = {n: text for n, text in head.headers.items() if n not in found.headers}
            if _recognises(scheme, head) and not _recognises(scheme, replace(head, headers=others)):
                return True
    return False


def _recognises(scheme: Scheme, head: Request) -> bool:
    """Such a scheme expects a body, and may fail without one."""
    try:
        return scheme.recognises(head)
    except Exception:
        return False


def _keyless_note(schemes: Sequence[Scheme], enabled: Iterable[Scheme], request: Request) -> str:
    with_keys, names = {scheme.name for scheme in schemes}, request.headers.keys()
    for scheme in enabled:
        if scheme.name not in with_keys and not names.isdisjoint(scheme.headers):
            if runs_our_code(scheme) and scheme.recognises(request):
                return f"It has {scheme.name} headers, but no {scheme.name} key is configured."
    return ""


def _offer(scheme: Scheme, request: Request, trace: Trace) -> Offer:
    trace.scheme = scheme
    credentials = scheme.credentials(request)
    trace.credentials = credentials[0]
    return Offer(scheme, credentials, request)
