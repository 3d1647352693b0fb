"""Making a mark, putting it on a view, finding it there, and the mark's own check.

A mark works twice. The integration looks it up before the framework reads the body, and has the
request verified. That look-up is a guess about other people's code. So when the mark runs, it also
checks the caller by itself, and raises if that is wrong. A look-up that misses can only refuse.

That leaves the mark that never runs, as above a route decorator, which has registered the bare
function. Each integration finds those in its own way, and has them run or stops start-up.
"""

import gc
import inspect
import logging
import sys
import weakref
from collections.abc import Callable, Coroutine, Hashable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial, wraps
from types import FunctionType, MethodType, ModuleType
from typing import Any, Generic, TypeVar, overload

from sigguard._util.concurrency import run_blocking
from sigguard.adapters.guard import STATE_KEY, ScopeOrEnviron
from sigguard.adapters.wrapped_apps import closed_over, walk
from sigguard.caller import CALLER_KEY
from sigguard.errors import ConfigError, log_word
from sigguard.messages.http import Response
from sigguard.pipeline.gate import RequestState
from sigguard.pipeline.inbox import Entry
from sigguard.pipeline.marks import EventId, InboxChoice, Mark, refusal_without_a_guard
from sigguard.pipeline.responses import problem_response

logger = logging.getLogger("sigguard")

Names = str | Iterable[str] | None
View = Callable[..., Any]
V = TypeVar("V", bound=View)
InboxArgument = TypeVar("InboxArgument")

# Where Django and Flask choose the method of a class-based view.
_DISPATCHERS = ("dispatch", "dispatch_request")
_MOST_LAYERS = 50
_MOST_CACHED = 4096
_DEEPEST_LISTS = 3
_NOT_GIVEN = object()

# The kinds of mark that this process has made: "any" or "narrow" by their keys, and "inbox".
marks_made: set[str] = set()
# During a request, the decorators that it has made and not applied.
_unapplied: ContextVar[list[weakref.ref[View]] | None] = ContextVar("sigguard.marks", default=None)


def make_mark(
    schemes: Names, key_ids: Names, database: Hashable = None, event_id: EventId | None = None
) -> Mark:
    """Return the mark for the arguments of `signature_required`. `database` is its `inbox`."""
    if event_id is not None and not (database and callable(event_id)):
        raise ConfigError("event_id: give a function of the caller and the body, beside inbox.")
    inbox = None
    if database:
        inbox = InboxChoice(database, event_id)
        marks_made.add("inbox")
    marks_made.add("any" if schemes is None and key_ids is None else "narrow")
    return Mark(_names("schemes", schemes), _names("key_ids", key_ids), inbox=inbox)


def sqlalchemy_inbox(given: object) -> Hashable:
    """Return the `inbox` argument of a Flask or FastAPI mark, checked."""
    module = sys.modules.get("sigguard.inbox.sqlalchemy")
    if given is not None and not (module and isinstance(given, module.Inbox)):
        raise ConfigError("inbox: give an Inbox, from sigguard.inbox.sqlalchemy.")
    return given


async def enter_inbox(entry: Entry, environ: ScopeOrEnviron) -> Response | None:
    """Insert the event's row. Return the answer if the view must not run, which then stands."""
    state: RequestState = environ[STATE_KEY]
    answer = await entry.enter()
    state.refusal = state.refusal or answer
    return answer


def watch_for_dropped_marks() -> None:
    """Begin a request, which `refuse_dropped_marks` ends."""
    _unapplied.set([])


def refuse_dropped_marks() -> None:
    """Raise `ConfigError` if this request has made a decorator, and thrown it away unused."""
    waiting = _unapplied.get()
    _unapplied.set(None)
    if waiting and any(reference() is None for reference in waiting):
        raise ConfigError(
            "signature_required(...) was called during this request, and its result was not used, "
            "so it checked nobody. It is a decorator: write @signature_required(...) on the view."
        )


def _names(argument: str, given: Names) -> frozenset[str] | None:
    """Return one argument as a set. A bare string is one name, and not a list of its letters."""
    if given is None:
        return None
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) for name in names):
        raise ConfigError(f'{argument}: this must be a list of text, such as ["a", "b"].')
    return frozenset(names)


