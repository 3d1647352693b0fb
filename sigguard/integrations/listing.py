"""An app's routes, compared with the settings: which are guarded, and which entries match none.

This only reports. No request is judged here.
"""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from urllib.parse import unquote

from sigguard.adapters.wrapped_apps import WrappedApp
from sigguard.config.settings import Settings, loaded
from sigguard.errors import printable
from sigguard.pipeline.marks import Mark
from sigguard.routes.matching import MARKED, Coverage, Routes
from sigguard.routes.syntax import Route, parse_route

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
    is_slash_optional: bool = False
    expression: str = ""  # what the router really matches, where the path only comes close


def guarding(routes: Sequence[AppRoute], settings: Settings) -> Iterator[tuple[AppRoute, str]]:
    """Yield each route with whether it is guarded.

    That is "yes", "no", "if signed", or "partly" where it depends on the method or a placeholder.
    """
    coverage = Coverage(settings.protect, settings.exempt, settings.path_prefix, WrappedApp(None))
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


def names_routes(settings: Settings) -> bool:
    """Whether the settings have any entry that `mismatches` could find fault with."""
    keys = loaded(settings).keys.keyring.keys
    return bool(settings.protect or settings.exempt or any(key.routes for key in keys))


def mismatches(routes: Sequence[AppRoute], settings: Settings, root: str = "") -> list[str]:
    """Return a sentence for each setting, key or mark that cannot do what its writer meant."""
    app = _App(routes)
    found = []
    fronts = {"", root.rstrip("/"), settings.path_prefix}
    for text in _entries(settings.protect):
        found += app.miss("SIGGUARD_PROTECT", text, fronts, is_loose=True)
    for text in settings.exempt:
        found += app.miss("SIGGUARD_EXEMPT", text)
        found += _opened_siblings(text, routes, settings)
    for key in loaded(settings).keys.keyring.keys:
        for text in () if key.disabled else key.routes or ():
            found += app.miss(f"The routes of the {key.scheme} key {key.id}", text)
    found = list(dict.fromkeys(found))
    if set(settings.protect) == {MARKED} and not any(route.marks for route in routes):
        found.append(f"SIGGUARD_PROTECT is {MARKED}, but no view is marked, so nothing is guarded.")
    named = {name for route in routes for mark in route.marks for name in mark.schemes or ()}
    for name in sorted(named.difference(loaded(settings).schemes)):
        found.append(f'A mark names the scheme "{printable(name)}", which is not enabled.')
    return found


def log_mismatches(routes: Sequence[AppRoute], settings: Settings, root: str = "") -> None:
    for text in mismatches(routes, settings, root):
        logger.warning("%s", text)


class _App:
    """An app's routes, with its catch-alls set apart. Those would match any misspelt entry."""

    def __init__(self, routes: Sequence[AppRoute]) -> None:
        paths = {route.path for route in routes}
        self._catch_alls: list[AppRoute] = []
        self._others: list[AppRoute] = []
        for route in routes:
            (self._catch_alls if _is_catch_all(route, paths) else self._others).append(route)
        # Thousands of keys may name the same few routes.
        self._problem = cache(self._problem_with)

    def miss(
        self, owner: str, text: str, fronts: Iterable[str] = ("",), *, is_loose: bool = False
    ) -> list[str]:
        """Return a sentence if the entry names no route, and else none."""
        problem = self._problem(text, frozenset(fronts), is_loose)
        return [f'{owner}: "{printable(text)}" {problem}'] if problem else []

    def _problem_with(self, text: str, fronts: frozenset[str], is_loose: bool) -> str:
        entry = parse_route(text)

        def named(routes: Sequence[AppRoute], is_loose: bool) -> list[AppRoute]:
            return [r for r in routes if any(_names(entry, r, f, is_loose) for f in fronts)]

        wide = named(self._catch_alls, is_loose)
        shapes = {_shape(front + route.path) for route in wide for front in fronts}
        is_meant = _shape(entry.path) in shapes or (wide and entry.path in ("/", "/*"))
        if is_meant or named(self._others, is_loose):
            return ""
        if near := named(self._others, True):
            return f'matches no route of the app, which has "{near[0].path}". Mind the final slash.'
        if wide:
            return f'matches no route of the app, other than the catch-all "{wide[0].path}".'
        return "matches no route of the app."


