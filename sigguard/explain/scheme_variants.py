"""How each scheme's signed text comes apart, and which mistakes fit it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice, permutations
from urllib.parse import unquote_to_bytes

from sigguard.errors import Refused
from sigguard.explain import mistakes as m
from sigguard.explain.case import Case
from sigguard.explain.proxies import prefix_changes
from sigguard.explain.variants import (
    BODY,
    PARAMETERS,
    SECRET,
    URLENCODE,
    Filters,
    Finding,
    Part,
    Variant,
    apply,
)
from sigguard.keys.key import Key
from sigguard.messages.json_text import Json, scalar_text, write_json
from sigguard.messages.parameters import read_parameters
from sigguard.messages.percent import RFC3986
from sigguard.schemes import wechatpay, xpay, yo, yop
from sigguard.schemes.base import Reading, Scheme
from sigguard.schemes.declared import DeclaredScheme
from sigguard.schemes.declared.declaration import Declaration
from sigguard.schemes.declared.templates import TextTemplate
from sigguard.schemes.declared.texts import Coverage, Texts
from sigguard.schemes.etc import Etc
from sigguard.schemes.rfc9421 import Rfc9421, parse_digests, signature_base
from sigguard.schemes.rsa2 import Rsa2
from sigguard.schemes.webhooks import StandardWebhooks

BACKSLASH_ADVICE = (
    r"its declaration signs a backslash and a letter, such as \n, as two characters. For a line "
    "break or a tab, put that text in double quotes."
)


def variants_of(case: Case, key: Key) -> list[Variant]:
    """Return the signed text, taken apart in each way that this key allows."""
    ways = (way for kind, way in _BY_SCHEME.items() if isinstance(case.scheme, kind))
    try:
        variants = list(next(ways, _of_any_scheme)(case, key))
    except Refused:
        return []
    path_prefix = partial(m.path_prefix, list(prefix_changes(case.request, case)))
    return [_with_common_mistakes(variant, path_prefix) for variant in variants]


def _with_common_mistakes(
    variant: Variant, path_prefix: Callable[[Variant], m.Mistaken]
) -> Variant:
    """Add the mistakes that fit any scheme. Of two that give one text, the first is named."""
    of_pairs = m.OF_PARAMETERS if variant.named(PARAMETERS) else ()
    of_separators = () if variant.digest else m.OF_SEPARATORS
    mistakes = (*of_pairs, *variant.mistakes, *of_separators, path_prefix, *m.OF_VALUES)
    return replace(variant, mistakes=mistakes)


def _readings(case: Case, key: Key) -> list[Reading]:
    return list(case.scheme.readings(case.request, case.credentials, key))


def _lines(names: Sequence[str], text: bytes, separator: bytes = b"\n") -> tuple[Part, ...]:
    """Cut a text into its lines, and give each its name. Only the first may hold the separator."""
    first, *others = zip(names, text.rsplit(separator, len(names) - 1), strict=True)
    return Part(*first), *(Part(name, line, separator) for name, line in others)


def _of_values_and_body(
    names: Sequence[str], separator: bytes, case: Case, key: Key
) -> Iterator[Variant]:
    """Take apart the text of a scheme that signs some values, and then the body."""
    body = case.request.body
    for reading in _readings(case, key):
        values = reading.text.removesuffix(separator)
        parts = (*_lines(names, values, separator), Part(BODY, body, reading.text[len(values) :]))
        yield Variant(parts, end=reading.body[len(body) :])


def _of_yop(case: Case, key: Key) -> Iterator[Variant]:
    given: yop.Authorization = case.credentials.detail
    layout = yop.read_layout(case.request, given)
    names = ("credentials", "method", "path", PARAMETERS, *given.signed_headers)
    headers = yop.header_blocks(given.signed_headers)[0]
    parts = _lines(names, yop.signed_text(case.request, given.prefix, b"", headers))
    digest = ("sha256", given.signed_headers.get(yop.DIGEST, "").encode("latin-1"))
    for pairs in yop.value_readings(layout.pairs):
        with_query = Variant(
            parts,
            pairs=tuple(sorted(pairs)),
            sent_order=tuple(pairs),
            name_encoding=RFC3986,
            value_encoding=RFC3986,
            mistakes=(_yop_headers,),
        )
        if given.version == yop.V2 or not layout.is_form:
            yield with_query
            continue
        yield replace(with_query, parts=(Part(PARAMETERS),), digest=digest)
        yield replace(with_query, pairs=())
        sentence = "Leave the canonical query empty: the digest covers a form's fields."
        yield replace(with_query, findings=(Finding("field_left_out", sentence),))
    if given.version != yop.V2 and not layout.is_form:
        yield Variant((Part(BODY, case.request.body),), digest=digest)


def _yop_headers(variant: Variant) -> m.Mistaken:
    start, headers = variant.parts[:4], variant.parts[4:]
    finding = Finding("encoding", "Percent-encode the signed headers' values.")
    raw = (header._replace(text=unquote_to_bytes(header.text)) for header in headers)
    yield finding, replace(variant, parts=(*start, *raw))
    finding = Finding("not_sorted", "Sort the signed headers by name.")
    for order in islice(permutations(headers), 1, 24):
        yield finding, replace(variant, parts=(*start, *order))


def _of_sorted_parameters(case: Case, key: Key) -> Iterator[Variant]:
    """Take apart the text of `rsa2` or `etc`. Only `etc` signs the members of `params`."""
    parameters = case.credentials.detail
    sent: dict[str, Json] = {}
    for name, value in parameters.values.items():
        sent |= value if name == "params" and isinstance(value, dict) else {name: value}
    for reading in _readings(case, key):
        yield replace(_of_parameters(reading, sent | {"sign": ""}), charset=parameters.charset)


def _of_yo(case: Case, key: Key) -> Iterator[Variant]:
    stamps = [Part(name, case.request.headers[name].encode()) for name in (yo.NONCE, yo.TIMESTAMP)]
    encodings = {"rfc3986": RFC3986, "js": yo.URL_SEARCH_PARAMS, "php": yo.PHP_ENCODING}
    for dialect in (key.dialect,) if key.dialect else case.scheme.dialects:
        with suppress(Refused):
            [reading] = _readings(case, key.changed(dialect=dialect))
            wanted = "the MAC's lower-case hex text" if dialect == "php" else "the MAC's bytes"
            sentence = f"With this form of the text, send the base64 of {wanted}."
            yield replace(
                _of_parameters(reading, read_parameters(case.request).values),
                parts=(Part(PARAMETERS), *stamps),
                name_encoding=encodings.get(dialect),
                value_encoding=encodings.get(dialect),
                equals=b"%3D" if dialect == "php" else b"=",
                joiner=b"%26" if dialect == "php" else b"&",
                findings=(Finding("encoding", sentence),) if reading.mismatch else (),
            )


def _of_rfc9421(case: Case, key: Key) -> Iterator[Variant]:
    request, given = case.request, case.credentials.detail
    names = (*(component.name for component in given.components), "@signature-params")
    yield Variant(_lines(names, signature_base(given, request)), mistakes=(_rfc9421_order,))
    if "content-digest" in request.headers:
        for name, value in parse_digests(request.headers["content-digest"]).items():
            yield Variant((Part(BODY, request.body),), digest=(name.replace("-", ""), value))


def _rfc9421_order(variant: Variant) -> m.Mistaken:
    finding = Finding("not_sorted", "Write the components in the order of Signature-Input.")
    components, last = variant.parts[:-1], variant.parts[-1:]
    for order in (sorted(components), components[::-1]):
        names, texts, *_ = zip(*order, *last, strict=True)
        yield finding, replace(variant, parts=_lines(names, b"\n".join(texts)))


def _of_parameters(reading: Reading, sent: Mapping[str, Json]) -> Variant:
    """Take apart a text of sorted parameters. A list of pairs is taken to be in signed order."""
    pairs = reading.params if isinstance(reading.params, list) else sorted(reading.params)
    places = {name: place for place, name in enumerate(sent)}
    signed = {name for name, _ in pairs}
    spare = []
    for name, value in sent.items():
        if name not in signed:
            text = scalar_text(value)
            spare.append((name, write_json(value) if text is None else text))
            if value is None:
                spare.append((name, ""))
    return Variant(
        (Part(PARAMETERS),),
        pairs=tuple(pairs),
        sent_order=tuple(sorted(pairs, key=lambda pair: places.get(pair[0], len(places)))),
        spare=tuple(spare),
    )


def _of_any_scheme(case: Case, key: Key) -> Iterator[Variant]:
    """Take apart the text of a scheme that is not listed here: at its parameters, or its lines."""
    for reading in _readings(case, key):
        body = (Part(BODY, reading.body),) if reading.body else ()
        variant = Variant((Part(PARAMETERS),), pairs=tuple(sorted(reading.params)))
        before, found, after = reading.text.partition(variant.render() or b"\0")
        if reading._real_text:
            yield Variant(body, build=reading._real_text)
        elif found:
            start, end = Part("start of the text", before), Part("end of the text", after)
            parts = (start, *variant.parts, end, *body)
            yield replace(variant, parts=parts, sent_order=tuple(reading.params))
        else:
            lines = enumerate(reading.text.split(b"\n"), 1)
            names = ["path" if text[:1] == b"/" else f"line {n}" for n, text in lines]
            yield Variant((*_lines(names, reading.text), *body))


# A declaration's text


def _of_declaration(case: Case, key: Key) -> Iterator[Variant]:
    """Our own slip comes first, or the partner would be told to sign a backslash."""
    scheme = case.scheme
    assert isinstance(scheme, DeclaredScheme)
    if meant := scheme._with_escapes_read():
        finding = Finding("separator", f"{scheme.name}: {BACKSLASH_ADVICE}", is_ours=True)
        with suppress(Refused):
            yield replace(_of_declared(meant, meant.signed_text, case, key), findings=(finding,))
    for template in scheme._declaration.texts:
        yield _of_declared(scheme._declaration, template, case, key)


def _of_declared(declared: Declaration, template: TextTemplate, case: Case, key: Key) -> Variant:
    """Return a text that the declaration asks for, with a part for each placeholder."""
    request = case.request
    stamps = {"key_id": key.id, **case.credentials.detail}
    texts = Texts(declared, request, stamps, key.ignore_params)

    parts, literal = [], template.start
    if literal and template.names[0] != SECRET:
        separator = template.placeholders[0].literal
        parts.append(Part("fixed start", literal.removesuffix(separator)))
        literal = literal.removeprefix(parts[0].text)
    for each, value in zip(template.placeholders, texts.values(template), strict=True):
        name = PARAMETERS if each.name == "params" else each.name.replace(":", " ")
        if name in (BODY, PARAMETERS, SECRET):
            parts.append(Part(name, request.body if name == BODY else value, literal, each.filters))
        else:
            parts.append(Part(name, value, literal))
        literal = each.literal
    of_secret = [m.secret_place] if isinstance(key.material, bytes) else []
    variant = Variant(
        tuple(parts), literal, mistakes=(*of_secret, m.filter_left_out, m.letter_case)
    )
    if texts.coverage and variant.named(PARAMETERS):
        return _with_parameters(variant, declared, texts.coverage)
    return variant


def _with_parameters(variant: Variant, declared: Declaration, coverage: Coverage) -> Variant:
    """Add the sorted pairs, written as the declaration's `params` table says."""
    table = declared.params
    name_filters, value_filters = table._name_filters, table._value_filters
    signed = coverage.in_params
    spare = {name: text for name, text in coverage.parameters().values() if name not in signed}
    signature = declared.signatures[0]
    if not signature.is_header:
        spare[signature.name] = ""
    return replace(
        variant,
        pairs=tuple(sorted(signed.items(), key=lambda pair: apply(pair[0].encode(), name_filters))),
        sent_order=tuple(signed.items()),
        spare=tuple(spare.items()),
        signature_name=signature.name,
        name_filters=_with_encoding(name_filters) if table._has_name else None,
        value_filters=_with_encoding(value_filters),
        name_encoding=URLENCODE if "urlencode" in name_filters else None,
        value_encoding=URLENCODE if "urlencode" in value_filters else None,
        pair_start=table._before,
        equals=table._between,
        pair_end=table._after,
        joiner=table.join.encode(),
    )


def _with_encoding(filters: Filters) -> Filters:
    return filters if "urlencode" in filters else ("urlencode", *filters)


_BY_SCHEME: dict[type[Scheme], Callable[[Case, Key], Iterator[Variant]]] = {
    xpay.XPay: partial(
        _of_values_and_body, ("method", "path", "query", "timestamp", "key id"), b"\n"
    ),
    StandardWebhooks: partial(_of_values_and_body, ("id", "timestamp"), b"."),
    wechatpay.WeChatPay: partial(_of_values_and_body, ("timestamp", "nonce"), b"\n"),
    yop.Yop: _of_yop,
    Rsa2: _of_sorted_parameters,
    yo.Yo: _of_yo,
    Etc: _of_sorted_parameters,
    Rfc9421: _of_rfc9421,
    DeclaredScheme: _of_declaration,
}
