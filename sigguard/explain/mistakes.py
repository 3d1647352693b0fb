"""The ways in which clients get a signed text wrong.

A mistake takes a variant and yields each variant that the mistake could have made of it. It yields
none if the text lacks the part that it is about.
"""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, product
from typing import TypeAlias
from urllib.parse import quote_from_bytes, unquote_to_bytes

from sigguard.errors import printable
from sigguard.explain.variants import (
    BODY,
    MASK,
    PARAMETERS,
    SECRET,
    URLENCODE,
    Finding,
    Variant,
    apply,
)
from sigguard.messages.http import Pair
from sigguard.messages.percent import RFC3986, Encoding

Mistaken: TypeAlias = Iterator[tuple[Finding, Variant]]

_ENCODINGS = {
    "did not percent-encode": None,
    "percent-encoded by RFC 3986": RFC3986,
    "percent-encoded with + for a space": Encoding("-._~", space="+"),
    "percent-encoded as Java's URLEncoder does": Encoding("-._*", space="+"),
    "percent-encoded as PHP's urlencode does": URLENCODE,
    "percent-encoded as encodeURIComponent does": Encoding("-._~!*'()"),
    "percent-encoded all but the slashes in": Encoding("-._~/"),
    "percent-encoded twice": Encoding("-._~", space="%2520", twice=True),
}
_ORDERS: dict[str, Callable[[Pair], object]] = {
    "sorted the parameters ignoring case": lambda pair: pair[0].lower(),
    "sorted the parameters by their upper case": lambda pair: pair[0].upper(),
    "sorted the whole name=value strings": "=".join,
}
# What gateways call the secret, where they write it like a parameter.
_SECRET_NAMES = ("key", "secret", "appSecret", "app_secret", "appsecret", "appKey", "secretKey")
# Where they put it. The dots stand for the rest of the text.
_SECRET_PLACES = (
    "{secret}...{secret}",
    *(f"...{gap}{{secret}}" for gap in ("", "&", "|", ":", "\n")),
    *(f"{{secret}}{gap}..." for gap in ("", "&", "|", ":", "\n")),
    *(f"...{gap}{name}={{secret}}" for name in _SECRET_NAMES for gap in ("&", "")),
    *(f"{name}={{secret}}&..." for name in _SECRET_NAMES),
)
_PATH_PARTS = ("path", "@path", "@target-uri", "@request-target")
_PATH = re.compile(r'((?:"@[a-z-]+": )?(?:https?://[^/]*)?)(.*)', re.DOTALL)

# What follows an item and a name, and one step of indentation.
_LAYOUTS = (
    *((separators, None) for separators in product((",", ", "), (":", ": "))),
    *(((",", ": "), indent) for indent in ("  ", "    ", "\t")),
    ((",", " : "), "  "),
)


def show(text: bytes | str) -> str:
    """Quote a part of the text for a sentence."""
    return f'"{printable(text if isinstance(text, str) else text.decode(errors="replace"))}"'


def _separator(text: bytes) -> str:
    return show(text) if text else "nothing"


def every_separator(variant: Variant) -> Mistaken:
    joined = variant.parts[1:]
    for wanted in dict.fromkeys(part.before for part in joined if part.before) or [b""]:
        remedy = f"Join them with {_separator(wanted)}."
        for used in (b"\r\n", b"\n", b"", b"\\n", b".", b"&", b"|", b":", b" "):
            sentence = f"You joined the parts of the text with {_separator(used)}. {remedy}"
            parts = [p._replace(before=used) if p.before == wanted else p for p in joined]
            wrong = replace(variant, parts=(*variant.parts[:1], *parts))
            yield Finding("separator", sentence), wrong


def one_separator(variant: Variant) -> Mistaken:
    for part in variant.parts[1:]:
        if part.before and not (variant.pairs if part.name == PARAMETERS else part.text):
            sentence = f"You dropped the line of the empty {part.name}. Keep it, empty."
            yield Finding("separator", sentence), variant.without(part)
        remedy = f"Put {_separator(part.before)} there."
        strays = () if part.before and part.name != SECRET else (b"\n", b"\r\n", b"&", b".")
        for used in (b"", *(stray + part.before for stray in strays)):
            sentence = f"You put {_separator(used)} before the {part.name}. {remedy}"
            yield Finding("separator", sentence), variant.edited(part, before=used)