def _is_catch_all(route: AppRoute, paths: Iterable[str]) -> bool:
    """Whether a route has only placeholders, or takes all the rest beside other routes."""
    path = route.path
    # An expression that no path can describe, such as one with alternatives, is listed as one.
    with suppress(re.error):
        samples = _spellings(_sample(path), is_loose=True)
        if not any(re.match(route.expression, each) for each in samples):
            return False
    segments = path.strip("/").split("/")
    if all(_PLACEHOLDER.fullmatch(segment) for segment in segments):
        return True
    if not _REST.search(segments[-1]):
        return False
    front = "/" + "".join(f"{segment}/" for segment in segments[:-1])
    return any(other not in (path, front) and other.startswith(front) for other in paths)


def _shape(path: str) -> str:
    return "/".join(_PLACEHOLDER.sub("*", segment) for segment in path.split("/"))


def _opened_siblings(text: str, routes: Sequence[AppRoute], settings: Settings) -> list[str]:
    """Name the routes that an exempt placeholder opens, as /orders/{id} opens /orders/export."""
    entry = parse_route(text)
    named = [route for route in routes if _names(entry, route, "", False)]
    stem = _shape(entry.path.removesuffix("/*")).split("/")
    meant = [
        route
        for route in named
        if all(
            "*" in theirs or "*" not in ours
            for ours, theirs in zip(stem, _shape(route.path).split("/"), strict=False)
        )
    ]
    if not meant:
        return []
    others = [each for each in settings.exempt if each != text]
    without = Coverage(settings.protect, others, settings.path_prefix)
    exempt = Routes([text])
    opened = [
        route.path
        for route in named
        if route not in meant and not route.marks
        for method in (_USUAL_METHODS if route.method == ANY_METHOD else [route.method])
        if exempt.allow(method, _sample(route.path))
        and without.guards(method, _sample(route.path), "")
    ]
    return [
        f'SIGGUARD_EXEMPT: "{printable(text)}" also opens {path}. Give the placeholder a type, '
        "as in {id:int}, or mark that view."
        for path in dict.fromkeys(opened)
    ]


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
    is_loose = is_loose or route.is_slash_optional
    if route.expression:
        with suppress(re.error):
            expression = re.compile(re.escape(front) + route.expression)
            if any(map(expression.match, _spellings(_sample(unquote(entry.path)), is_loose))):
                return True
            is_approximate = _REST.search(route.path) and not entry.path.endswith("/*")
            if is_approximate or "*" not in _shape(entry.path):
                return False
    # REST framework's routers add such a twin to each route. It would hide a missing slash.
    if route.path.endswith("<format>") and "." not in entry.path:
        return False
    paths = _spellings(front + route.path, is_loose)
    return any(_shared_path(entry.path, each) is not None for each in paths)


def _spellings(path: str, is_loose: bool) -> set[str]:
    return {path.rstrip("/"), path.rstrip("/") + "/"} if is_loose else {path}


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
    is_typed = re.fullmatch(r"<(int|float|uuid):\w+>|\{\w+:(int|float|uuid)\}", pattern)
    if is_typed and not _PLACEHOLDER.search(segment):
        return bool(re.fullmatch(parse_route(f"/{pattern}").exact, f"/{segment}"))
    return bool(re.fullmatch(".+".join(map(re.escape, _PLACEHOLDER.split(pattern))), segment))


def _sample(path: str) -> str:
    def value(placeholder: re.Match[str]) -> str:
        kind = re.search(r"(?<=<)\w+(?=[:(])|(?<=:)\w+(?=\})", placeholder[0])
        return _SAMPLES.get(kind[0] if kind else "", "x9081726354")

    return "/".join(_PLACEHOLDER.sub(value, segment) for segment in path.split("/"))
