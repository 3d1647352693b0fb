"""The mistakes that `yop` clients make."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, permutations
from urllib.parse import unquote_to_bytes

from sigguard.explain import mistakes as m
from sigguard.explain.drafts import PARAMETERS, Draft, named_lines
from sigguard.explain.findings import Finding
from sigguard.keys.key import Key
from sigguard.messages.http import Request
from sigguard.messages.percent import RFC3986
from sigguard.schemes.base import Credentials
from sigguard.schemes.yop.authorization import DIGEST, V2, Authorization
from sigguard.schemes.yop.canonical import header_blocks, read_layout, signed_text, value_readings


def of_yop(request: Request, credentials: Credentials, key: Key) -> Iterator[Draft]:
    given: Authorization = credentials.detail
    layout = read_layout(request, given)
    names = ("credentials", "method", "path", PARAMETERS, *given.signed_headers)
    text = signed_text(request, given.prefix, b"", next(header_blocks(given.signed_headers)))
    whole = Draft(
        named_lines(names, text),
        mistakes=(*m.OF_LINES, *m.OF_TARGETS, *m.OF_PARAMETERS, _raw_headers, _unsorted_headers),
    )
    digest = ("sha256", given.signed_headers.get(DIGEST, "").encode("latin-1"))
    for pairs in value_readings(layout.pairs):
        form = Draft(
            ((PARAMETERS, b""),),
            pairs=tuple(sorted(pairs)),
            sent_order=tuple(pairs),
            name_encoding=RFC3986,
            value_encoding=RFC3986,
            mistakes=m.OF_PARAMETERS,
        )
        with_query = replace(form, lines=whole.lines, mistakes=whole.mistakes)
        if given.version == V2 or not layout.is_form:
            yield with_query
            continue
        yield replace(form, digest=digest)
        yield whole
        if pairs:
            sentence = "Leave the canonical query empty: the digest covers a form's fields."
            yield replace(with_query, findings=(Finding("field_left_out", sentence),))
    if given.version != V2 and not layout.is_form:
        yield Draft((), body=request.body, digest=digest, mistakes=(*m.OF_BODIES, m.charset))


def _raw_headers(draft: Draft) -> m.Variants:
    lines = (*draft.lines[:4], *((name, unquote_to_bytes(text)) for name, text in draft.lines[4:]))
    yield (
        Finding("encoding", "Percent-encode the signed headers' values."),
        replace(draft, lines=lines),
    )


def _unsorted_headers(draft: Draft) -> m.Variants:
    finding = Finding("not_sorted", "Sort the signed headers by name.")
    for order in islice(permutations(draft.lines[4:]), 1, 24):
        yield finding, replace(draft, lines=(*draft.lines[:4], *order))
