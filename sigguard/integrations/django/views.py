"""Marking Django's views, and finding their marks."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, TypeVar, overload

from asgiref.sync import iscoroutinefunction

from sigguard.caller import find_caller
from sigguard.errors import ConfigError
from sigguard.integrations import marking
from sigguard.integrations.django.requests import holder_of
from sigguard.integrations.django.responses import to_django
from sigguard.integrations.marking import Names, make_mark, own_check
from sigguard.messages.http import Response
from sigguard.pipeline.marks import Mark

V = TypeVar("V", bound=Callable[..., Any])


@overload
def signature_required(view: V, /) -> V: ...
@overload
def signature_required(*, schemes: Names = None, key_ids: Names = None) -> Callable[[V], V]: ...
def signature_required(view: Any = None, /, *, schemes: Names = None, key_ids: Names = None) -> Any:
    """Mark a view function, a view class or one of its methods as needing a verified caller.

    `schemes` and `key_ids` narrow down who may call.
    """
    mark = make_mark(schemes, key_ids)
    decorate = partial(marking.marked, mark=mark, refusal=_refusal, is_async=iscoroutinefunction)
    return decorate if view is None else decorate(view)


def _refusal(mark: Mark, *arguments: object) -> Any:
    """A method gets `self` before the request."""
    request = next((each for each in arguments[:2] if hasattr(each, "META")), None)
    if request is None:
        raise ConfigError("signature_required is on a function that does not take the request.")
    refusal = refusal_for(mark, request)
    return None if refusal is None else to_django(refusal)


def refusal_for(mark: Mark, request: Any) -> Response | None:
    caller = find_caller(request)
    return own_check(mark, holder_of(request), caller, request.method, request.path_info)


@lru_cache(maxsize=4096)
def marks_of(view: object, method: str) -> tuple[Mark, ...]:
    classes = api_setting(view, "authentication_classes")
    return (*marking.marks_on(view, method), *marks_among(classes))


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