def end_of_text(variant: Variant) -> Mistaken:
    if variant.end:
        sentence = f"You put nothing after the last part. End the text with {show(variant.end)}."
        yield Finding("separator", sentence), replace(variant, end=b"")
        return
    for end in (b"\n", b"\r\n"):
        sentence = f"You ended the text with {show(end)}, as echo does. Remove it."
        yield Finding("separator", sentence), replace(variant, end=end)
    for last in variant.parts[-1:]:
        sentence = f"You put a separator after the {last.name}. Remove it."
        yield Finding("separator", sentence), replace(variant, end=last.before)


def part_left_out(variant: Variant) -> Mistaken:
    for part in variant.parts:
        remedy = "Include its exact bytes." if part.name == BODY else "Include it."
        sentence = f"You left the {part.name} out of what you signed. {remedy}"
        yield Finding("field_left_out", sentence), variant.without(part)
        is_pairs = part.name == PARAMETERS
        emptied = replace(variant, pairs=()) if is_pairs else variant.edited(part, text=b"")
        yield Finding("field_left_out", sentence), emptied


def path_prefix(changes: Iterable[tuple[Finding, str, str]], variant: Variant) -> Mistaken:
    """Each change has what the signer left off the path, and what stood there."""
    for finding, dropped, added in changes:
        moved = variant
        for part in variant.named(*_PATH_PARTS):
            start, path = _PATH.findall(part.text.decode("latin-1"))[0]
            text = start + added + path.removeprefix(dropped)
            moved = moved.edited(part, text=text.encode("latin-1", "replace"))
        yield finding, moved


def target_spelling(variant: Variant) -> Mistaken:
    targets = variant.named(*_PATH_PARTS, "query", "@query")
    for parts in (targets, *([part] for part in targets)):
        decoded = encoded = variant
        for part in parts:
            decoded = decoded.edited(part, text=unquote_to_bytes(part.text))
            encoded = encoded.edited(part, text=quote_from_bytes(part.text, '/=&"@:? ').encode())
        remedy = "Sign it as you send it. If you did, a proxy has changed its escapes."
        yield Finding("encoding", f"You decoded the URL before signing. {remedy}"), decoded
        yield Finding("encoding", f"You encoded the URL again before signing. {remedy}"), encoded
    for query in variant.named("query"):
        sentence = "You sorted the query before signing. Sign it in the order sent."
        in_order = b"&".join(sorted(query.text.split(b"&")))
        yield Finding("not_sorted", sentence), variant.edited(query, text=in_order)
        sentence = "You signed the query with its question mark. Leave that out."
        yield Finding("separator", sentence), variant.edited(query, text=b"?" + query.text)


def pair_separator(variant: Variant) -> Mistaken:
    sentence = "You left a separator after the last parameter. Remove it."
    yield Finding("separator", sentence), replace(variant, ending=variant.joiner)
    wanted = _separator(unquote_to_bytes(variant.joiner))
    for joiner in (b"", b"&", b"\n", b"\r\n", b",", b";", b"|", b"&amp;"):
        sentence = f"You joined the parameters with {_separator(joiner)}. Join them with {wanted}."
        yield Finding("separator", sentence), replace(variant, joiner=joiner)
    form = show(unquote_to_bytes(b"a%s1%sb%s2" % (variant.equals, variant.joiner, variant.equals)))
    sentence = f"You ran names and values together. Write them as {form}."
    yield Finding("separator", sentence), replace(variant, joiner=b"", equals=b"")
    if not variant.equals:
        sentence = f"You wrote the parameters as a query. Write them as {form}."
        yield Finding("separator", sentence), replace(variant, joiner=b"&", equals=b"=")


def pair_order(variant: Variant) -> Mistaken:
    remedy = "Sort by name, by code point, so that capitals come first."
    places = {pair: place for place, pair in enumerate(variant.sent_order)}
    orders = {"did not sort the parameters": lambda pair: places.get(pair, len(places)), **_ORDERS}
    for did, order in orders.items():
        pairs = tuple(sorted(variant.pairs, key=order))  # type: ignore[arg-type]
        yield Finding("not_sorted", f"You {did}. {remedy}"), replace(variant, pairs=pairs)
    sentence = f"You sorted the parameters in reverse. {remedy}"
    yield Finding("not_sorted", sentence), replace(variant, pairs=variant.pairs[::-1])


