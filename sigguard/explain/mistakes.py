"""The ways in which clients get a signed text wrong. Each scheme lists those that fit it.

A mistake takes a draft and yields each draft that the mistake could have made of it.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeAlias
from urllib.parse import quote_from_bytes, unquote_to_bytes

from sigguard.errors import printable
from sigguard.explain.drafts import PARAMETERS, Draft
from sigguard.explain.findings import Finding
from sigguard.explain.json_layouts import json_layouts
from sigguard.messages.http import Pair
from sigguard.messages.percent import RFC3986, Encoding

Variants: TypeAlias = Iterator[tuple[Finding, Draft]]

_ENCODINGS = {
    "did not percent-encode": None,
    "percent-encoded by RFC 3986": RFC3986,
    "percent-encoded with + for a space": Encoding("-._~", space="+"),
    "percent-encoded as Java's URLEncoder does": Encoding("-._*", space="+"),
    "percent-encoded as PHP's urlencode does": Encoding("-._", space="+"),
    "percent-encoded as encodeURIComponent does": Encoding("-._~!*'()"),
    "percent-encoded all but the slashes in": Encoding("-._~/"),
    "percent-encoded twice": Encoding("-._~", space="%2520", twice=True),
}
_ORDERS: dict[str, Callable[[Pair], object]] = {
    "sorted them ignoring case": lambda pair: pair[0].lower(),
    "sorted them by their upper case": lambda pair: pair[0].upper(),
    "sorted the whole name=value strings": "=".join,
}
_PATH_LINES = ("path", "@path", "@target-uri", "@request-target")
_PATH = re.compile(rb'((?:"@[a-z-]+": )?(?:https?://[^/]*)?)(.*)', re.DOTALL)


def _show(text: bytes | str) -> str:
    return f'"{printable(text if isinstance(text, str) else text.decode(errors="replace"))}"'


def _with_line(draft: Draft, index: int, text: bytes) -> Draft:
    lines = list(draft.lines)
    lines[index] = (lines[index][0], text)
    return replace(draft, lines=tuple(lines))


def line_separator(draft: Draft) -> Variants:
    wanted = _show(draft.separator) if draft.separator else "nothing"
    for separator in (b"\r\n", b"\n", b"", b"\\n", b".", b"&", b"|", b":", b" "):
        used = _show(separator) if separator else "nothing"
        sentence = f"You joined the parts of the text with {used}. Join them with {wanted}."
        yield Finding("separator", sentence), replace(draft, separator=separator)


def one_separator(draft: Draft) -> Variants:
    if not draft.lines:
        return
    did, remedy = ("put no", "Add it") if draft.before_body else ("put a", "Remove it")
    sentence = f"You {did} separator after the {draft.lines[-1][0]}. {remedy}."
    yield Finding("separator", sentence), replace(draft, before_body=not draft.before_body)
    for index, (name, text) in enumerate(draft.lines):
        if draft.separator and not (draft.pairs if name == PARAMETERS else text):
            sentence = f"You dropped the line of the empty {name}. Keep it, empty."
            lines = draft.lines[:index] + draft.lines[index + 1 :]
            yield Finding("separator", sentence), replace(draft, lines=lines)
        if index:
            for extra in (b"\n", b"&", b"."):
                if not draft.separator and name != PARAMETERS:
                    sentence = f"You put {_show(extra)} before the {name}. Put nothing there."
                    yield Finding("separator", sentence), _with_line(draft, index, extra + text)


def final_newline(draft: Draft) -> Variants:
    if draft.after_body:
        sentence = f"You put nothing after the body. End the text with {_show(draft.after_body)}."
        yield Finding("separator", sentence), replace(draft, after_body=b"")
        return
    for ending in (b"\n", b"\r\n"):
        sentence = f"You ended the text with {_show(ending)}, as echo does. Remove it."
        yield Finding("separator", sentence), replace(draft, body=draft.body + ending)


def line_left_out(draft: Draft) -> Variants:
    for index, (name, _) in enumerate(draft.lines):
        finding = Finding("field_left_out", f"You left the {name} out of the text. Include it.")
        yield finding, replace(draft, lines=draft.lines[:index] + draft.lines[index + 1 :])
        emptied = replace(draft, pairs=()) if name == PARAMETERS else _with_line(draft, index, b"")
        yield finding, emptied


def sorted_lines(draft: Draft) -> Variants:
    finding = Finding("not_sorted", "Write the components in the order of Signature-Input.")
    for lines in (sorted(draft.lines[:-1]), draft.lines[-2::-1]):
        yield finding, replace(draft, lines=(*lines, draft.lines[-1]))


def path_prefix(draft: Draft) -> Variants:
    places = [i for i, (name, _) in enumerate(draft.lines) if name in _PATH_LINES]
    parts = {i: match.groups() for i in places if (match := _PATH.fullmatch(draft.lines[i][1]))}

    for _, first in list(parts.values())[:1]:
        for finding, dropped, added in draft.prefixes.changes(first.decode("latin-1")):
            moved = draft
            for index, (start, path) in parts.items():
                path = added.encode("latin-1", "replace") + path[len(dropped) :]
                moved = _with_line(moved, index, start + path)
            yield finding, moved


def target_spelling(draft: Draft) -> Variants:
    targets = [
        i for i, (name, _) in enumerate(draft.lines) if name in (*_PATH_LINES, "query", "@query")
    ]
    for indexes in (targets, *([index] for index in targets)):
        decoded = encoded = draft
        for index in indexes:
            text = draft.lines[index][1]
            decoded = _with_line(decoded, index, unquote_to_bytes(text))
            encoded = _with_line(encoded, index, quote_from_bytes(text, '/=&"@:? ').encode())
        remedy = "Sign it as you send it. If you did, a proxy has changed its escapes."
        yield Finding("encoding", f"You decoded the URL before signing. {remedy}"), decoded
        yield Finding("encoding", f"You encoded the URL again before signing. {remedy}"), encoded
    for index in targets:
        name, text = draft.lines[index]
        if name == "query":
            sentence = "You sorted the query before signing. Sign it in the order sent."
            in_order = b"&".join(sorted(text.split(b"&")))
            yield Finding("not_sorted", sentence), _with_line(draft, index, in_order)
            sentence = "You signed the query with its question mark. Leave that out."
            yield Finding("separator", sentence), _with_line(draft, index, b"?" + text)


def pair_separator(draft: Draft) -> Variants:
    if not draft.pairs:
        return
    sentence = "You left a separator after the last parameter. Remove it."
    yield Finding("separator", sentence), replace(draft, ending=draft.joiner)
    for joiner in (b"", b"\n", b"\r\n", b",", b";", b"|", b"&amp;"):
        used = _show(joiner) if joiner else "nothing"
        sentence = f"You joined the parameters with {used}. Join them with &."
        yield Finding("separator", sentence), replace(draft, joiner=joiner)
    sentence = "You ran names and values together. Write name=value, joined by &."
    yield Finding("separator", sentence), replace(draft, joiner=b"", equals=b"")


def pair_order(draft: Draft) -> Variants:
    remedy = "Sort by name, by code point, so that capitals come first."
    places = {pair: place for place, pair in enumerate(draft.sent_order)}
    orders = {"did not sort the parameters": lambda pair: places.get(pair, len(places)), **_ORDERS}
    for did, order in orders.items():
        pairs = tuple(sorted(draft.pairs, key=order))  # type: ignore[arg-type]
        did = did.replace("them", "the parameters")
        yield Finding("not_sorted", f"You {did}. {remedy}"), replace(draft, pairs=pairs)
    sentence = f"You sorted the parameters in reverse. {remedy}"
    yield Finding("not_sorted", sentence), replace(draft, pairs=draft.pairs[::-1])


def pair_encoding(draft: Draft) -> Variants:
    remedy = "Encode them as the scheme says." if draft.value_encoding else "Sign them raw."
    for did, encoding in _ENCODINGS.items():
        finding = Finding("encoding", f"You {did} the values. {remedy}")
        yield finding, replace(draft, value_encoding=encoding)
        yield finding, replace(draft, name_encoding=encoding, value_encoding=encoding)
    if draft.joiner != b"&":
        sentence = "You encoded the parameters once. Encode the joined text a second time."
        once = _ENCODINGS["percent-encoded as PHP's urlencode does"]
        yield (
            Finding("encoding", sentence),
            replace(draft, name_encoding=once, value_encoding=once, joiner=b"&", equals=b"="),
        )


def pair_booleans(draft: Draft) -> Variants:
    as_php = {"true": "1", "false": ""}
    for words in (as_php, as_php | {"false": "0"}, {"true": "True", "false": "False"}):
        pairs = tuple((name, words.get(text, text)) for name, text in draft.pairs)
        sentence = "You spelled booleans your language's way. Write true and false."
        yield Finding("encoding", sentence), replace(draft, pairs=pairs)


def pair_left_out(draft: Draft) -> Variants:
    sentence = "You left out the parameters with empty values. Sign them too."
    filled = tuple(pair for pair in draft.pairs if pair[1])
    yield Finding("field_left_out", sentence), replace(draft, pairs=filled)
    for index, (name, _) in enumerate(draft.pairs[:200]):
        sentence = f"You left {_show(name)} out of the text. Sign it too."
        pairs = draft.pairs[:index] + draft.pairs[index + 1 :]
        yield Finding("field_left_out", sentence), replace(draft, pairs=pairs)
    for pair in draft.spare[:50]:
        sentence = f"You signed {_show(pair[0])}. Leave it out of the text."
        place = sum(name < pair[0] for name, _ in draft.pairs)
        pairs = (*draft.pairs[:place], pair, *draft.pairs[place:])
        yield Finding("field_left_out", sentence), replace(draft, pairs=pairs)


def charset(draft: Draft) -> Variants:
    for other in ("utf-8", "gbk", "gb18030", "big5", "shift_jis", "latin-1", "cp1252", "ascii"):
        body = draft.body.decode(errors="replace").encode(other, errors="replace")
        sentence = f"You signed the text in {other.upper()}. Sign it in {draft.charset.upper()}."
        yield Finding("charset", sentence), replace(draft, charset=other, body=body)


def body_left_out(draft: Draft) -> Variants:
    sentence = "You left the body out of what you signed. Include its exact bytes."
    yield Finding("field_left_out", sentence), replace(draft, body=b"")


def body_rewritten(draft: Draft) -> Variants:
    finding = Finding(
        "body_rewritten",
        "You signed the same content with other spacing, order or escapes than arrived. "
        "Serialise it once, then sign and send those same bytes.",
    )
    body = draft.body
    unix = body.replace(b"\r\n", b"\n")
    for text in (body.strip(), body + b"\n", unix, unix.replace(b"\n", b"\r\n")) if body else ():
        yield finding, replace(draft, body=text)
    for text in json_layouts(body):
        yield finding, replace(draft, body=text)


OF_LINES = (line_separator, one_separator, final_newline, line_left_out)
OF_TARGETS = (path_prefix, target_spelling)
OF_PARAMETERS = (pair_order, pair_encoding, pair_booleans, pair_separator, pair_left_out, charset)
OF_BODIES = (body_rewritten, body_left_out)
# Any other mistake, made twice, would give two hints that contradict each other.
REPEATABLE = (one_separator, line_left_out, pair_left_out)
