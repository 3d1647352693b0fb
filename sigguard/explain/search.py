"""The search for the one or two mistakes that turn our text into the one that was signed."""

import hashlib
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from sigguard.explain.findings import Finding
from sigguard.explain.mistakes import REPEATABLE
from sigguard.explain.variants import Variant

_MOST_MISTAKES = 2
_MOST_TEXTS = 200_000
_MOST_SECONDS = 10


@dataclass(frozen=True, repr=False)
class Proof:
    """Tells for certain whether a text is the signed one, given what was already found."""

    matches: Callable[[bytes], bool]
    findings: tuple[Finding, ...] = ()
    secret: bytes = b""  # what the signer would have put into the text, where one goes there
    shows_the_key: bool = True  # false for a plain hash, where only the text can hold a secret


def search(variants: Sequence[Variant], proofs: Sequence[Proof]) -> tuple[Finding, ...] | None:
    """Return the fewest findings that a proof bears out, or None."""
    deadline = time.monotonic() + _MOST_SECONDS
    secrets = {proof.secret for proof in proofs}
    seen = set()
    for count, variant in enumerate(_candidates(variants)):
        if count >= _MOST_TEXTS or time.monotonic() > deadline:
            break
        text = variant.render()
        if (digest := hashlib.sha256(text).digest()) in seen:
            continue
        seen.add(digest)
        texts = {each: variant.render(each) if variant.has_secret else text for each in secrets}
        for proof in proofs:
            if proof.matches(texts[proof.secret]):
                return proof.findings + variant.findings
    return None


def _candidates(variants: Sequence[Variant]) -> Iterator[Variant]:
    for total in range(_MOST_MISTAKES + 1):
        for variant in variants:
            if total >= len(variant.findings):
                yield from _with_mistakes(variant, total - len(variant.findings), 0)


def _with_mistakes(variant: Variant, count: int, first: int) -> Iterator[Variant]:
    if not count:
        yield variant
        return
    for index in range(first, len(variant.mistakes)):
        for finding, wrong in variant.mistakes[index](variant):
            if wrong != variant:
                found = replace(wrong, findings=(*variant.findings, finding))
                following = index if variant.mistakes[index] in REPEATABLE else index + 1
                yield from _with_mistakes(found, count - 1, following)
