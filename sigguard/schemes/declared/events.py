"""The event that a declared sender's verified request is about."""

from collections.abc import Mapping
from contextlib import suppress

from sigguard.errors import Refused
from sigguard.messages.http import Request
from sigguard.schemes.base import Event
from sigguard.schemes.declared.coverage import Coverage, is_signed
from sigguard.schemes.declared.declaration import Declaration
from sigguard.schemes.declared.sources import Source
from sigguard.schemes.declared.texts import lasting_text
from sigguard.schemes.event_ids import id_at, json_document


def event_of(
    declared: Declaration, request: Request, stamps: Mapping[str, str], coverage: Coverage | None
) -> Event:
    """A signed id comes before any that is not, or adding a header could hide it."""
    document = json_document(request.body) if declared.has_id_in_json else None
    signed_id = ""
    unsigned_id = ""
    for source in declared.event_ids:
        found = id_at(document, source.path) if source.path else _id_at(source, request, coverage)
        if found and is_signed(source, declared, coverage):
            signed_id = found
            break
        unsigned_id = unsigned_id or found or ""
    text = lasting_text(declared, request, stamps, coverage) if declared.has_lasting_text else None
    # All of Shopify's fulfilment requests have one body, and they come with no id.
    lacks_id = bool(declared.event_ids) and not (signed_id or unsigned_id)
    success = declared.success
    return Event(
        id=signed_id or None,
        text=text,
        success_text=success.text if success else b"",
        _success=success,
        _unsigned_id=unsigned_id,
        _unsigned_values=coverage.telling if coverage else (),
        _is_identified=bool(declared.window) or not lacks_id,
    )


def _id_at(source: Source, request: Request, coverage: Coverage | None) -> str | None:
    """A request that has no id is no error."""
    if coverage is None:
        return request.headers.get(source.name)
    with suppress(Refused):
        return coverage.values.find(source)
    return None
