"""An app's routes, compared with the settings: which are guarded, and which entries match none.

No request is judged here. A mismatch that could leave a view open is a mistake, and stops start-up.
One that can only cause refusals is a warning.
"""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from difflib import SequenceMatcher
from functools import cache
from typing import Any
from urllib.parse import unquote

from sigguard._util import aligned
from sigguard.adapters.guard import Guard
from sigguard.adapters.wrapped_apps import WrappedApp
from sigguard.config.settings import Settings, loaded
from sigguard.errors import ConfigError, printable
from sigguard.integrations.marking import marks_made
from sigguard.pipeline.inbox import misfit
from sigguard.pipeline.marks import Mark
from sigguard.routes.matching import MARKED, Coverage, Routes
from sigguard.routes.syntax import Route, parse_route

logger = logging.getLogger("sigguard")

ANY_METHOD = "*"
_USUAL_METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE")
_PLACEHOLDER = re.compile(r"\{[^{}]*\}|<[^<>]*>|^:.+|^\*$")
_REST = re.compile(r":path\}|<path:")
# How alike two paths must be, from 0 to 1, for one to be a typo of the other.
_NEAR = 0.8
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
    expression: str = ""  # what the router really matches, where the path only comes close
    view: object = None
    is_slash_optional: bool = False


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
        if _has_inbox(route):
            row = route.path, "yes, inbox", row[2]
        methods.setdefault(row, []).append(route.method)
    rows = [("Route", "Methods", "Guarded", "For")]
    rows += [
        (path, ",".join(sorted(set(names))), guarded, whom)
        for (path, guarded, whom), names in sorted(methods.items())
    ]
    lines = aligned(rows)
    if settings.mode == "report":
        lines.append("SIGGUARD_MODE is report, so none of this is enforced, except for inboxes.")
    return "\n".join(lines)


def names(patterns: Iterable[str], route: AppRoute) -> bool:
    """Whether any entry of a list, such as `SIGGUARD_PROTECT`, is about this route."""
    return any(_names(parse_route(each), route, "", True) for each in _entries(patterns))


def names_routes(settings: Settings) -> bool:
    """Whether the settings have any entry that `mismatches` could find fault with."""
    keys = loaded(settings).keys.keyring.keys
    return bool(settings.protect or settings.exempt or any(key.routes for key in keys))


@dataclass
class Findings:
    """What cannot do what its writer meant, as a sentence each."""

    mistakes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add_open_route(self, text: str, settings: Settings) -> None:
        """Add a mistake about routes, which `SIGGUARD_CHECK_ROUTES=0` makes a warning."""
        (self.mistakes if settings.check_routes else self.warnings).append(text)

    def stop_or_warn(self) -> None:
        """Log the warnings, and raise one `ConfigError` with all the mistakes."""
        for text in self.warnings:
            logger.warning("%s", text)
        if self.mistakes:
            raise ConfigError(*dict.fromkeys(self.mistakes))


def mismatches(routes: Sequence[AppRoute], settings: Settings, root: str = "") -> Findings:
    """Compare the settings, the keys and the marks with the app. `root` is its mount point."""
    app, found = _App(routes), Findings()
    fronts = frozenset({"", root.rstrip("/"), settings.path_prefix})
    for text in dict.fromkeys(_entries(settings.protect)):
        problem = app.problem(text, fronts, True)
        if not problem:
            continue
        entry, sentence = parse_route(text), f'SIGGUARD_PROTECT: "{printable(text)}" {problem}'
        meant = app.nearest(entry)
        # It may be meant for a catch-all that takes its paths, unless another route is like them.
        if not meant and _named(entry, app.catch_alls, fronts, True):
            found.warnings.append(sentence)
            continue
        change = f'Write "{meant}" in its place' if meant else "Correct it or take it out"
        remedy = f"{change}. If the routes change with the request, set SIGGUARD_CHECK_ROUTES=0."
        found.add_open_route(f"{sentence} {remedy}", settings)
    # Beside a list of routes, the word may be for marks that cannot be found, such as helpers'.
    has_hidden_marks = _entries(settings.protect) and marks_made
    if MARKED in settings.protect and not (has_hidden_marks or any(r.marks for r in routes)):
        found.add_open_route(
            f"SIGGUARD_PROTECT has {MARKED}, but no view is marked. Put signature_required on each "
            f'view to guard, or write their routes in place of "{MARKED}".',
            settings,
        )
    for text in settings.exempt:
        for sentence in _opened_siblings(text, routes, settings):
            found.add_open_route(sentence, settings)

    grants = [("SIGGUARD_EXEMPT", text) for text in settings.exempt]
    for key in loaded(settings).keys.keyring.keys:
        owner = f"The routes of the {key.scheme} key {key.id}"
        grants += [(owner, text) for text in key.routes or () if not key.disabled]
    for owner, text in dict.fromkeys(grants):
        if problem := app.problem(text, frozenset({""}), False):
            found.warnings.append(f'{owner}: "{printable(text)}" {problem}')
    named = {name for route in routes for mark in route.marks for name in mark.schemes or ()}
    for name in sorted(named.difference(loaded(settings).schemes)):
        found.warnings.append(f'A mark names the scheme "{printable(name)}", which is not enabled.')
    found.mistakes += dict.fromkeys(_inbox_mistakes(routes, settings))
    return found


def _has_inbox(route: AppRoute) -> bool:
    return any(mark.inbox for mark in route.marks)


