"""Marking Django's views, finding their marks, and listing a URLconf's routes with them."""

import gc
import inspect
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from functools import cache, lru_cache, partial
from itertools import chain
from types import FunctionType
from typing import Any

from asgiref.sync import iscoroutinefunction
from django.conf import settings
from django.core.exceptions import PermissionDenied
from django.db import DEFAULT_DB_ALIAS
from django.urls import LocalePrefixPattern, Resolver404, get_resolver, get_urlconf
from django.urls.resolvers import RoutePattern
from django.utils import translation
from django.utils.regex_helper import normalize

from sigguard.adapters.guard import STATE_KEY, entry_of
from sigguard.adapters.wrapped_apps import closed_over
from sigguard.caller import find_caller
from sigguard.errors import ConfigError
from sigguard.integrations import marking
from sigguard.integrations.django.requests import environ_of, is_api_request, is_trial
from sigguard.integrations.django.responses import to_django
from sigguard.integrations.listing import ANY_METHOD, AppRoute
from sigguard.integrations.marking import MarkCache, Marker, own_check
from sigguard.messages.http import Response
from sigguard.pipeline.marks import Mark, refusal_by

_IF_SIGNED = Mark(is_optional=True)
# REST framework ignores what these return, or takes any response for a yes.
_API_CHECKS = ("initial", "check_permissions", "has_permission", "has_object_permission")
_PERMISSION_CHOOSERS = ("get_permissions", "permission_classes")
_CHARACTER_CLASS = re.compile(r"(?:\\[dwS]|(?<!\\)\[[^]]*\])(?:[+*]|\{[\d,]+\})?")


def _alias(inbox: bool | str) -> str | None:
    """Return the alias of the inbox's database, checked, or None if there is no inbox."""
    if inbox is False:
        return None
    alias = DEFAULT_DB_ALIAS if inbox is True else inbox
    if not (isinstance(alias, str) and alias in settings.DATABASES):
        raise ConfigError("inbox: give True, or the alias of one of DATABASES.")
    if not any(name.startswith("sigguard.inbox.django") for name in settings.INSTALLED_APPS):
        raise ConfigError('inbox: add "sigguard.inbox.django" to INSTALLED_APPS, and migrate.')
    return alias


def _marked(view: Any, mark: Mark) -> Any:
    """Return the view with the mark on it."""
    for operation in _routed_by_ninja(view):
        if mark not in marking.marks_in([operation.view_func]):
            operation.view_func = _marker.marked(operation.view_func, mark)
    result = _marker.marked(view, mark)
    if inspect.isfunction(view) and str in map(type, view.__annotations__.values()):
        # Ninja would look such annotations' names up in the wrapper's module.
        with suppress(Exception):
            result.__signature__ = inspect.signature(view, eval_str=True)
    return result


def _routed_by_ninja(view: object) -> list[Any]:
    """Return Django Ninja's operations that run a function inside this view, and so not its mark.

    Ninja leaves only the last operation on the function, and keeps no list that the function leads
    to. So the others are looked for among all objects, which happens only for a mark above a route.
    """
    inside = marking.contents(view) if "ninja" in sys.modules else []
    routed = {id(each) for each in inside if "_ninja_operation" in marking.attributes_of(each)}
    if not routed:
        return []
    cls = sys.modules["ninja.operation"].Operation
    operations = (each for each in gc.get_objects() if issubclass(type(each), cls))
    return [
        operation
        for operation in operations
        if not routed.isdisjoint(map(id, marking.layers(getattr(operation, "view_func", None))))
    ]


def _ninja_operations(view: object) -> dict[str, Any]:
    """Return the operations behind a view that Django Ninja has made, by their methods."""
    for layer in marking.layers(view):
        for owner in (getattr(layer, "__self__", layer), *closed_over(layer)):
            if type(owner).__module__ == "ninja.operation" and hasattr(owner, "operations"):
                # The first for a method serves it.
                return {name: each for each in reversed(owner.operations) for name in each.methods}
    return {}


