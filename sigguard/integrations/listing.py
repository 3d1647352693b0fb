"""An app's routes, compared with the settings: which are guarded, and which entries match none.

This only reports. No request is judged here.
"""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from urllib.parse import unquote

from sigguard.config.settings import Settings, loaded
from sigguard.errors import printable
from sigguard.pipeline.marks import Mark
from sigguard.route_syntax import Route, parse_route
from sigguard.routes import MARKED, Coverage

logger = logging.getLogger("sigguard")

ANY_METHOD = "*"
_USUAL_METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE")
_PLACEHOLDER = re.compile(r"\{[^{}]*\}|<[^<>]*>|^:.+|^\*$")
_REST = re.compile(r":path\}|<path:")
# Values that no entry is likely to name.
_SAMPLES = {
    "int": "9081726354",
    "float": "908172.6354",
    "uuid": "90817263-5400-4000-8000-908172635400",
}


@dataclass(frozen=True)
class AppRoute:
    """One method of one of the app's routes. The path has the framework's own placeholders."""

    method: str
    path: str
    marks: Sequence[Mark] = ()


def guarding(routes: Sequence[AppRoute], settings: Settings) -> Iterator[tuple[AppRoute, str]]:
    """Yield each route with whether it is guarded.

    That is "yes", "no", "if signed", or "partly" where it depends on the method or a placeholder.
    """
    coverage = Coverage(settings.protect, settings.exempt, settings.path_prefix)
    entries = [parse_route(each).path for each in _entries((*settings.protect, *settings.exempt))]
    taken = {_sample(route.path) for route in routes}
    for route in routes:
        methods = _USUAL_METHODS if route.method == ANY_METHOD else [route.method]
        # An entry such as /orders/7 picks out some of a route's paths, unless it names another.
        named = {_shared_path(entry, route.path) for entry in entries}
        paths = {_sample(route.path), *filter(None, named - taken)}
        answers = {coverage.guards(method, path, "") for method in methods for path in paths}
        if answers == {True} or not all(mark.is_optional for mark in route.marks):
            yield route, "yes"
        elif True in answers:
            yield route, "partly"
        else:
            yield route, "if signed" if route.marks else "no"


def allowed(marks: Sequence[Mark]) -> tuple[frozenset[str] | None, frozenset[str] | None]:
    """Return the schemes and the key ids that all the marks allow. None stands for any."""
    schemes = [mark.schemes for mark in marks if mark.schemes is not None]
    key_ids = [mark.key_ids for mark in marks if mark.key_ids is not None]
    return (
        frozenset.intersection(*schemes) if schemes else None,
        frozenset.intersection(*key_ids) if key_ids else None,
    )


def table(routes: Sequence[AppRoute], settings: Settings) -> str:
    """Return the text of the `routes` commands. Methods that are treated alike share a line."""
    methods: dict[tuple[str, str, str], list[str]] = {}
    for route, guarded in guarding(routes, settings):
        row = route.path, guarded, "anyone" if guarded == "no" else _for_whom(route.marks)
        methods.setdefault(row, []).append(route.method)
    rows = [("Route", "Methods", "Guarded", "For")]
    rows += [
        (path, ",".join(sorted(set(names))), guarded, whom)
        for (path, guarded, whom), names in sorted(methods.items())
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if settings.mode == "report":
        lines.append("SIGGUARD_MODE is report, so none of this is enforced.")
    return "\n".join(lines)


def mismatches(routes: Sequence[AppRoute], settings: Settings, root: str = "") -> list[str]:
    """Return a sentence for each setting or mark that cannot do what its writer meant."""
    found = []
    for name, entries, fronts in (
        ("PROTECT", settings.protect, {"", root.rstrip("/"), settings.path_prefix}),
        ("EXEMPT", settings.exempt, {""}),
    ):
        for text in _entries(entries):
            entry, is_loose = parse_route(text), name == "PROTECT"
            if not any(_names(entry, r, front, is_loose) for r in routes for front in fronts):
                found.append(f'SIGGUARD_{name}: "{printable(text)}" matches no route of the app.')
    if set(settings.protect) == {MARKED} and not any(route.marks for route in routes):
        found.append(f"SIGGUARD_PROTECT is {MARKED}, but no view is marked, so nothing is guarded.")
    named = {name for route in routes for mark in route.marks for name in mark.schemes or ()}
    for name in sorted(named.difference(loaded(settings).schemes)):
        found.append(f'A mark names the scheme "{printable(name)}", which is not enabled.')
    return found


def log_mismatches(routes: Sequence[AppRoute], settings: Settings, root: str = "") -> None:
    for text in mismatches(routes, settings, root):
        logger.warning("%s", text)


def _entries(patterns: Iterable[str]) -> list[str]:
    return [each for each in patterns if each != MARKED]


def _for_whom(marks: Sequence[Mark]) -> str:
    schemes, key_ids = allowed(marks)
    if frozenset() in (schemes, key_ids):
        return "nobody"
    who = ", ".join(sorted(key_ids)) if key_ids else "any key"
    return f"{who} under {' or '.join(sorted(schemes))}" if schemes else who


def _names(entry: Route, route: AppRoute, front: str, is_loose: bool) -> bool:
    # CORS middleware answers OPTIONS on every path.
    method = {"OPTIONS": None, "HEAD": "GET"}.get(entry.method or "", entry.method)
    if method and route.method not in (method, entry.method, ANY_METHOD):
        return False
    path = front + route.path
    spellings = {path.rstrip("/"), path.rstrip("/") + "/"} if is_loose else {path}
    return any(_shared_path(entry.path, each) is not None for each in spellings)


def _shared_path(entry: str, route: str) -> str | None:
    """Return a path that both an entry and a route stand for, if there is one."""
    entry = unquote(re.sub(r"/\*$", "/{rest:path}", entry))
    ours, theirs, shared = entry.split("/"), route.split("/"), list[str]()
    while ours and theirs:
        if _REST.search(ours[0]) or _REST.search(theirs[0]):
            rest = theirs if _REST.search(ours[0]) else ours
            return _sample("/".join(shared + rest))
        one, other = ours.pop(0), theirs.pop(0)
        if one != other and not (_fits(one, other) or _fits(other, one)):
            return None
        shared.append(other if _PLACEHOLDER.search(one) else one)
    is_whole = not theirs and ours in ([], ["{rest:path}"])
    return _sample("/".join(shared)) if is_whole else None


def _fits(segment: str, pattern: str) -> bool:
    """Whether the pattern's placeholders could stand for this segment."""
    number = re.fullmatch(r"<int:\w+>|\{\w+:int\}", pattern)
    if number and not _PLACEHOLDER.search(segment):
        return segment.isdigit()
    return bool(re.fullmatch(".+".join(map(re.escape, _PLACEHOLDER.split(pattern))), segment))


def _sample(path: str) -> str:
    def value(placeholder: re.Match[str]) -> str:
        kind = re.search(r"(?<=<)\w+(?=[:(])|(?<=:)\w+(?=\})", placeholder[0])
        return _SAMPLES.get(kind[0] if kind else "", "x9081726354")

    return "/".join(_PLACEHOLDER.sub(value, segment) for segment in path.split("/"))
