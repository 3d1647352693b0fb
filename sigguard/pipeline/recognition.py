"""Which scheme a request uses, and the credentials that it offers."""

from collections.abc import Sequence

from sigguard.errors import Refused
from sigguard.messages.http import Request
from sigguard.pipeline.results import Offer, Trace
from sigguard.schemes.base import Scheme


def by_headers(schemes: Sequence[Scheme], head: Request, trace: Trace) -> Offer | None:
    names = head.headers.keys()
    found = [s for s in schemes if not names.isdisjoint(s.headers) and s.recognises(head)]
    if len(found) > 1:
        raise Refused(
            "malformed",
            f"The request has both {found[0].name} and {found[1].name} headers. Send those of "
            "one scheme.",
        )
    return _offer(found[0], head, trace) if found else None


def by_parameters(schemes: Sequence[Scheme], request: Request, trace: Trace) -> Offer:
    for scheme in schemes:
        if not scheme.headers and scheme.recognises(request):
            return _offer(scheme, request, trace)
    advice = next(filter(None, (scheme.near_miss(request) for scheme in schemes)), None)
    names = ", ".join(scheme.name for scheme in schemes)
    raise Refused(
        "missing_signature", advice or f"The request is not signed. Sign it with one of {names}."
    )


def _offer(scheme: Scheme, request: Request, trace: Trace) -> Offer:
    trace.scheme = scheme
    credentials = scheme.credentials(request)
    trace.credentials = credentials[0]
    return Offer(scheme, credentials, request)
