"""Which of a request's values a declaration signs, and which it lets pass unsigned."""

from collections.abc import Collection
from dataclasses import dataclass
from operator import itemgetter

from sigguard.errors import Refused
from sigguard.messages.http import Pair
from sigguard.schemes.declared.declaration import Declaration
from sigguard.schemes.declared.sources import Source
from sigguard.schemes.declared.values import Place, Values


@dataclass(frozen=True, repr=False)
class Coverage:
    """One request's values, sorted by what the signature says of them."""

    values: Values
    in_params: dict[str, str]  # what `{params}` holds
    signed: dict[Place, Pair]
    unsigned: dict[Place, str]  # their names
    # The unsigned values that could tell two events with one signed text apart.
    telling: list[Pair]


def coverage_of(declared: Declaration, values: Values, ignored: Collection[str]) -> Coverage:
    """Refuse a value that may not go unsigned. `ignored` is the key's `ignore_params`."""
    signature = declared.signatures[0]
    own = None if signature.is_header else values.place_of(signature)
    signed = _sorted_into_params(declared, values, ignored)
    signed.pop(own or (), None)
    in_params = dict(signed.values())
    if declared.signed_text.covers_query:
        signed |= {name: (name, text) for name, text in values.query.items() if name != own}
    for source in declared.named_in_text:
        text = None if source.is_header else values.find(source)
        if text is not None:
            signed[values.place_of(source)] = (source.name, text)

    # As with a query beside `{body}`, a key id that is not signed is only named.
    key_id = declared.stamps.get("key_id")
    skip = declared.params.skip
    own_query = values.query.keys() & set(ignored)
    is_lenient = declared.signs_body or "unsigned" in declared.allow
    named = {values.place_of(each) for each in declared.named_in_text if not each.is_header}
    unsigned = {}
    telling = []
    for place, name, text in values.outside_signed_bytes():
        if place in signed or place == own or (place in named and not text):
            continue
        unsigned[place] = name
        if not text or (key_id and not key_id.is_header and place == values.place_of(key_id)):
            continue
        if place in own_query:
            continue
        if not (is_lenient or name in skip or _outermost(place) in skip):
            raise Refused("unsigned_content", "{} is not signed. Sign it, or omit it.", name)
        if not declared.signs_body:
            telling.append((name, text))
    telling.sort(key=itemgetter(0))  # Only within an array does the order mean something.
    return Coverage(values, in_params, signed, unsigned, telling)


def check_required(declared: Declaration, coverage: Coverage) -> None:
    """Refuse a request that lacks a signed value which the declaration demands."""
    for source in declared.must_be_signed:
        if not (coverage.values.find(source) and is_signed(source, declared, coverage)):
            raise Refused("malformed", f"{source.name} is missing, empty or not signed. Sign it.")


def is_signed(source: Source, declared: Declaration, coverage: Coverage | None) -> bool:
    """Whether this request's value at a source is signed. With no coverage, `{body}` is."""
    if source.kind == "header":
        return source in declared.named_in_text
    if coverage is None:
        return True
    place = coverage.values.place_of(source)
    return place in coverage.signed or (declared.signs_body and place not in coverage.unsigned)


def _sorted_into_params(
    declared: Declaration, values: Values, ignored: Collection[str]
) -> dict[Place, Pair]:
    if "params" not in declared.signed_text.names:
        return {}
    table = declared.params
    left_out = set(values.query)
    if not declared.signed_text.covers_query:
        left_out.intersection_update(ignored)
    return {
        place: (name, text)
        for place, name, text in values.parameters()
        if (text or table.sign_empty) and name not in table.skip and place not in left_out
    }


def _outermost(place: Place) -> str | None:
    return place if isinstance(place, str) else place[0]
