"""From a request to its signed text. Verifying and signing both come through here."""

from collections.abc import Mapping
from dataclasses import replace

from sigguard.errors import Refused
from sigguard.messages.forms import without_fields
from sigguard.messages.http import Request
from sigguard.schemes.declared.coverage import Coverage
from sigguard.schemes.declared.declaration import Declaration

# The stamps that a sender's retry may change.
_FRESH = ("timestamp", "nonce")


def placeholder_values(
    declared: Declaration, request: Request, stamps: Mapping[str, str], coverage: Coverage | None
) -> list[bytes]:
    """Return what each placeholder stands for. Refuse values that give the text two readings."""
    template = declared.signed_text
    named = {name: text.encode() for name, text in stamps.items()}
    if coverage is not None:
        named |= _parsed(declared, request, coverage, coverage.in_params)
        request = _without(request, declared, ())
    values = template.fill(request, named)
    if declared.checks_delimiters:
        fixed = ["key_id"] if declared.signs_own_key_id else []
        template.check_one_reading(values, fixed, declared.params.join.encode())
    return values


def lasting_text(
    declared: Declaration, request: Request, stamps: Mapping[str, str], coverage: Coverage | None
) -> bytes:
    """Return the text without its time and its nonce, which a retry shares with the first try."""
    named = {"timestamp": b"", "nonce": b"", "key_id": stamps.get("key_id", "").encode()}
    if coverage is not None:
        sources = [declared.stamps[name] for name in _FRESH if name in declared.stamps]
        fresh = tuple(source.name for source in sources if not source.is_header)
        pairs = {name: text for name, text in coverage.in_params.items() if name not in fresh}
        named |= _parsed(declared, request, coverage, pairs)
        request = _without(request, declared, fresh)
    template = declared.signed_text
    return b"".join(template.join(template.fill(request, named)))


def _parsed(
    declared: Declaration, request: Request, coverage: Coverage, pairs: Mapping[str, str]
) -> dict[str, bytes]:
    """Return the values of `{params}`, `{param:name}` and `{json:a.b}`."""
    # Else a sender that signs for several ids could be made to sign another's, inside a value.
    key_id = declared.stamps.get("key_id")
    has_pair = key_id is not None and not key_id.is_header
    forbidden = declared.params.start_of_pair(key_id.name) if key_id and has_pair else b""
    named = {}
    for each in declared.signed_text.placeholders:
        if each.name == "params":
            ambiguous = "ambiguous" in declared.allow
            named[each.name] = declared.params.render(
                pairs, request.max_text, ambiguous=ambiguous, forbidden=forbidden
            )
        elif each.source and not each.source.is_header:
            named[each.name] = (coverage.values.find(each.source) or "").encode()
            if forbidden and forbidden in named[each.name]:
                raise Refused("malformed", f"{each.source.name} names a key id. Leave that out.")
    return named


def _without(request: Request, declared: Declaration, names: tuple[str, ...]) -> Request:
    """Take these parameters out of a query that is signed whole, and the signature too."""
    signature = declared.signatures[0]
    if signature.kind == "param":
        names = (*names, signature.name)
    if not (names and request.query and declared.signed_text.covers_query):
        return request
    query = without_fields(request.query.encode("latin-1"), names)
    return replace(request, query=query.decode("latin-1"))
