"""Route patterns, and which requests are guarded."""

import re
from collections.abc import Iterable

from sigguard.errors import ConfigError

_ROUTE = re.compile(r"(?:([A-Za-z-]+) +)?(/[^*?#]*?|)(/\*)?")
_AMBIGUOUS = re.compile(r"//|/\.\.?(?:/|\Z)")


def is_plain(path: str) -> bool:
    """Whether every router and proxy would take this path for the same place."""
    return path.startswith("/") and not _AMBIGUOUS.search(path)


class Routes:
    """A set of `/path` and `/prefix/*` patterns, each optionally after a method."""

    def __init__(self, patterns: Iterable[str], *, generous: bool = False) -> None:
        self._paths: set[tuple[str | None, str]] = set()
        self._prefixes: list[tuple[str | None, str]] = []
        for pattern in patterns:
            match = _ROUTE.fullmatch(pattern.strip())
            if not match or not is_plain(match[2] + (match[3] or "")):
                raise ConfigError(
                    f"{pattern!r} is not a route. Write /path, /prefix/* or GET /path."
                )
            method, path = match[1] and match[1].upper(), match[2]
            for each in (method, "HEAD") if generous and method == "GET" else (method,):
                self._paths.add((each, path.rstrip("/") if generous else path))
                if match[3]:
                    self._prefixes.append((each, path + "/"))

    def allow(self, method: str, path: str) -> bool:
        """Match exactly. An ambiguous path matches nothing."""
        return self.cover(method, path) and is_plain(path)

    def cover(self, method: str, path: str) -> bool:
        if (None, path) in self._paths or (method, path) in self._paths:
            return True
        for wanted, prefix in self._prefixes:
            if path.startswith(prefix) and wanted in (None, method):
                return True
        return False


class Coverage:
    """Decides which requests are guarded. Doubt always ends in guarding."""

    def __init__(self, protect: Iterable[str], exempt: Iterable[str], path_prefix: str) -> None:
        self._protect = Routes(protect, generous=True) if protect else None
        self._exempt = Routes(exempt) if exempt else None
        self._path_prefix = path_prefix

    def guards(self, method: str, path: str, root: str) -> bool:
        """`path` is what the app's router sees, and `root` is where the app is mounted."""
        if self._exempt and self._exempt.allow(method, path):
            return False
        # Starlette's router takes "/pay\n" for "/pay".
        if self._protect is None or not is_plain(path) or not path.isprintable():
            return True
        # Django takes the root off the front even in the middle of a segment.
        spellings = (path, root + path, self._path_prefix + path, "/" + path.removeprefix(root))
        return any(self._protect.cover(method.upper(), each.rstrip("/")) for each in spellings)