def _inbox_mistakes(routes: Sequence[AppRoute], settings: Settings) -> Iterator[str]:
    """Name each inbox that a scheme of its mark cannot use. For other marks, requests get 503."""
    keyring = loaded(settings).keys.keyring
    for route in routes:
        inboxes = list(dict.fromkeys(mark.inbox for mark in route.marks if mark.inbox))
        if len(inboxes) > 1:
            yield f"The marks of {route.path} have two inboxes. Keep one of them."
        schemes, key_ids = allowed(route.marks)
        for name in sorted(schemes or ()) if inboxes else ():
            for key in keyring.get(name, None):
                is_allowed = not key.disabled and (key_ids is None or key.id in key_ids)
                why = is_allowed and misfit(inboxes[0], keyring.schemes[name], key)
                if why and (key.routes is None or names(key.routes, route)):
                    yield f"The inbox of {route.path}: {why}"


def advise_on_store(guard: Guard[Any], routes: Sequence[AppRoute]) -> None:
    """Warn of a replay store that serves one host, unless the keys reach only inboxes."""
    settings = guard.settings
    needs_store = not any(map(_has_inbox, routes))
    if not needs_store:
        keys = loaded(settings).keys.keyring.keys
        is_unlimited = guard.key_store is not None or any(key.routes is None for key in keys)
        granted = {text for key in keys for text in key.routes or ()}
        needs_store = any(
            guarded != "no" and not _has_inbox(route) and (is_unlimited or names(granted, route))
            for route, guarded in guarding(routes, settings)
        )
    if needs_store:
        guard.warn_of_local_store()


class _App:
    """An app's routes, with its catch-alls set apart. Those would match any misspelt entry."""

    def __init__(self, routes: Sequence[AppRoute]) -> None:
        paths = {route.path for route in routes}
        self.catch_alls: list[AppRoute] = []
        self._others: list[AppRoute] = []
        for route in routes:
            (self.catch_alls if _is_catch_all(route, paths) else self._others).append(route)
        # Thousands of keys may name the same few routes.
        self.problem = cache(self._problem)

    def _problem(self, text: str, fronts: frozenset[str], is_loose: bool) -> str:
        """Say how an entry misses every route, or return "". `PROTECT`'s entries are loose."""
        entry = parse_route(text)
        wide = _named(entry, self.catch_alls, fronts, is_loose)
        shapes = {_shape(front + route.path) for route in wide for front in fronts}
        is_meant = _shape(entry.path) in shapes or (wide and entry.path in ("/", "/*"))
        if is_meant or _named(entry, self._others, fronts, is_loose):
            return ""
        if near := _named(entry, self._others, fronts, True):
            path = near[0].path
            return (
                f'matches no route of the app, which has "{path}". Mind case and the final slash.'
            )
        if wide:
            return f'matches no route of the app, other than the catch-all "{wide[0].path}".'
        return "matches no route of the app."

    def nearest(self, entry: Route) -> str:
        """Return the entry that was likely meant, or "" if no route is like this one."""
        stem = entry.path.removesuffix("/*")
        ours = _shape(stem).lower().rstrip("/")
        best = (0.0, False, "")
        for route in self._others:
            path = route.path
            if stem != entry.path:
                path = "/".join(path.split("/")[: stem.count("/") + 1])
            theirs = _shape(path).lower().rstrip("/")
            likeness = SequenceMatcher(None, ours, theirs).ratio()
            if ours and theirs and (theirs.endswith(ours) or ours.endswith(theirs)):
                likeness = max(likeness, _NEAR)  # a prefix too few, or too many
            takes_method = route.method in (entry.method, ANY_METHOD)
            method = (entry.method if takes_method else route.method) if entry.method else ""
            meant = f"{method} {path}{entry.path.removeprefix(stem)}".strip()
            best = max(best, (likeness, takes_method, meant))
        return best[2] if best[0] >= _NEAR else ""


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
    named = _named(entry, routes, [""], False)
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
        if route not in meant and all(mark.is_optional for mark in route.marks)
        for method in (_USUAL_METHODS if route.method == ANY_METHOD else [route.method])
        if exempt.allow(method, _sample(route.path))
        and without.guards(method, _sample(route.path), "")
    ]
    segments = text.removesuffix("/*").split("/")
    typed = "/".join(_PLACEHOLDER.sub("{id:int}", segment) for segment in segments)
    typed += "/*" if text.endswith("/*") else ""
    return [
        f'SIGGUARD_EXEMPT: "{printable(text)}" also opens {path}. Give the placeholder its type, '
        f'as in "{printable(typed)}", or mark that view. If it should be open, add "{path}".'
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


def _named(
    entry: Route, routes: Sequence[AppRoute], fronts: Iterable[str], is_loose: bool
) -> list[AppRoute]:
    """Return the routes that an entry names, with any of these prefixes before their paths."""
    return [r for r in routes if any(_names(entry, r, front, is_loose) for front in fronts)]


def _names(entry: Route, route: AppRoute, front: str, is_loose: bool) -> bool:
    # CORS middleware answers OPTIONS on every path.
    method = {"OPTIONS": None, "HEAD": "GET"}.get(entry.method or "", entry.method)
    if method and route.method not in (method, entry.method, ANY_METHOD):
        return False
    flags = re.IGNORECASE if is_loose else 0
    if is_loose:
        entry, front = replace(entry, path=entry.path.lower()), front.lower()
        route = replace(route, path=route.path.lower())
    is_loose = is_loose or route.is_slash_optional
    if route.expression:
        with suppress(re.error):
            expression = re.compile(re.escape(front) + route.expression, flags)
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