def own_check(mark: Mark, environ: ScopeOrEnviron, method: str, route: str) -> Response | None:
    """Return the refusal for a mark that is running, or None if the code behind it may run."""
    state: RequestState | None = environ.get(STATE_KEY)
    if state is not None:
        return state.gate.admit(state, mark, method, route)
    refusal = refusal_without_a_guard(mark, environ.get(CALLER_KEY))
    if refusal is None:
        return None
    if refusal.reason == "unavailable":
        logger.error(
            "Refused %s: its view is marked, but sigguard is not in front of it. Add "
            "SigGuard(app), or under Django the SigGuardMiddleware line.",
            f"{log_word(method)} {log_word(route, 200)}",
        )
    return problem_response(refusal)


@dataclass(frozen=True)
class Marker(Generic[InboxArgument]):
    """Puts marks on the views of Flask or Django. Its fields are what the two do differently."""

    # Checks the `inbox` argument, and returns its database.
    database: Callable[[InboxArgument], Hashable]
    # Returns the view `marked`, and sees to any route that already has the bare one.
    put_on: Callable[[Any, Mark], Any]
    # Runs a mark. It gets the marked function and the arguments of the call. It returns None to let
    # that run. Else it raises, or returns a response to give in its place.
    check: Callable[[Mark, View, tuple[Any, ...]], Any]
    # Enters the inbox, for the same call. It returns the entry that the function runs in, or None
    # in an app with no guard. Or it returns a response to give in its place.
    enter: Callable[[View, tuple[Any, ...]], Coroutine[Any, Any, Any]]
    is_async: Callable[[Any], bool]

    @overload
    def signature_required(self, view: V, /) -> V: ...
    @overload
    def signature_required(
        self,
        /,
        *,
        schemes: Names = None,
        key_ids: Names = None,
        inbox: InboxArgument = ...,
        event_id: EventId | None = None,
    ) -> Callable[[V], V]: ...
    def signature_required(
        self,
        view: Any = None,
        /,
        *,
        schemes: Names = None,
        key_ids: Names = None,
        inbox: Any = _NOT_GIVEN,
        event_id: EventId | None = None,
    ) -> Any:
        """Mark a view, a view class, a hook, a permission or a helper as needing a verified caller.

        `schemes` and `key_ids` narrow down who may call. With `inbox`, each event takes effect once
        in that database. `event_id(caller, body)` names the events of a sender that signs no id.
        """
        database = None if inbox is _NOT_GIVEN else self.database(inbox)
        mark = make_mark(schemes, key_ids, database, event_id)
        waiting = _unapplied.get()

        def decorate(view: Any) -> Any:
            if waiting and reference in waiting:
                waiting.remove(reference)
            return self.put_on(view, mark)

        reference: weakref.ref[View] = weakref.ref(decorate)
        if waiting is not None:
            waiting.append(reference)
        return decorate if view is None else decorate(view)

    def marked(self, view: Any, mark: Mark) -> Any:
        """Return the function, method or class, made to check its caller before it runs.

        With an inbox, it runs only once its event's row has been inserted.
        """
        if isinstance(view, type):
            return _marked_class(view, partial(self.marked, mark=mark))
        if not callable(view):
            raise ConfigError(
                "signature_required takes keywords only, as in "
                'signature_required(key_ids=["acme"]).'
            )

        def checked(*args: Any, **kwargs: Any) -> Any:
            arguments = (*args, *kwargs.values())
            answer = self.check(mark, view, arguments)
            if answer is None and mark.inbox:
                answer = run_blocking(self.enter(view, arguments))
            if isinstance(answer, Entry):
                with answer:
                    return judged(view(*args, **kwargs), answer)
            return view(*args, **kwargs) if answer is None else answer

        async def checked_async(*args: Any, **kwargs: Any) -> Any:
            arguments = (*args, *kwargs.values())
            answer = self.check(mark, view, arguments)
            if answer is None and mark.inbox:
                answer = await self.enter(view, arguments)
            if isinstance(answer, Entry):
                with answer:
                    return judged(await view(*args, **kwargs), answer)
            return await view(*args, **kwargs) if answer is None else answer

        wrapper = wraps(view)(checked_async if self.is_async(view) else checked)
        # `marks_in` looks for this attribute, which decorators copy outward. With a name for each
        # mark, none replaces another.
        setattr(wrapper, f"_sigguard_mark_{id(mark)}", mark)
        return wrapper


