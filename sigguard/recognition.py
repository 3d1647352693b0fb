"""Which scheme a request uses."""

from collections.abc import Collection
from functools import lru_cache

from sigguard.errors import Refused
from sigguard.messages.http import Request
from sigguard.schemes.base import Scheme


class Recogniser:
    def __init__(self, schemes: Collection[Scheme]) -> None:
        self._schemes = schemes
        self._with_parameters = [scheme for scheme in schemes if not scheme.headers]
        self.needs_body = bool(self._with_parameters)

        @lru_cache(maxsize=64)  # a client sends the same names every time
        def marked_by(names: tuple[str, ...]) -> list[Scheme]:
            return [scheme for scheme in schemes if not set(scheme.headers).isdisjoint(names)]

        self._marked_by = marked_by

    def by_headers(self, request: Request) -> Scheme | None:
        found = None
        for scheme in self._marked_by(tuple(request.headers)):
            if scheme.recognises(request):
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