def _check(mark: Mark, function: Any, arguments: tuple[Any, ...]) -> Any:
    """Run a mark. Return None to let the function run. Else raise or return its refusal."""
    request = _request_for(function, arguments)
    if is_trial(request):
        if refusal_by(mark, find_caller(request)):
            raise _also_denying(_api_exception())()
        return None
    refusal = refusal_for(mark, request)
    if refusal is None:
        return None
    if STATE_KEY not in environ_of(request) and _may_return(mark, function, request):
        return to_django(refusal)
    raise exception_for(request, refusal)


async def _enter(function: Any, arguments: tuple[Any, ...]) -> Any:
    """Insert the event's row, in the transaction that the middleware has begun."""
    environ = environ_of(_request_for(function, arguments))
    entry = entry_of(environ)
    if entry is None:
        return None
    if entry.transaction is None:
        raise ConfigError("A mark with an inbox has run before its view. Put it on the view.")
    answer = await marking.enter_inbox(entry, environ)
    return to_django(answer) if answer else entry


_marker = Marker(_alias, _marked, _check, _enter, iscoroutinefunction)
signature_required = _marker.signature_required


def runs_in_inbox(view: object, method: str) -> bool:
    """Whether a mark with an inbox lies around the view's own code, and around no error handler."""
    operation = _ninja_operations(view).get(method)
    marks = marking.marks_in([operation.view_func]) if operation else marking.marks_on(view, method)
    is_on_permission = any(mark.inbox for mark in _marks_of_checks(view))
    return any(mark.inbox for mark in marks) and not is_on_permission


def _request_for(function: Any, arguments: tuple[Any, ...]) -> Any:
    """Find the request among a function's arguments, or on its view or serializer."""
    for each in arguments:
        if hasattr(each, "META"):
            return each
    bound_to = [each.__self__ for each in marking.layers(function) if inspect.ismethod(each)]
    for owner in (*bound_to, *arguments[:1]):
        context = getattr(owner, "context", None)
        in_context = context.get("request") if isinstance(context, dict) else None
        if hasattr(request := getattr(owner, "request", in_context), "META"):
            return request
    raise ConfigError("signature_required is on a function that does not take the request.")


def _may_return(mark: Mark, function: Any, request: Any) -> bool:
    """Whether the function's result is the response, or goes to a unit test that has called it."""
    if getattr(function, "__name__", "") in _API_CHECKS:
        return False
    match = getattr(request, "resolver_match", None)
    if match is None:
        return get_urlconf() is None  # Django sets this while it handles a request.
    return mark in marking.marks_on(match.func, request.method)


def refusal_for(mark: Mark, request: Any) -> Response | None:
    """Run a mark. Return its refusal, or None if the code behind it may run."""
    return own_check(mark, environ_of(request), request.method, request.path_info)


def exception_for(request: Any, refusal: Response) -> Exception:
    """Return an exception that stops the view. The middleware then sends the refusal itself."""
    status, reason = max(refusal.status, 400), refusal.header("sigguard-reason")
    # Each framework reports to an error handler all but the exceptions that it expects.
    error: Any
    if is_api_request(request):
        error = _api_exception()(reason)
    elif ninja := sys.modules.get("ninja.errors"):
        error = _also_denying(ninja.HttpError)(status, reason)
    else:
        error = PermissionDenied(reason)
    error.status_code = status
    return error  # type: ignore[no-any-return]


def _api_exception() -> Any:
    return sys.modules["rest_framework.exceptions"].APIException


@cache
def _also_denying(cls: type) -> type:
    """Return a subclass of a framework's exception that Django takes for a 403 too."""
    return type(cls.__name__, (cls, PermissionDenied), {})


def _look_up(view: object, method: str) -> Iterator[Mark]:
    """Yield the marks of a view, of its Ninja operation, and of its REST framework classes."""
    yield from marking.marks_on(view, method)
    yield from _marks_above(view)
    if operation := _ninja_operations(view).get(method):
        yield from marking.marks_in([operation.run, operation.view_func])
    yield from marks_among(api_setting(view, "authentication_classes"))
    yield from _marks_of_checks(view)


def _marks_of_checks(view: object) -> Iterator[Mark]:
    """Yield the marks on what REST framework runs before the view's method."""
    cls, _ = marking.class_of(view)
    if hasattr(cls, "check_permissions"):
        yield from marking.marks_of_methods(cls, "initial", "check_permissions")
        yield from _marks_of_permissions(view, cls)


