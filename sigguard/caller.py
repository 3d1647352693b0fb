"""Who signed a request, and how an app finds out."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, TypeAlias

from starlette.requests import HTTPConnection

from sigguard.errors import NoCaller

CALLER_KEY = "sigguard.caller"

# FastAPI reads the run-time annotation to learn what `Depends(get_caller)` needs.
if TYPE_CHECKING:
    AnyRequest: TypeAlias = Any
else:
    AnyRequest = HTTPConnection


class Params(Mapping[str, str]):
    """The signed parameters, as text. A repeated name gives its first value."""

    def __init__(self, pairs: Collection[tuple[str, str]] = ()) -> None:
        self._pairs = pairs

    @cached_property
    def _lists(self) -> dict[str, list[str]]:
        lists: dict[str, list[str]] = {}
        for name, value in self._pairs:
            lists.setdefault(name, []).append(str(value))
        return lists

    def getlist(self, name: str) -> list[str]:
        """Return every value of a name, in the order signed."""
        return list(self._lists.get(name, ()))

    def __getitem__(self, name: str) -> str:
        return self._lists[name][0]

    def __iter__(self) -> Iterator[str]:
        return iter(self._lists)

    def __len__(self) -> int:
        return len(self._lists)

    def __reduce__(self) -> tuple[Any, ...]:
        return Params, (list(self._pairs),)  # A scheme may give a dictionary's view.

    def __repr__(self) -> str:
        # Values can be card numbers, and callers get logged.
        return f"Params(names={list(self)})"


@dataclass(frozen=True)
class Caller:
    """The sender of a verified request."""

    scheme: str
    key_id: str
    params: Params = field(default_factory=Params)
    unsigned: frozenset[str] = frozenset()
    timestamp: float = 0
    nonce: str | None = None
    repeated: bool = False
    metadata: Mapping[str, Any] = field(default_factory=lambda: MappingProxyType({}), repr=False)
    event_id: str | None = None
    plaintext: bytes | None = field(default=None, repr=False)


def find_caller(request: AnyRequest) -> Caller | None:
    """Return the caller of a Starlette, Flask, Django or Falcon request, or None."""
    for attribute in ("scope", "environ", "META", "env"):
        holder = getattr(request, attribute, None)
        if isinstance(holder, Mapping):
            caller = holder.get(CALLER_KEY)
            if isinstance(caller, Caller):
                return caller
    return None


def get_caller(request: AnyRequest) -> Caller:
    """Return the caller of a Starlette, Flask, Django or Falcon request, or raise `NoCaller`."""
    caller = find_caller(request)
    if caller is None:
        raise NoCaller(
            "This request was not verified: its route is exempt, report mode let it through, or "
            "SigGuardMiddleware is not in front of the app. Use find_caller where that is expected."
        )
    return caller