def judged(result: object, entry: Entry) -> object:
    """Return a view's result. Its failure stands, even if middleware then makes a 200 of it."""
    statuses = [getattr(result, "status_code", None)]
    if isinstance(result, tuple):  # Flask's (body, status), or Django Ninja's (status, body)
        statuses = [*result, *(getattr(each, "status_code", None) for each in result)]
    if next((each for each in statuses if isinstance(each, int)), 200) >= 300:
        entry.fail("the view answered with a failure")
    if getattr(result, "exception", False) is True:
        entry.fail("REST framework has handled an exception of the view")
    return result


def _marked_class(cls: Any, mark_function: View) -> Any:
    """Mark a view class or a permission class, and each subclass as it is defined.

    A subclass can replace the dispatcher or `as_view`, or take them from another of its bases.
    """
    is_view = hasattr(cls, "as_view") and any(hasattr(cls, name) for name in _DISPATCHERS)
    if not (is_view or hasattr(cls, "has_permission")):
        raise ConfigError(f"signature_required cannot guard {cls.__name__}: it is no view class.")
    names = _DISPATCHERS if is_view else ("has_permission",)

    def mark_one(each: Any) -> None:
        for name in names:
            if hasattr(each, name):
                setattr(each, name, mark_function(_method_of(each, name)))
        if is_view:
            as_view = _class_method_of(each, "as_view")
            each.as_view = classmethod(lambda *args, **kw: mark_function(as_view(*args, **kw)))

    init_subclass = _class_method_of(cls, "__init_subclass__")

    def mark_subclass(subclass: type, /, **kwargs: Any) -> None:
        init_subclass(subclass, **kwargs)
        mark_one(subclass)

    mark_one(cls)
    cls.__init_subclass__ = classmethod(mark_subclass)
    return cls