marks_of = MarkCache(_look_up)


def _marks_above(view: object) -> Iterator[Mark]:
    """Yield the marks above a decorator that has routed the bare function.

    Such a mark is never called, but the function's name in its module stands for the marked one.
    """
    for layer in marking.layers(view):
        named = layer.__globals__.get(layer.__name__) if type(layer) is FunctionType else None
        if type(named) is FunctionType and any(each is layer for each in marking.contents(named)):
            yield from marking.marks_in([named])


def _marks_of_permissions(view: object, cls: Any) -> Iterator[Mark]:
    """Yield the marks of a REST framework view's permissions.

    One that may not run gives an optional mark: a signed request is verified, in case it does.
    """
    listed = [_marks_of_permission(each) for each in api_setting(view, "permission_classes")]
    bases = [base for base in cls.__mro__ if base.__module__ != "rest_framework.views"]
    choosers = [vars(base).get(name) for base in bases for name in _PERMISSION_CHOOSERS]
    choosers = [each.fget if type(each) is property else each for each in choosers]
    functions = [f for each in choosers for f in marking.layers(each) if type(f) is FunctionType]
    if not functions:
        yield from chain(*listed)
        return
    named = [_marks_of_permission(each) for f in functions for each in marking.named_in(f, cls)]
    if any(listed + named):
        yield _IF_SIGNED


def _marks_of_permission(permission: Any) -> list[Mark]:
    """It may be any object, so only its type is asked. `isinstance` would wake a lazy one."""
    cls = type(permission)
    if cls is partial:
        return _marks_of_permission(permission.func)
    # `A & B`, `A | B` and `~A` are objects that hold their operands.
    if cls.__name__ in ("OperandHolder", "SingleOperandHolder"):
        operands = permission.op1_class, getattr(permission, "op2_class", None)
        marks = [mark for each in operands for mark in _marks_of_permission(each)]
        is_and = permission.operator_class.__name__ == "AND"
        return marks if is_and or not marks else [_IF_SIGNED]
    cls = permission if issubclass(cls, type) else cls
    per_object = marking.marks_of_methods(cls, "has_object_permission")
    return marking.marks_of_methods(cls, "has_permission") + [_IF_SIGNED] * bool(per_object)


def lets_anyone_in(view: object) -> bool:
    """Whether a REST framework view has `AllowAny` only because nobody has chosen otherwise."""
    cls, made = marking.class_of(view)
    if not hasattr(cls, "get_permissions"):
        return False
    base = sys.modules["rest_framework.views"].APIView
    given = getattr(made, "initkwargs", {}).get("permission_classes", cls.permission_classes)
    return (
        given is base.permission_classes
        and cls.get_permissions is base.get_permissions
        and "DEFAULT_PERMISSION_CLASSES" not in getattr(settings, "REST_FRAMEWORK", {})
    )


def api_setting(view: object, name: str) -> list[Any]:
    """Return a REST framework view's classes of one kind. An action's own are in `initkwargs`."""
    cls, made = marking.class_of(view)
    classes = getattr(made, "initkwargs", {}).get(name, getattr(cls, name, None))
    return list(classes) if isinstance(classes, list | tuple) else []


def marks_among(authenticators: list[Any]) -> list[Mark]:
    """Return the mark of a view with these authentication classes, or instances of them.

    Any one of them may let a caller in. So where several are ours, the mark allows every key, and
    each of them decides for itself later.
    """
    ours = [each for each in authenticators if hasattr(each, "sigguard_mark")]
    if not ours:
        return []
    mark: Mark = ours[0].sigguard_mark() if len(ours) == 1 else Mark()
    return [Mark(mark.schemes, mark.key_ids, is_optional=len(ours) < len(authenticators))]


# The URLconf


def app_routes(resolver: Any = None, front: str = "/", start: str = "/") -> list[AppRoute]:
    """Return each route of the URLconf with its marks, for listing.

    `front` is the path of an included URLconf, and `start` what Django really matches there.
    """
    if resolver is None and not hasattr(settings, "ROOT_URLCONF"):
        return []
    routes = []
    for each in (resolver or get_resolver()).url_patterns:
        is_include = hasattr(each, "url_patterns")
        expression = start + _as_expression(each.pattern)
        for route in _as_routes(each.pattern, is_include):
            if is_include:
                routes += app_routes(each, front + route, expression)
                continue
            view = each.callback
            for method in _methods_of(view):
                marks = marks_of(view, method)
                routes.append(AppRoute(method, front + route, marks, expression, view))
    return routes


