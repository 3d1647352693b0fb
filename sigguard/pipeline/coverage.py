"""The coverage check: no unsigned value reaches a view unless the key's `allow_unsigned` names it.

Three kinds of value need that name:

- One that the signed text leaves out.
- One that is signed, but may have been *moved* from the body to the query. Some texts do not show
  where a parameter stood, and a view that reads only the body would miss it.
- One into which the next parameter may have been *folded*. Where a text escapes nothing,
  `note=rent&dry_run=1` is the text of two parameters, and also of one.

A scheme's own fields and the key's `ignore_params` need no name. Nor does an empty value that the
scheme leaves out, unless the key is a partner's and has a list. Where a sender leaves much
unsigned, a refusal would lose events whenever it adds a field. So those values are taken out.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import zip_longest
from urllib.parse import parse_qsl

from sigguard.errors import Refused
from sigguard.keys.key import Key
from sigguard.messages.http import Request
from sigguard.messages.parameters import read_parameters
from sigguard.pipeline.results import Signed
from sigguard.schemes.base import Gaps, Reading
from sigguard.schemes.events import json_document

_NEXT_NAME = re.compile(r"&([^&=]+)=")
# A name goes into the log only if it cannot pass for a sentence or a command.
_PLAIN_NAME = re.compile(r"[\w.@:/\[\]-]{1,120}")
_MOST_NAMES_IN_THE_LOG = 20
_LEFT_OUT = "{} is not signed. Sign it, or omit it."
_MOVED = "{} is in the query beside a body, and its place is not signed. Send it in the body."
_FOLDED = "{} holds & and a name, so it could be read as two parameters. Encode that part."


class Uncovered(Refused):
    """A request has verified, but its key does not allow all that the signature leaves open."""

    def __init__(self, sentence: str, names: Collection[str], to_allow: Collection[str]) -> None:
        """`to_allow` is the `allow_unsigned` under which the request would pass."""
        super().__init__("unsigned_content", sentence, min(names))
        self.to_allow = sorted(to_allow)

    def advice(self, key: Key, request: Request) -> str:
        """Return what to tell the operator, with the line that would let the request in."""
        # A query with no equals sign, as in /hook?k3x9, may be a secret of the URL.
        bare = set(request.query.split("&"))
        added = set(self.to_allow).difference(key.allow_unsigned or ())
        is_plain = all(_PLAIN_NAME.fullmatch(name) and name not in bare for name in added)
        if not is_plain or len(added) > _MOST_NAMES_IN_THE_LOG:
            remedy = "add their names to its allow_unsigned. The response names the first."
        else:
            remedy = f"set {key._line('allow_unsigned', self.to_allow)}"
        return (
            "The signature does not fix all of its values. If the sender really sends them so, and "
            f"it does no harm that they can be changed on the way, go to this key and {remedy}"
        )


def covered(signed: Signed) -> Signed:
    """Return the proof, less the values that are taken out. Raise `Uncovered` for any others."""
    key = signed.key
    reading = signed.reading
    allowed = set(key.allow_unsigned or ())
    if "*" in allowed:
        return signed
    gaps = reading._gaps
    left_out: set[str] = set()
    blank: set[str] = set()
    if gaps and gaps.take_out:
        signed = replace(signed, for_app=gaps.take_out(signed.for_app, key))
    elif not allowed.issuperset(reading.unsigned):
        gaps = gaps or Gaps(blank=_blank_parameters(signed.request))
        left_out = set(reading.unsigned).difference(allowed, gaps.own, _ignored(signed))
        blank = left_out.intersection(gaps.blank)
        if key._is_providers or key.allow_unsigned is None:
            left_out -= blank
    moved = set(gaps.movable if gaps else ()) - allowed
    folded: set[str] = set()
    if signed.scheme._sorts_params and not key._is_providers:
        folded = set(_with_a_neighbour_inside(reading)) - allowed

    for sentence, names in ((_LEFT_OUT, left_out), (_MOVED, moved), (_FOLDED, folded)):
        if names:
            to_allow = allowed | left_out | moved | folded
            raise Uncovered(sentence, names, to_allow if key._is_providers else to_allow | blank)
    return signed


def _ignored(signed: Signed) -> set[str]:
    """Return those of the key's `ignore_params` that came in the query."""
    names = signed.key.ignore_params
    query = parse_qsl(signed.request.query, keep_blank_values=True) if names else ()
    return {name for name, _ in query if name in names}


def _blank_parameters(request: Request) -> set[str]:
    """Return the names of empty values and nulls, but for any in a query beside a body."""
    with suppress(Refused):
        parameters = read_parameters(request)
        blank = {name for name, value in parameters.values.items() if value in (None, "", [], {})}
        return blank - parameters.beside_body()
    return set()


def _with_a_neighbour_inside(reading: Reading) -> Iterator[str]:
    """Yield each parameter whose value holds `&name=`, where that name would sort next.

    A neighbour is folded in at a value's end. So a value that is whole JSON is let through, since
    real ones often hold URLs.
    """
    suspects = [(name, value) for name, value in reading.params if "&" in value]
    if not suspects:
        return
    names = sorted({name for name, _ in reading.params})
    following = dict(zip_longest(names, names[1:]))
    for name, value in suspects:
        limit = following[name]
        inner = (each for each in _NEXT_NAME.findall(value) if each > name)
        neighbour = next((each for each in inner if limit is None or each < limit), None)
        if neighbour is not None and _is_unescaped(f"&{neighbour}=", reading.text):
            if json_document(value.encode(errors="replace")) is None:
                yield name


def _is_unescaped(piece: str, text: bytes) -> bool:
    """Whether the signed text holds this piece of a value as it is, in one of `rsa2`'s charsets."""
    return any(piece.encode(charset, "replace") in text for charset in ("utf-8", "gb18030"))
