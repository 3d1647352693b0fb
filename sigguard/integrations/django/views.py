"""Marking Django's views, and finding their marks."""

import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache, partial
from itertools import chain
from types import FunctionType, ModuleType
from typing import Any, TypeVar, overload

from asgiref.sync import iscoroutinefunction
from django.core.exceptions import PermissionDenied
from django.urls import get_urlconf

from sigguard.adapters.guard import STATE_KEY
from sigguard.caller import find_caller
from sigguard.errors import ConfigError
from sigguard.integrations import marking
from sigguard.integrations.django.requests import environ_of, is_api_request, is_trial
from sigguard.integrations.django.responses import to_django
from sigguard.integrations.marking import MarkCache, Names, make_mark, own_check
from sigguard.messages.http import Response
from sigguard.pipeline.marks import Mark, refusal_by

V = TypeVar("V", bound=Callable[..., Any])

_IF_SIGNED = Mark(is_optional=True)
# REST framework ignores what these return, or takes any response for a yes.
_API_CHECKS = ("initial", "check_permissions", "has_permission", "has_object_permission")
_PERMISSION_CHOOSERS = ("get_permissions", "permission_classes")
_DEEPEST_LISTS = 3


@overload
def signature_required(view: V, /) -> V: ...
@overload
def signature_required(*, schemes: Names = None, key_ids: Names = None) -> Callable[[V], V]: ...
def signature_required(view: Any = None, /, *, schemes: Names = None, key_ids: Names = None) -> Any:
    """Mark a view, a view class, a permission or a helper as needing a verified caller.

    `schemes` and `key_ids` narrow down who may call.
    """
    decorate = partial(_marked, mark=make_mark(schemes, key_ids))
    return decorate if view is None else decorate(view)


def _marked(view: Any, mark: Mark) -> Any:
    """Return the view with the mark on it."""
    for layer in marking.layers(view):
        # Django Ninja leaves this on a function that it has routed, and would never call the mark.
        operation = getattr(layer, "__dict__", {}).get("_ninja_operation")
        if operation and mark not in marking.marks_in([operation.view_func]):
            operation.view_func = marking.marked(
                operation.view_func, mark, _check, iscoroutinefunction
            )
    result = marking.marked(view, mark, _check, iscoroutinefunction)
    if inspect.isfunction(view) and str in map(type, view.__annotations__.values()):
        # Ninja would look such annotations' names up in the wrapper's module.
        with suppress(Exception):
            result.__signature__ = inspect.signature(view, eval_str=True)
    return result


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
    """Yield the marks of a view, and of its REST framework classes."""
    yield from marking.marks_on(view, method)
    yield from marks_among(api_setting(view, "authentication_classes"))
    cls, _ = marking.class_of(view)
    if hasattr(cls, "check_permissions"):
        yield from marking.marks_of_methods(cls, "initial", "check_permissions")
        yield from _marks_of_permissions(view, cls)


marks_of = MarkCache(_look_up)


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
    named = [_marks_of_permission(each) for f in functions for each in _named_in(f, cls)]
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


def _named_in(function: FunctionType, cls: type) -> Iterator[object]:
    """Yield what a method's code refers to, and what lies in such lists and dictionaries."""
    names = function.__code__.co_names
    found = [function.__globals__.get(name) for name in names]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # the cell is empty
            found.append(cell.cell_contents)
    owners = [cls, *(each for each in found if type(each) is ModuleType)]
    found += [inspect.getattr_static(owner, name, None) for owner in owners for name in names]
    for _ in range(_DEEPEST_LISTS):
        yield from found
        found = [item for each in found for item in _items_of(each)]


def _items_of(value: Any) -> Iterable[object]:
    if type(value) is dict:
        return value.values()
    return value if type(value) in (list, tuple, set) else ()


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
