"""A path that was signed with another beginning than the server sees."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from sigguard.errors import printable
from sigguard.explain.findings import Finding

_VARIABLE = "SIGGUARD_PATH_PREFIX"
_MOST_SEGMENTS = 10
_KEEP_PATH = "Make your proxy pass the path on as it is."


@dataclass(frozen=True)
class Prefixes:
    """The beginnings that a path may have been signed with, and the one the server adds."""

    likely: tuple[str, ...] = ()
    configured: str = ""

    def changes(self, path: str) -> Iterator[tuple[Finding, str, str]]:
        """Yield each finding, with what the signer left off the path and what stood there."""
        for prefix in self.likely:
            yield self._finding("", prefix), "", prefix
        cuts = [match.start() for match in re.finditer("(?<=[^/])/", path)][:_MOST_SEGMENTS]
        for cut in (1, *cuts):
            yield self._finding(path[:cut], ""), path[:cut], ""
        for start in dict.fromkeys(filter(None, (self.configured, *(path[:c] for c in cuts[:1])))):
            for prefix in self.likely:
                if prefix.startswith("/") and path.startswith(start):
                    yield self._finding(start, prefix), start, prefix

    def _finding(self, dropped: str, added: str) -> Finding:
        old, new = f'"{printable(dropped)}"', f'"{printable(added)}"'
        if added and not added.startswith("/"):
            return Finding("path_prefix", "You signed the whole URL. Sign the path alone.")
        if dropped and dropped == self.configured:
            how, remedy = (
                (f"with {new}", f"Change it to {new}") if added else ("without it", "Unset it")
            )
            return Finding(
                "path_prefix",
                f"{_VARIABLE} puts {old} before the path, but the path was signed {how}. "
                f"{remedy}, unless callers do send {old}.",
                is_ours=True,
            )
        if not added:
            return Finding(
                "path_prefix",
                f"You signed the path without its leading {old}. Sign the path as you send it.",
                to_operator=f"The path was signed without its leading {old}. {_KEEP_PATH}",
            )
        if dropped:
            change = f"The path was signed with {new} at its start, and arrived with {old}."
            return Finding(
                "path_prefix",
                f"{change} Sign the path as you send it. If you did, a proxy of ours rewrites it "
                "and must not.",
                to_operator=f"{change} {_KEEP_PATH}",
            )
        verb = "change" if self.configured else "set"
        remedy = f'{verb} {_VARIABLE} to "{printable(added + self.configured)}"'
        return Finding(
            "path_prefix",
            f"You signed the path with {new} in front. Sign the path as you send it. (If you did, "
            f"a proxy strips that prefix, and the server should {remedy}.)",
            to_operator=f"The path was signed with {new} in front. If a proxy strips it, {remedy}.",
        )
