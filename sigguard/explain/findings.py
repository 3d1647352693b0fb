"""A cause that has been proved."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """A cause's name, and a sentence for the partner, or for the operator if `is_ours`."""

    cause: str
    sentence: str
    is_ours: bool = False
    to_operator: str = ""  # the same for the operator, where the sender cannot be asked to change


Findings = tuple[Finding, ...]