def _as_expression(pattern: Any) -> str:
    if isinstance(pattern, LocalePrefixPattern):
        codes = "|".join(re.escape(code) for code, _ in settings.LANGUAGES)
        return f"(?:(?:{codes})/)" + ("" if pattern.prefix_default_language else "?")
    unnamed = re.sub(r"\(\?P<\w+>", "(?:", pattern.regex.pattern)
    return "(?:" + re.sub(r"(?<![\[\\])\^", "", unnamed) + ")"


def early_match(request: Any) -> Any:
    """Resolve the request's path as things stand, or return None.

    Middleware further in may still change the URLconf or the language.
    """
    return _resolved(get_resolver(getattr(request, "urlconf", None)), request.path_info)


def _resolved(resolver: Any, path: str) -> Any:
    language = translation.get_language_from_path(path)
    try:
        with translation.override(language) if language else nullcontext():
            return resolver.resolve(path)
    except Resolver404:
        return None


def early_marks(request: Any) -> Sequence[Mark]:
    """Return the marks of the view that the path resolves to, as things stand."""
    resolver = get_resolver(getattr(request, "urlconf", None))
    if not _marked_paths(resolver).fullmatch(request.path_info):
        return ()
    view = _view_at(resolver, translation.get_language(), request.path_info)
    return marks_of(view, request.method) if view else ()


@lru_cache(maxsize=1024)
def _view_at(resolver: Any, language: str | None, path: str) -> Any:
    """Return the path's view, or None. If that has changed since, `process_view` decides again."""
    match = _resolved(resolver, path)
    return match.func if match else None


@lru_cache(maxsize=256)
def _marked_paths(resolver: Any) -> re.Pattern[str]:
    """Return one expression that matches every path that may lead to a marked view.

    A path that does not match this is spared the cost of being resolved.
    """
    expressions = set()
    for route in app_routes(resolver):
        if route.marks:
            front, has_rest, _ = route.path.rstrip("/").partition("<path:")
            segments = ("[^/]*" if "<" in each else re.escape(each) for each in front.split("/"))
            expressions.add("/".join(segments) + (".*" if has_rest else "/?"))
    return re.compile("|".join(expressions) or "(?!)", re.DOTALL)


def _methods_of(view: Any) -> list[str]:
    """The HEAD and OPTIONS that Django adds are left out, as they would hide what matters."""
    if operations := _ninja_operations(view):
        return list(operations)
    cls, made = marking.class_of(view)
    names = getattr(made, "actions", None) or [
        name for name in getattr(cls, "http_method_names", ()) if hasattr(cls, name)
    ]
    return [name.upper() for name in names if name not in ("head", "options")] or [ANY_METHOD]


def _as_routes(pattern: Any, is_include: bool) -> list[str]:
    """Write any pattern as `path()` would, as nearly as that can be done."""
    if isinstance(pattern, LocalePrefixPattern):
        return ["<language>/"] if pattern.prefix_default_language else ["<language>/", ""]
    text = str(pattern)
    return [text if isinstance(pattern, RoutePattern) else _from_expression(text, is_include)]


def _from_expression(text: str, is_include: bool) -> str:
    try:
        # Outside a group, `normalize` would take one character for a whole class of them.
        template, names = normalize(_CHARACTER_CLASS.sub("(?P<any>x)", text))[0]
    except NotImplementedError:
        template, names = "", []
    # `normalize` stops at the first "$", so it does not see an alternative after that.
    if "$|" in text or (not template and text.strip("^$")):
        return "<path:rest>"
    kind = "path:" if re.search(r"(?<!\\)\.[*+]", text) else ""
    route: str = re.sub(r"%\((\w+)\)s", rf"<{kind}\1>", template)
    is_open = (kind and not names) or not (is_include or kind or text.endswith(("$", r"\Z")))
    return f"{route}<path:rest>" if is_open else route
