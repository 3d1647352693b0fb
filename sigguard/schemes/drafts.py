"""A signed text taken apart, so that `sigguard explain` can build it again wrongly.

Nothing on the request path imports this.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from sigguard.messages.http import Pair
from sigguard.messages.json_text import Json, scalar_text, write_json
from sigguard.messages.percent import Encoding
from sigguard.schemes.base import Reading

PARAMETERS = "parameters"

Line = tuple[str, bytes]


@dataclass(frozen=True)
class Finding:
    cause: str
    sentence: str  # what to tell the partner


@dataclass(frozen=True, repr=False)
class Draft:
    """Named lines, then a body. The line named `PARAMETERS` is written from `pairs`."""

    lines: tuple[Line, ...]
    separator: bytes = b"\n"
    body: bytes = b""
    before_body: bool = False  # whether a separator follows the last line
    pairs: tuple[Pair, ...] = ()  # in the order signed
    sent_order: tuple[Pair, ...] = ()
    spare: tuple[Pair, ...] = ()  # sent, but not to be signed
    name_encoding: Encoding | None = None
    value_encoding: Encoding | None = None
    equals: bytes = b"="
    joiner: bytes = b"&"
    ending: bytes = b""  # after the last pair
    charset: str = "utf-8"
    # A hash's name and value, where the draft is the content behind a digest that was signed.
    digest: tuple[str, bytes] | None = None
    mistakes: Sequence[Callable[["Draft"], Iterable[tuple[Finding, "Draft"]]]] = ()
    findings: tuple[Finding, ...] = ()  # the mistakes made so far
    prefixes: tuple[str, ...] = ()  # that the path may have been signed with

    def render(self) -> bytes:
        lines = [self._parameters() if name == PARAMETERS else text for name, text in self.lines]
        return self.separator.join(lines) + self.separator * self.before_body + self.body

    def _parameters(self) -> bytes:
        fields = (
            self._write(name, self.name_encoding)
            + self.equals
            + self._write(text, self.value_encoding)
            for name, text in self.pairs
        )
        return self.joiner.join(fields) + self.ending

    def _write(self, text: str, encoding: Encoding | None) -> bytes:
        data = text.encode(self.charset, errors="replace")
        return encoding.encode(data) if encoding else data


def named_lines(names: Sequence[str], text: bytes) -> tuple[Line, ...]:
    return tuple(zip(names, text.split(b"\n"), strict=True))


def draft_of_parameters(
    reading: Reading, sent: Mapping[str, Json], never_signed: Collection[str] = ()
) -> Draft:
    """Take apart a text of sorted parameters. A list of pairs is taken to be in signed order."""
    from sigguard.schemes import mistakes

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
    return Draft(
        ((PARAMETERS, b""),),
        pairs=tuple(pairs),
        sent_order=tuple(sorted(pairs, key=lambda pair: places.get(pair[0], len(places)))),
        spare=tuple(spare),
        mistakes=(*mistakes.OF_PARAMETERS, mistakes.final_newline),
    )


def drafts_of_readings(readings: Iterable[Reading]) -> Iterator[Draft]:
    """Take apart the texts of a scheme that lists no mistakes of its own."""
    from sigguard.schemes import mistakes as m

    for reading in readings:
        pairs = tuple(sorted(reading.params))
        draft = Draft(((PARAMETERS, b""),), pairs=pairs)
        before, found, after = reading.text.partition(draft.render() or b"\0")
        if found:
            lines = (("start of the text", before), (PARAMETERS, b""), ("end of the text", after))
            yield Draft(
                lines,
                separator=b"",
                body=reading.body,
                pairs=pairs,
                sent_order=tuple(reading.params),
                mistakes=(*m.OF_LINES, *m.OF_PARAMETERS, *m.OF_BODIES),
            )
        else:
            texts = enumerate(reading.text.split(b"\n"), 1)
            yield Draft(
                tuple(("path" if text[:1] == b"/" else f"line {n}", text) for n, text in texts),
                body=reading.body,
                mistakes=(*m.OF_LINES, *m.OF_TARGETS, *m.OF_BODIES, m.charset),
            )
