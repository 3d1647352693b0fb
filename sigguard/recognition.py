"""Which scheme a request uses."""

from collections.abc import Collection

from sigguard.errors import Refused
from sigguard.messages.http import Request
from sigguard.schemes.base import Scheme


class Recogniser:
    def __init__(self, schemes: Collection[Scheme]) -> None:
        self._schemes = schemes
        self._with_parameters = [scheme for scheme in schemes if not scheme.headers]
        self._with_headers = [(frozenset(s.headers), s) for s in schemes if s.headers]
        self._headers = frozenset(name for scheme in schemes for name in scheme.headers)
        self.needs_body = bool(self._with_parameters)

    def by_headers(self, request: Request) -> Scheme | None:
        found = None
        if present := self._headers.intersection(request.headers):
            for headers, scheme in self._with_headers:
                if not headers.isdisjoint(present) and scheme.recognises(request):
                    if found:
                        raise Refused(
                            "malformed",
                            f"The request has both {found.name} and {scheme.name} headers. Send "
                            "those of one scheme.",
                        )
                    found = scheme
        return found

    def by_parameters(self, request: Request) -> Scheme:
        for scheme in self._with_parameters:
            if scheme.recognises(request):
                return scheme
        advice = next(filter(None, (scheme.near_miss(request) for scheme in self._schemes)), None)
        names = ", ".join(scheme.name for scheme in self._schemes)
        raise Refused(
            "missing_signature",
            advice or f"The request is not signed. Sign it with one of {names}.",
        )