def _method_of(cls: Any, name: str) -> Any:
    """Return the class's own method, or one that goes on to whichever class is next in line.

    To take an inherited one as it is would skip the bases that a subclass puts in between.
    """
    found = getattr(cls, name)
    if name in vars(cls):
        return found

    def inherited(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        return getattr(super(cls, self), name)(*args, **kwargs)

    async def inherited_async(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        return await inherited(self, *args, **kwargs)

    return wraps(found)(inherited_async if inspect.iscoroutinefunction(found) else inherited)


def _class_method_of(cls: Any, name: str) -> View:
    """Like `_method_of`, for a class method. The result takes the class first."""
    own = vars(cls).get(name)

    def call(subclass: Any, /, *args: Any, **kwargs: Any) -> Any:
        method = own.__get__(None, subclass) if own else getattr(super(cls, subclass), name)
        return method(*args, **kwargs)

    return call


def is_own_wrapper(function: object) -> bool:
    """Whether this is a wrapper that `marked` has made."""
    return getattr(function, "__globals__", None) is globals()


def layers(view: object) -> Iterator[Any]:
    """Yield a view, and then each function that it wraps, from the outside in."""
    for _ in range(_MOST_LAYERS):
        if view is None:
            return
        yield view
        view = _wrapped_by(view)


def _wrapped_by(view: object) -> object:
    """Return the function directly inside a decorator's wrapper, or None."""
    if inspect.ismethod(view):
        return view.__func__
    if isinstance(view, partial):
        return view.func
    if hasattr(view, "__wrapped__"):
        return view.__wrapped__
    # A decorator written without `wraps` takes any arguments, and closes over one function.
    if inspect.isfunction(view) and view.__code__.co_flags & inspect.CO_VARKEYWORDS:
        # `inspect.isfunction` would wake a lazy object, such as Flask's `request`.
        functions = [f for f in closed_over(view) if type(f) is FunctionType and f is not view]
        return functions[0] if len(functions) == 1 else None
    return None


def contents(view: object) -> list[Any]:
    """Return a view, and every callable that its decorators may have been given.

    This finds more than `layers`, which follows only what a wrapper is sure to call.
    """
    return walk(view, lambda holder: filter(_may_be_decorated, _held_by(holder)))


def _may_be_decorated(thing: object) -> bool:
    """Whether this is a callable other than a class or an app, which hold much besides."""
    return callable(thing) and not (issubclass(type(thing), type) or hasattr(type(thing), "route"))


def _held_by(holder: Any) -> list[object]:
    """Return what a callable holds. No attribute is asked for, since it may be a lazy object."""
    attributes = attributes_of(holder)
    if "__wrapped__" in attributes:
        return [attributes["__wrapped__"]]
    if type(holder) is FunctionType:
        held = [*closed_over(holder), *(holder.__defaults__ or ()), *attributes.values()]
        held += (holder.__kwdefaults__ or {}).values()
        # In an app factory, one view may call another that is defined beside it.
        scope = holder.__code__.co_qualname.rpartition(".")[0]
        return [each for each in held if not _is_defined_in(scope, each)]
    if type(holder) is MethodType:
        return [holder.__func__, *attributes_of(holder.__self__).values()]
    if type(holder) is partial:
        return [holder.func, *holder.args, *holder.keywords.values()]
    return [*attributes.values(), *gc.get_referents(holder)]  # the latter has its slots


def _is_defined_in(scope: str, thing: object) -> bool:
    return type(thing) is FunctionType and thing.__qualname__.rpartition(".")[0] == scope


def attributes_of(thing: object) -> dict[str, Any]:
    """Return an object's own attributes, without waking it if it is lazy."""
    try:
        return dict(object.__getattribute__(thing, "__dict__"))
    except Exception:  # It has none, or is a proxy that stands for nothing just now.
        return {}


def named_in(function: FunctionType, owner: object) -> Iterator[object]:
    """Yield what a function's code refers to, and what lies in such lists and dictionaries.

    `owner` is the class or the object of which it is a method.
    """
    names = function.__code__.co_names
    found = [*map(function.__globals__.get, names), *closed_over(function)]
    owners = [owner, *(each for each in found if issubclass(type(each), ModuleType | type))]
    found += [inspect.getattr_static(each, name, None) for each in owners for name in names]
    for _ in range(_DEEPEST_LISTS):
        yield from found
        found = [item for each in found for item in items_of(each)]


def items_of(value: Any) -> Iterable[object]:
    """Return what lies in a plain list, tuple, set or dictionary."""
    if type(value) is dict:
        return value.values()
    return value if type(value) in (list, tuple, set) else ()


def class_of(view: object) -> tuple[Any, Any]:
    """Return a class-based view's class, and the function that its `as_view` made, or Nones."""
    for layer in layers(view):
        # REST framework's view sets say `cls`.
        cls = getattr(layer, "view_class", None) or getattr(layer, "cls", None)
        if isinstance(cls, type):
            return cls, layer
    return None, None


def marks_on(view: object, method: str) -> list[Mark]:
    """Return the marks of the view, and of all that this method runs in its class."""
    marks = marks_in([view]) + marks_of_methods(type(view), "__call__")
    cls, made = class_of(view)
    if cls is not None:
        actions, name = getattr(made, "actions", None) or {}, method.lower()
        if name == "head" and name not in actions and not hasattr(cls, name):
            name = "get"
        marks += marks_of_methods(cls, *_DISPATCHERS, actions.get(name, name))
    return list(dict.fromkeys(marks))


def marks_of_methods(cls: type, *names: str) -> list[Mark]:
    """Return the marks on these methods, in the class and in all of its bases.

    A method that is overridden still counts, since the subclass is likely to call it.
    """
    return marks_in(vars(base).get(name) for base in cls.__mro__ for name in names)


def marks_in(functions: Iterable[object]) -> list[Mark]:
    """Return the marks on these functions and on all that they wrap, each once."""
    values = (
        value
        for function in functions
        for layer in layers(function)
        for value in getattr(layer, "__dict__", {}).values()
    )
    return list(dict.fromkeys(value for value in values if type(value) is Mark))


class MarkCache:
    """Remembers each view's marks. It knows a view by identity, since not all can be hashed."""

    def __init__(self, look_up: Callable[[Any, str], Iterable[Mark]]) -> None:
        self._look_up = look_up
        # Each entry holds its view, so that no other object can get the same id.
        self._entries: dict[tuple[int, str], tuple[object, tuple[Mark, ...]]] = {}

    def __call__(self, view: object, method: str) -> tuple[Mark, ...]:
        entry = self._entries.get((id(view), method))
        if entry is None:
            if len(self._entries) >= _MOST_CACHED:  # A stranger chooses the method.
                self.clear()
            entry = view, tuple(dict.fromkeys(self._look_up(view, method)))
            self._entries[id(view), method] = entry
        return entry[1]

    def clear(self) -> None:
        self._entries.clear()
