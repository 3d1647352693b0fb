"""Making a mark, putting it on a view, finding it there, and the view's own check.

A mark works twice. The integration looks it up before the framework reads the body, and has the
request verified. Then the view checks its own caller, so a lookup that misses can only refuse.
"""

import inspect
import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial, wraps
from types import FunctionType
from typing import Any

from sigguard.adapters.visit import VISIT_KEY, Holder, Visit
from sigguard.caller import Caller
from sigguard.errors import ConfigError, Refused, printable
from sigguard.messages.http import Request, Response
from sigguard.pipeline.marks import Mark, check_marks
from sigguard.pipeline.refusals import refusal_response
from sigguard.pipeline.results import Trace

logger = logging.getLogger("sigguard")

Names = str | Iterable[str] | None
View = Callable[..., Any]

# Where Django and Flask choose the method of a class-based view.
_DISPATCHERS = ("dispatch", "dispatch_request")
_MOST_LAYERS = 50


def make_mark(schemes: Names, key_ids: Names) -> Mark:
    return Mark(_names("schemes", schemes), _names("key_ids", key_ids))


def _names(argument: str, given: Names) -> frozenset[str] | None:
    """A bare string is one name, and not a list of its letters."""
    if given is None:
        return None
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) for name in names):
        raise ConfigError(f'{argument}: this must be a list of text, such as ["a", "b"].')
    return frozenset(names)


def own_check(
    mark: Mark, holder: Holder, caller: Caller | None, method: str, route: str
) -> Response | None:
    """Return the refusal for a marked view that is about to run, or None if it may."""
    head = Request(method, route, "", {}, route=route)
    visit: Visit | None = holder.get(VISIT_KEY)
    if visit is None:
        return _without_a_guard(mark, caller, head)
    if mark in visit.marks and visit.started.settings.mode == "report":
        return None  # it has been reported once already
    answer = visit.started.gate.admit(mark, caller, head)
    return answer.response if answer else None


def _without_a_guard(mark: Mark, caller: Caller | None, head: Request) -> Response | None:
    """With no guard in front, only a test can have put a caller there."""
    try:
        if caller is not None:
            check_marks([mark], caller.scheme, caller.key_id)
        elif not mark.is_optional:
            logger.error(
                "Refused %s: its view is marked, but sigguard is not in front of it. Add "
                "SigGuard(app), or under Django the SigGuardMiddleware line.",
                printable(f"{head.method} {head.route}", 200),
            )
            raise Refused("unavailable", "The server cannot check requests just now.")
    except Refused as refusal:
        return refusal_response(Trace(head, 0), refusal, debug=False)
    return None


def marked(view: Any, mark: Mark, refusal: View, is_async: Callable[[Any], bool]) -> Any:
    """Return the function, method or class, made to check its caller before it runs.

    `refusal` gets the mark and the view's positional arguments, and returns a response or None.
    """
    if isinstance(view, type):
        return _marked_class(view, mark, partial(marked, refusal=refusal, is_async=is_async))
    if not callable(view):
        raise ConfigError(
            'signature_required takes keywords only, as in signature_required(key_ids=["acme"]).'
        )

    def check(*args: Any, **kwargs: Any) -> Any:
        refused = refusal(mark, *args)
        return view(*args, **kwargs) if refused is None else refused

    async def check_async(*args: Any, **kwargs: Any) -> Any:
        refused = refusal(mark, *args)
        return await view(*args, **kwargs) if refused is None else refused

    return _labelled(wraps(view)(check_async if is_async(view) else check), mark)


def _marked_class(cls: Any, mark: Mark, mark_function: View) -> Any:
    """A subclass can replace the dispatcher or `as_view`, so both are made to check."""
    own_as_view = vars(cls).get("as_view")
    dispatchers = [name for name in _DISPATCHERS if hasattr(cls, name)]
    if not (dispatchers and hasattr(cls, "as_view")):
        raise ConfigError(f"signature_required cannot guard {cls.__name__}: it is no view class.")

    def as_view(subclass: Any, *args: Any, **kwargs: Any) -> Any:
        make = own_as_view.__get__(None, subclass) if own_as_view else super(cls, subclass).as_view
        return mark_function(make(*args, **kwargs), mark)

    cls.as_view = classmethod(as_view)
    for name in dispatchers:
        setattr(cls, name, mark_function(getattr(cls, name), mark))
    return cls


def _labelled(function: Any, mark: Mark) -> Any:
    """Decorators copy attributes outward. With a name for each mark, none replaces another."""
    setattr(function, f"_sigguard_mark_{id(mark)}", mark)
    return function


def is_own_wrapper(function: object) -> bool:
    return getattr(function, "__globals__", None) is globals()


def layers(view: object) -> Iterator[Any]:
    """Yield a view, and then each function that it wraps, from the outside in."""
    for _ in range(_MOST_LAYERS):
        if view is None:
            return
        yield view
        view = _wrapped_by(view)


def _wrapped_by(view: object) -> object:
    if inspect.ismethod(view):
        return view.__func__
    if isinstance(view, partial):
        return view.func
    if hasattr(view, "__wrapped__"):
        return view.__wrapped__
    # A decorator written without `wraps` takes any arguments, and closes over one function.
    if inspect.isfunction(view) and view.__code__.co_flags & inspect.CO_VARKEYWORDS:
        functions = []
        for cell in view.__closure__ or ():
            with suppress(ValueError):  # the cell is empty
                # `inspect.isfunction` would wake a lazy object, such as Flask's `request`.
                if type(cell.cell_contents) is FunctionType and cell.cell_contents is not view:
                    functions.append(cell.cell_contents)
        return functions[0] if len(functions) == 1 else None
    return None


def class_of(view: object) -> tuple[Any, Any]:
    """Return a class-based view's class, and the function that its `as_view` made, or Nones."""
    for layer in layers(view):
        # REST framework's view sets say `cls`.
        cls = getattr(layer, "view_class", None) or getattr(layer, "cls", None)
        if isinstance(cls, type):
            return cls, layer
    return None, None


def marks_on(view: object, method: str) -> list[Mark]:
    """Return the marks of the view, and of all that a request with this method runs in its class.

    A method that is overridden still counts, since the subclass is likely to call it.
    """
    functions = [view]
    cls, made = class_of(view)
    if cls is not None:
        actions, name = getattr(made, "actions", None) or {}, method.lower()
        if name == "head" and name not in actions and not hasattr(cls, name):
            name = "get"
        names = (*_DISPATCHERS, actions.get(name, name))
        functions += [vars(base).get(each) for base in cls.__mro__ for each in names]
    values = (
        value
        for function in functions
        for layer in layers(function)
        for value in getattr(layer, "__dict__", {}).values()
    )
    return list(dict.fromkeys(value for value in values if type(value) is Mark))
