"""The search for the one or two mistakes that turn our text into the one that was signed."""

import hashlib
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from sigguard.explain.drafts import Draft
from sigguard.explain.findings import Finding
from sigguard.explain.mistakes import REPEATABLE

_MOST_MISTAKES = 2
_MOST_TEXTS = 200_000
_MOST_SECONDS = 10


@dataclass(frozen=True)
class Proof:
    """Tells for certain whether a text is the signed one, given what was already found."""

    matches: Callable[[bytes], bool]
    findings: tuple[Finding, ...] = ()


def search(drafts: Sequence[Draft], proofs: Sequence[Proof]) -> tuple[Finding, ...] | None:
    """Return the fewest findings that a proof bears out, or None."""
    deadline = time.monotonic() + _MOST_SECONDS
    seen = set()
    for count, draft in enumerate(_candidates(drafts)):
        if count >= _MOST_TEXTS or time.monotonic() > deadline:
            break
        text = draft.render()
        if (digest := hashlib.sha256(text).digest()) in seen:
            continue
        seen.add(digest)
        for proof in proofs:
            if proof.matches(text):
                return proof.findings + draft.findings
    return None


def _candidates(drafts: Sequence[Draft]) -> Iterator[Draft]:
    for total in range(_MOST_MISTAKES + 1):
        for draft in drafts:
            if total >= len(draft.findings):
                yield from _with_mistakes(draft, total - len(draft.findings), 0)


def _with_mistakes(draft: Draft, count: int, first: int) -> Iterator[Draft]:
    if not count:
        yield draft
        return
    for index in range(first, len(draft.mistakes)):
        for finding, wrong in draft.mistakes[index](draft):
            if wrong != draft:
                found = replace(wrong, findings=(*draft.findings, finding))
                following = index if draft.mistakes[index] in REPEATABLE else index + 1
                yield from _with_mistakes(found, count - 1, following)