def pair_encoding(variant: Variant) -> Mistaken:
    remedy = "Encode them as the scheme says." if variant.value_encoding else "Sign them raw."
    for did, encoding in _ENCODINGS.items():
        finding = Finding("encoding", f"You {did} the values. {remedy}")
        yield finding, replace(variant, value_encoding=encoding)
        yield finding, replace(variant, name_encoding=encoding, value_encoding=encoding)
    if variant.joiner == b"%26":
        sentence = "You encoded the parameters once. Encode the joined text a second time."
        once = replace(variant, name_encoding=URLENCODE, value_encoding=URLENCODE)
        yield Finding("encoding", sentence), replace(once, joiner=b"&", equals=b"=")


def pair_booleans(variant: Variant) -> Mistaken:
    as_php = {"true": "1", "false": ""}
    for words in (as_php, as_php | {"false": "0"}, {"true": "True", "false": "False"}):
        pairs = tuple((name, words.get(text, text)) for name, text in variant.pairs)
        sentence = "You spelled booleans your language's way. Write true and false."
        yield Finding("encoding", sentence), replace(variant, pairs=pairs)


def pair_left_out(variant: Variant) -> Mistaken:
    sentence = "You left out the parameters with empty values. Sign them too."
    filled = tuple(pair for pair in variant.pairs if pair[1])
    yield Finding("field_left_out", sentence), replace(variant, pairs=filled)
    for index, (name, _) in enumerate(variant.pairs[:200]):
        sentence = f"You left {show(name)} out of the text. Sign it too."
        pairs = variant.pairs[:index] + variant.pairs[index + 1 :]
        yield Finding("field_left_out", sentence), replace(variant, pairs=pairs)
    for pair in variant.spare[:50]:
        sentence = f"You signed {show(pair[0])}. Leave it out of the text."
        yield Finding("field_left_out", sentence), _with_pairs(variant, [pair])
    sentence = "You signed the parameters with empty values. Leave them out of the text."
    empty = [pair for pair in variant.spare if not pair[1] and pair[0] != variant.signature_name]
    yield Finding("field_left_out", sentence), _with_pairs(variant, empty)


def _with_pairs(variant: Variant, added: list[Pair]) -> Variant:
    """Sort these pairs in, and leave the order of the others as it is."""
    pairs = list(variant.pairs)
    for pair in added:
        pairs.insert(sum(name < pair[0] for name, _ in pairs), pair)
    return replace(variant, pairs=tuple(pairs))


def charset(variant: Variant) -> Mistaken:
    for other in ("utf-8", "gbk", "gb18030", "big5", "shift_jis", "latin-1", "cp1252", "ascii"):
        sentence = f"You signed the text in {other.upper()}. Sign it in {variant.charset.upper()}."
        wrong = replace(variant, charset=other)
        for body in variant.named(BODY):
            text = body.text.decode(errors="replace").encode(other, errors="replace")
            wrong = wrong.edited(body, text=text)
        yield Finding("charset", sentence), wrong


def body_rewritten(variant: Variant) -> Mistaken:
    finding = Finding(
        "body_rewritten",
        "You signed the same content with other spacing, order or escapes than arrived. "
        "Serialise it once, then sign and send those same bytes.",
    )
    for body in variant.named(BODY):
        if body.text:
            respaced = (body.text.strip(), body.text + b"\n", *line_end_forms(body.text))
            for text in chain(respaced, json_layouts(body.text)):
                yield finding, variant.edited(body, text=text)


def secret_place(variant: Variant) -> Mistaken:
    """The secret stands at the other end, under another name, among the pairs, or nowhere."""
    remedy = "Leave it out: it is only the key."
    if variant.has_secret:
        remedy = f"Write {show(_layout(variant))}."
    bare = variant.without(*variant.named(SECRET))
    yield Finding("secret_place", f"You left the secret out of the text. {remedy}"), bare
    for place in _SECRET_PLACES:
        finding = Finding("secret_place", f"You put the secret as {show(place)}. {remedy}")
        yield finding, replace(bare, frame=place.encode())
    for name in _SECRET_NAMES if variant.pairs else ():
        sentence = f'You sorted the secret in among the parameters, as "{name}". {remedy}'
        yield Finding("secret_place", sentence), replace(bare, secret_name=name)


