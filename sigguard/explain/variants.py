"""A variant of the signed text: the text in parts, so that it can be built with a mistake."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from sigguard.explain.findings import Finding
from sigguard.explain.prefixes import Prefixes
from sigguard.messages.http import Pair
from sigguard.messages.percent import Encoding

PARAMETERS = "parameters"

Line = tuple[str, bytes]


@dataclass(frozen=True, repr=False)
class Variant:
    """Named lines, then a body. The line named `PARAMETERS` is written from `pairs`."""

    lines: tuple[Line, ...]
    separator: bytes = b"\n"
    body: bytes = b""
    before_body: bool = False  # whether a separator follows the last line
    after_body: bytes = b""
    pairs: tuple[Pair, ...] = ()  # in the order signed
    sent_order: tuple[Pair, ...] = ()
    spare: tuple[Pair, ...] = ()  # sent, but not to be signed
    signature_name: str = "sign"  # of the parameter that holds the signature, if one does
    name_encoding: Encoding | None = None
    value_encoding: Encoding | None = None
    equals: bytes = b"="
    joiner: bytes = b"&"
    ending: bytes = b""  # after the last pair
    charset: str = "utf-8"
    # A hash's name and value, where the variant is the content behind a digest that was signed.
    digest: tuple[str, bytes] | None = None
    mistakes: Sequence[Callable[["Variant"], Iterable[tuple[Finding, "Variant"]]]] = ()
    findings: tuple[Finding, ...] = ()  # the mistakes made so far
    prefixes: Prefixes = field(default_factory=Prefixes)

    @property
    def has_secret(self) -> bool:
        """Whether the text has a place for the secret."""
        return False

    def render(self, secret: bytes | None = None) -> bytes:
        """Put the text together. Only a declared scheme's has a place for the `secret`."""
        lines = [self._parameters() if name == PARAMETERS else text for name, text in self.lines]
        head = self.separator.join(lines) + self.separator * self.before_body
        return head + self.body + self.after_body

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
    """Cut a text into its lines, and give each its name."""
    return tuple(zip(names, text.split(b"\n"), strict=True))
