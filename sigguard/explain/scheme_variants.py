"""How each scheme's signed text comes apart, and which mistakes fit it."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import islice, permutations
from urllib.parse import unquote_to_bytes

from sigguard.errors import Refused
from sigguard.explain import declared
from sigguard.explain import mistakes as m
from sigguard.explain.findings import Finding
from sigguard.explain.variants import PARAMETERS, Variant, named_lines
from sigguard.keys.key import Key
from sigguard.messages.http import Request
from sigguard.messages.json_text import Json, scalar_text, write_json
from sigguard.messages.parameters import Parameters, read_parameters
from sigguard.messages.percent import RFC3986
from sigguard.schemes import php, wechatpay, xpay, yo
from sigguard.schemes.base import Credentials, Reading, Scheme
from sigguard.schemes.declared import DeclaredScheme
from sigguard.schemes.etc import Etc
from sigguard.schemes.rfc9421 import Rfc9421
from sigguard.schemes.rfc9421.components import signature_base
from sigguard.schemes.rfc9421.fields import SignatureInput, parse_digests
from sigguard.schemes.rsa2 import Rsa2
from sigguard.schemes.webhooks import StandardWebhooks
from sigguard.schemes.yop import Yop
from sigguard.schemes.yop.authorization import DIGEST, V2, Authorization
from sigguard.schemes.yop.canonical import header_blocks, read_layout, signed_text, value_readings


def variants_of(
    scheme: Scheme, request: Request, credentials: Credentials, key: Key
) -> Iterable[Variant]:
    """Take the signed text apart. A scheme that is not listed here gets the common mistakes."""
    if isinstance(scheme, DeclaredScheme):
        return [declared.variant_of(scheme._declaration, request, credentials, key)]
    if isinstance(scheme, wechatpay.WeChatPay):
        return _of_wechatpay(scheme, request)
    if take_apart := _BY_SCHEME.get(type(scheme)):
        return take_apart(request, credentials, key)
    return _of_readings(scheme.readings(request, credentials, key))


def _of_yop(request: Request, credentials: Credentials, key: Key) -> Iterator[Variant]:
    given: Authorization = credentials.detail
    layout = read_layout(request, given)
    names = ("credentials", "method", "path", PARAMETERS, *given.signed_headers)
    text = signed_text(request, given.prefix, b"", header_blocks(given.signed_headers)[0])
    whole = Variant(
        named_lines(names, text),
        mistakes=(*m.OF_LINES, *m.OF_TARGETS, *m.OF_PARAMETERS, _raw_headers, _unsorted_headers),
    )
    digest = ("sha256", given.signed_headers.get(DIGEST, "").encode("latin-1"))
    for pairs in value_readings(layout.pairs):
        form = Variant(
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
        yield Variant((), body=request.body, digest=digest, mistakes=(*m.OF_BODIES, m.charset))


def _raw_headers(variant: Variant) -> m.Mistaken:
    lines = (
        *variant.lines[:4],
        *((name, unquote_to_bytes(text)) for name, text in variant.lines[4:]),
    )
    yield (
        Finding("encoding", "Percent-encode the signed headers' values."),
        replace(variant, lines=lines),
    )


def _unsorted_headers(variant: Variant) -> m.Mistaken:
    finding = Finding("not_sorted", "Sort the signed headers by name.")
    for order in islice(permutations(variant.lines[4:]), 1, 24):
        yield finding, replace(variant, lines=(*variant.lines[:4], *order))


def _of_rsa2(request: Request, credentials: Credentials, key: Key) -> Iterator[Variant]:
    parameters: Parameters = credentials.detail
    for reading in Rsa2().readings(request, credentials, key):
        variant = _of_parameters(reading, parameters.values, never_signed=("sign",))
        yield replace(variant, charset=parameters.charset)


def _of_etc(request: Request, credentials: Credentials, key: Key) -> Iterator[Variant]:
    sent: dict[str, Json] = {}
    for name, value in credentials.detail.values.items():
        sent |= value if name == "params" and isinstance(value, dict) else {name: value}
    for reading in Etc().readings(request, credentials, key):
        yield _of_parameters(reading, sent, never_signed=("sign",))


def _of_xpay(request: Request, credentials: Credentials, key: Key) -> Iterator[Variant]:
    names = ("method", "path", "query", "timestamp", "key id")
    yield Variant(
        named_lines(names, xpay.signed_text(request, key.dialect)),
        body=request.body,
        mistakes=(*m.OF_LINES, *m.OF_BODIES, *m.OF_TARGETS, m.charset),
    )


def _of_yo(request: Request, credentials: Credentials, key: Key) -> Iterator[Variant]:
    parameters = read_parameters(request)
    values, unsigned = yo.select(parameters, key.ignore_params)
    lines = (
        (PARAMETERS, b""),
        *((h, request.headers[h].encode()) for h in (yo.NONCE, yo.TIMESTAMP)),
    )
    for dialect in (key.dialect,) if key.dialect else yo.Yo.dialects:
        try:
            reading = yo.reading_of(parameters, values, unsigned, dialect)
        except Refused:
            continue
        variant = _of_parameters(reading, parameters.values)
        if credentials.detail != (dialect == "php"):
            wanted = "the MAC's lower-case hex text" if dialect == "php" else "the MAC's bytes"
            sentence = f"With this form of the text, send the base64 of {wanted}."
            variant = replace(variant, findings=(Finding("encoding", sentence),))
        encoding = {"rfc3986": RFC3986, "js": yo.URL_SEARCH_PARAMS, "php": php.ENCODING}.get(
            dialect
        )
        yield replace(
            variant,
            lines=lines,
            separator=b"",
            name_encoding=encoding,
            value_encoding=encoding,
            equals=b"%3D" if dialect == "php" else b"=",
            joiner=b"%26" if dialect == "php" else b"&",
            mistakes=(*m.OF_LINES, *m.OF_PARAMETERS),
        )


def _of_webhooks(request: Request, credentials: Credentials, key: Key) -> Iterator[Variant]:
    yield Variant(
        (
            ("id", str(credentials.nonce).encode()),
            ("timestamp", str(credentials.timestamp).encode()),
        ),
        separator=b".",
        body=request.body,
        before_body=True,
        mistakes=(*m.OF_LINES, *m.OF_BODIES, m.charset),
    )


def _of_wechatpay(scheme: wechatpay.WeChatPay, request: Request) -> Iterator[Variant]:
    headers = {"timestamp": scheme.headers.timestamp, "nonce": scheme.headers.nonce}
    yield Variant(
        tuple((name, request.headers[each].encode("latin-1")) for name, each in headers.items()),
        body=request.body,
        before_body=True,
        after_body=b"\n",
        mistakes=(*m.OF_LINES, *m.OF_BODIES, m.charset),
    )


def _of_rfc9421(request: Request, credentials: Credentials, key: Key) -> Iterator[Variant]:
    given: SignatureInput = credentials.detail
    names = (*(component.name for component in given.components), "@signature-params")
    base = Variant(named_lines(names, signature_base(given, request)))
    yield replace(base, mistakes=(*m.OF_LINES, *m.OF_TARGETS, m.sorted_lines))
    if "content-digest" in request.headers:
        content = Variant((), body=request.body, mistakes=(*m.OF_BODIES, m.charset))
        for name, value in parse_digests(request.headers["content-digest"]).items():
            yield replace(content, digest=(name.replace("-", ""), value))


def _of_parameters(
    reading: Reading, sent: Mapping[str, Json], never_signed: Collection[str] = ()
) -> Variant:
    """Take apart a text of sorted parameters. A list of pairs is taken to be in signed order."""
    pairs = reading.params if isinstance(reading.params, list) else sorted(reading.params)
    places = {name: place for place, name in enumerate(sent)}
    signed = {name for name, _ in pairs}
    spare = [(name, "") for name in never_signed]
    for name, value in sent.items():
        if name not in signed and name not in never_signed:
            text = scalar_text(value)
            spare.append((name, write_json(value) if text is None else text))
            if value is None:
                spare.append((name, ""))
    return Variant(
        ((PARAMETERS, b""),),
        pairs=tuple(pairs),
        sent_order=tuple(sorted(pairs, key=lambda pair: places.get(pair[0], len(places)))),
        spare=tuple(spare),
        mistakes=(*m.OF_PARAMETERS, m.final_newline),
    )


def _of_readings(readings: Iterable[Reading]) -> Iterator[Variant]:
    """Take apart the texts of a scheme that lists no mistakes of its own."""
    for reading in readings:
        pairs = tuple(sorted(reading.params))
        variant = Variant(((PARAMETERS, b""),), pairs=pairs)
        before, found, after = reading.text.partition(variant.render() or b"\0")
        if found:
            lines = (("start of the text", before), (PARAMETERS, b""), ("end of the text", after))
            yield Variant(
                lines,
                separator=b"",
                body=reading.body,
                pairs=pairs,
                sent_order=tuple(reading.params),
                mistakes=(*m.OF_LINES, *m.OF_PARAMETERS, *m.OF_BODIES),
            )
        else:
            texts = enumerate(reading.text.split(b"\n"), 1)
            yield Variant(
                tuple(("path" if text[:1] == b"/" else f"line {n}", text) for n, text in texts),
                body=reading.body,
                mistakes=(*m.OF_LINES, *m.OF_TARGETS, *m.OF_BODIES, m.charset),
            )


_BY_SCHEME: dict[type[Scheme], Callable[[Request, Credentials, Key], Iterator[Variant]]] = {
    Yop: _of_yop,
    Rsa2: _of_rsa2,
    yo.Yo: _of_yo,
    Etc: _of_etc,
    xpay.XPay: _of_xpay,
    Rfc9421: _of_rfc9421,
    StandardWebhooks: _of_webhooks,
}
