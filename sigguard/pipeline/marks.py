"""What a view demands of its callers, written beside the view."""

from collections.abc import Iterable
from dataclasses import dataclass

from sigguard.caller import Caller
from sigguard.errors import Refused


@dataclass(frozen=True)
class Mark:
    """The view needs a verified caller. None for the schemes or the ids allows any."""

    schemes: frozenset[str] | None = None
    key_ids: frozenset[str] | None = None
    # The view has other ways to authenticate, so it also takes a request with no signature.
    is_optional: bool = False


def check_marks(marks: Iterable[Mark], scheme: str, key_id: str) -> None:
    """Where a view has several marks, as from its router and itself, each must allow the caller."""
    for mark in marks:
        for allowed, given in ((mark.schemes, scheme), (mark.key_ids, key_id)):
            if allowed is not None and given not in allowed:
                raise forbidden()


def refusal_by(mark: Mark, caller: Caller | None) -> Refused | None:
    """Return why a mark that is running stops this request, or None if it does not."""
    if caller is None:
        unverified = Refused("missing_signature", "This request was not verified.")
        return None if mark.is_optional else unverified
    try:
        check_marks([mark], caller.scheme, caller.key_id)
    except Refused as refusal:
        return refusal
    return None


def forbidden() -> Refused:
    return Refused("forbidden", "This key may not call this route. Ask for access to it.")