def _layout(variant: Variant) -> bytes:
    """Show where the secret stands, as in "...&key={secret}"."""
    text = b""
    for part in variant.parts:
        if part.name == SECRET:
            text += part.before + MASK
        elif not text.endswith(b"..."):
            text += part.before + b"..."
    return text


def letter_case(variant: Variant) -> Mistaken:
    """The names, the escapes, a digest or the whole text is in the other letter case."""
    for case in ("lower", "upper"):
        changed = []
        if variant.name_filters is not None:
            renamed = replace(variant, name_filters=(*variant.name_filters, case))
            resorted = sorted(variant.pairs, key=lambda pair: apply(pair[0].encode(), (case,)))
            changed += [("names", renamed), ("names", replace(renamed, pairs=tuple(resorted)))]
        for part in variant.parts:
            if part.name == PARAMETERS or "sha256" in part.filters:
                what = "digest" if "sha256" in part.filters else part.name
                changed.append((what, variant.edited(part, filters=(*part.filters, case))))
        changed.append(("whole text", replace(variant, text_filters=(case,))))
        for what, wrong in changed:
            sentence = f"You wrote the {what} in {case} case. Keep the letter case as it is."
            yield Finding("encoding", sentence), wrong
    for part in variant.named(PARAMETERS):
        finding = Finding(
            "encoding", "You wrote the percent escapes in lower case. Write them as in %2F."
        )
        yield finding, variant.edited(part, filters=("lower escapes", *part.filters))


def filter_left_out(variant: Variant) -> Mistaken:
    """A part that the declaration hashes, or writes in lower case, was signed as it stands."""
    for part in variant.parts:
        sentence = (
            f"You signed the {part.name} unchanged. First apply {' and '.join(part.filters)}."
        )
        yield Finding("encoding", sentence), variant.edited(part, filters=())
    if "lower" in (variant.name_filters or ()):
        finding = Finding("encoding", "You signed the names unchanged. First apply lower.")
        as_sent = replace(variant, name_filters=("urlencode",))
        yield finding, as_sent
        yield finding, replace(as_sent, pairs=tuple(sorted(variant.pairs)))


OF_PARAMETERS = (pair_order, pair_encoding, pair_booleans, pair_separator, pair_left_out)
OF_SEPARATORS = (one_separator, every_separator, end_of_text)
OF_VALUES = (part_left_out, body_rewritten, target_spelling, charset)
# Any other mistake, made twice, would give two hints that contradict each other.
REPEATABLE = (one_separator, part_left_out, pair_left_out)


def line_end_forms(text: bytes) -> list[bytes]:
    """Return a text as it is, with Unix's line ends, and with Windows'. Saving changes those."""
    unix = text.replace(b"\r\n", b"\n")
    return [text, unix, unix.replace(b"\n", b"\r\n")]


def json_layouts(body: bytes) -> Iterator[bytes]:
    """Yield this body with each common spacing, order and escaping. Nothing if it is not JSON."""
    with suppress(ValueError, RecursionError):
        # A number must keep its digits, so it goes through as a string that a NUL marks.
        mark = "\0{}".format
        document = json.loads(body.decode("utf-8-sig"), parse_int=mark, parse_float=mark)
        for (marks, indent), in_order, in_ascii in product(_LAYOUTS, (False, True), (False, True)):
            marked = json.dumps(
                document, separators=marks, indent=indent, sort_keys=in_order, ensure_ascii=in_ascii
            )
            text = re.sub(r'"\\u0000([-+.eE0-9]+)"', r"\1", marked)
            go_escapes = re.sub("[<>&]", lambda match: f"\\u{ord(match[0]):04x}", text)
            upper_hex = re.sub(r"(?<=\\u)[0-9a-f]{4}", lambda match: match[0].upper(), text)
            for each in dict.fromkeys((text, text.replace("/", "\\/"), go_escapes, upper_hex)):
                yield each.encode(errors="replace")
