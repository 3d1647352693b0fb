"""The dependency that marks an operation, and noticing where FastAPI does not honour it.

FastAPI takes a parameter that is not a `Depends` for a query parameter, and would run the operation
unguarded. So `signature_required` and its result are each both a dependency and a `Depends`, and
leaving out the parentheses, or the `Depends`, changes nothing.

FastAPI calls a `Depends` only if it is a parameter's default, or the last item at the top of its
`Annotated`. It takes a parameter for a query parameter if it cannot evaluate the annotation. With a
mark in any other place the operation runs, and the mark never does. So every mark that can be
reached from an operation must be among those that FastAPI has found.
"""

import asyncio
import inspect
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Iterator
from contextlib import nullcontext, suppress
from functools import partial
from types import FunctionType
from typing import TYPE_CHECKING, Any, ForwardRef, get_args, get_origin

import anyio
import fastapi
from fastapi import HTTPException, params
from pydantic import BaseModel
from pydantic.fields import FieldInfo
from starlette.requests import HTTPConnection
from starlette.types import Scope

from sigguard.adapters.asgi import route_of, send_answer
from sigguard.adapters.guard import entry_of, serving
from sigguard.adapters.wrapped_apps import walk
from sigguard.caller import CALLER_KEY, Caller
from sigguard.errors import ConfigError
from sigguard.integrations.fastapi.internals import (
    add_exception_handler,
    dependency_tree,
    plain_parameters,
)
from sigguard.integrations.marking import (
    Names,
    attributes_of,
    contents,
    enter_inbox,
    items_of,
    layers,
    make_mark,
    named_in,
    own_check,
    sqlalchemy_inbox,
)
from sigguard.messages.http import Response
from sigguard.pipeline.inbox import Entry
from sigguard.pipeline.marks import EventId, Mark

if TYPE_CHECKING:
    from sigguard.inbox.sqlalchemy import Inbox


class _Refusal(HTTPException):
    """A mark's refusal, as the exception that stops the operation.

    Under any other handler than ours, this still refuses, in FastAPI's own format.
    """

    def __init__(self, response: Response) -> None:
        reason = response.header("sigguard-reason") or ""
        super().__init__(max(response.status, 400), reason, {"SigGuard-Reason": reason})
        self.response = response


async def _answer(connection: HTTPConnection, refusal: _Refusal) -> Any:
    """Handle `_Refusal`: return an ASGI app that sends its response."""
    return partial(send_answer, response=refusal.response)


def _raise_any(refusal: Response | None, scope: Scope) -> None:
    if refusal is not None:
        add_exception_handler(scope, _Refusal, _answer)
        raise _Refusal(refusal)


class MarkDependency(params.Depends):
    """One mark. Those with the same arguments are equal, so they can key `dependency_overrides`."""

    mark: Mark
    _hash: int

    def __init__(self, mark: Mark) -> None:
        vars(self).update(mark=mark, _hash=hash(mark))  # FastAPI asks for it three times a request.
        super().__init__(self)

    async def __call__(self, *, connection: HTTPConnection) -> Caller | None:
        self.check(connection.scope)
        return connection.scope.get(CALLER_KEY)

    def check(self, scope: Scope) -> None:
        """Raise the refusal, unless the mark allows this request."""
        _raise_any(own_check(self.mark, scope, scope.get("method", "GET"), route_of(scope)), scope)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MarkDependency) and other.mark == self.mark

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return f"signature_required({self.mark})"


class InboxDependency(MarkDependency):
    """A mark with an inbox. It has two dependencies of its own, which yield.

    One lasts until the response has been sent, and holds the transaction. It depends on the app's
    session, so that it ends before that is closed. The other lasts until the operation returns.
    """

    def __init__(self, mark: Mark, inbox: "Inbox") -> None:
        if not hasattr(_ANY_KEY, "scope"):
            raise ConfigError("inbox: this needs FastAPI 0.121 or later. Upgrade FastAPI.")
        super().__init__(mark)
        of_app = params.Depends(inbox.session)

        async def hold(connection: HTTPConnection, session: Any = of_app) -> AsyncIterator[Any]:
            self.check(connection.scope)
            entry = entry_of(connection.scope)
            if entry is None:
                yield None
                return
            transaction: Any = entry.transaction or _transaction_for(entry, inbox, session)
            entry.transaction = transaction
            try:
                _raise_any(await enter_inbox(entry, connection.scope), connection.scope)
                yield entry
            except asyncio.CancelledError:
                transaction.is_abandoned = True
                raise
            finally:
                await entry.roll_back()

        held = params.Depends(hold)

        async def run(entry: Any = held) -> AsyncIterator[None]:
            with entry or nullcontext():
                yield

        running = params.Depends(run, scope="function")

        def parameters(*, connection: HTTPConnection, running: None = running) -> None: ...  # type: ignore[assignment]

        object.__setattr__(self, "__signature__", inspect.signature(parameters))

    async def __call__(self, *, connection: HTTPConnection, running: None = None) -> Caller | None:
        return connection.scope.get(CALLER_KEY)


def _transaction_for(entry: Entry, inbox: "Inbox", session: Any) -> Any:
    """Return the transaction for a `Session` or an `AsyncSession`, whose steps keep their order."""
    from sigguard.inbox.sqlalchemy import SessionInboxTransaction

    is_async = hasattr(session, "sync_session")
    turn = asyncio.Lock()

    async def in_turn(step: Callable[[], Any]) -> Any:
        async with turn:
            return await (session.run_sync(lambda _: step()) if is_async else _in_a_thread(step))

    async def call(step: Callable[[], Any]) -> Any:
        # If a step were cancelled halfway, the session could be closed in the middle of a commit.
        with anyio.CancelScope(shield=True):
            return await asyncio.shield(in_turn(step))

    blocking = session.sync_session if is_async else session
    return SessionInboxTransaction(inbox, blocking, entry.arrived_at, call, _in_a_thread)


async def _in_a_thread(function: Callable[[], Any]) -> Any:
    """A commit must not wait for a thread, since all may be waiting for its connection."""
    return await anyio.to_thread.run_sync(function, limiter=anyio.CapacityLimiter(1))


_ANY_KEY = MarkDependency(Mark())


class _SignatureRequired(params.Depends):
    """Mark an operation, or a router, as needing a verified caller.

    Write `Depends(signature_required())`, which gives the `Caller`. `schemes` and `key_ids` narrow
    down who may call. In report mode it gives None for a request that was not verified.

    With `inbox`, each event takes effect once in that database. `event_id(caller, body)` names the
    events of a sender that signs no id.
    """

    # This is what FastAPI sees of `Depends(signature_required)`.
    __signature__ = inspect.signature(lambda *, _caller=_ANY_KEY: None)

    def __call__(
        self,
        *,
        schemes: Names = None,
        key_ids: Names = None,
        inbox: "Inbox | None" = None,
        event_id: EventId | None = None,
        _caller: Any = ...,
    ) -> Any:
        if _caller is not ...:
            return _caller
        mark = make_mark(schemes, key_ids, sqlalchemy_inbox(inbox), event_id)
        dependency = InboxDependency(mark, inbox) if inbox else MarkDependency(mark)
        scope = serving.get()[0]
        if hasattr(scope.get("route"), "dependant"):
            # An operation or one of its dependencies has made it, so FastAPI will not call it.
            dependency.check(scope)
        return dependency


signature_required = _SignatureRequired(_ANY_KEY)


def lost_marks(operation: Any, honoured: Collection[Mark]) -> Iterator[str]:
    """Yield a sentence for each place in an operation where a mark may never run."""
    for dependant in dependency_tree(operation):
        function = dependant.call
        yield from lost_marks_in(function, honoured)
        for name, annotation in plain_parameters(dependant).items():
            if isinstance(annotation, ForwardRef) and _may_hide_a_mark(annotation, function, name):
                yield (
                    f"FastAPI cannot evaluate the annotation of {name} in {_name_of(function)}, "
                    "so a signature_required there would guard nothing. Define or import its names "
                    "at the top of the module, and not under TYPE_CHECKING."
                )


def lost_marks_in(function: Any, honoured: Collection[Mark]) -> Iterator[str]:
    """Yield a sentence for each place in one callable that holds a mark which is not honoured."""
    for place, value in _places(function):
        if any(mark not in honoured for mark in _marks_in(value)):
            yield (
                f"FastAPI never calls the signature_required in {place} {_name_of(function)}, so "
                "it guards nothing. Give the operation the parameter "
                "caller: Caller = Depends(signature_required(...))."
            )


def _places(function: Any) -> Iterator[tuple[str, object]]:
    """Yield each part of a callable in which someone may have put a mark, after its description."""
    if function is None or isinstance(function, params.Depends):
        return
    *_, inner = layers(function)
    cls = inner if isinstance(inner, type) else type(inner)
    module = getattr(inner, "__globals__", None) or attributes_of(inspect.getmodule(cls))
    for name, parameter in _parameters(function).items():
        yield f"the annotation of {name} in", _evaluated(parameter.annotation, module)
        yield f"the default of {name} in", parameter.default
    # A decorator that does not use `functools.wraps` hides these parameters from FastAPI.
    for hidden in contents(inner)[1:] if type(inner) is FunctionType else ():
        if type(hidden) is FunctionType:
            for name, parameter in _parameters(hidden).items():
                annotation = _evaluated(parameter.annotation, hidden.__globals__)
                yield f"the parameter {name} under the decorator", [annotation, parameter.default]
    code, owner = inner, getattr(function, "__self__", None)
    if not inspect.isroutine(inner):
        code, owner = cls.__init__ if inner is cls else cls.__call__, inner
        for holder in (inner, *cls.__mro__):
            attributes = attributes_of(holder)
            for name, annotation in attributes.pop("__annotations__", {}).items():
                yield f"the attribute {name} of", _evaluated(annotation, module)
            yield from ((f"the attribute {name} of", each) for name, each in attributes.items())
    if type(code) is FunctionType:
        named = named_in(code, owner)
        yield "the body of", [each for each in named if issubclass(type(each), params.Depends)]


def _marks_in(value: object) -> Iterator[Mark]:
    for each in walk(value, _parts_of):
        if issubclass(type(each), MarkDependency):
            yield each.mark
        elif each is signature_required:
            yield Mark()


def _parts_of(value: Any) -> Iterable[object]:
    """Return what a dependency, a type or a list is made of."""
    cls = type(value)
    if issubclass(cls, params.Depends):
        return [value.dependency, *(each for _, each in _places(value.dependency))]
    if issubclass(cls, FieldInfo):
        return [value.default]
    if issubclass(cls, type) and issubclass(value, BaseModel):
        return [[field.annotation, field.default] for field in _parameters(value).values()]
    if cls.__name__ == "TypeAliasType":
        with suppress(NameError):  # Its value is evaluated only now.
            return [value.__value__]
    if cls.__module__ in ("typing", "types"):
        return [get_origin(value), getattr(value, "__supertype__", None), *get_args(value)]
    return items_of(value)


def _evaluated(annotation: object, module: dict[str, Any]) -> list[object]:
    """Return an annotation, and the value of each part of it that is written as text."""

    def parts(each: object) -> Iterable[object]:
        if type(each) is ForwardRef:
            with suppress(Exception):
                return [eval(each.__forward_arg__, module)]  # noqa: S307 - as FastAPI does
        return get_args(each)

    with suppress(SyntaxError):
        annotation = ForwardRef(annotation) if isinstance(annotation, str) else annotation
    return walk(annotation, parts)


def _parameters(function: Any) -> dict[str, inspect.Parameter]:
    try:
        return dict(inspect.signature(function).parameters)
    except (NameError, TypeError, ValueError):
        return {}


def _may_hide_a_mark(annotation: ForwardRef, function: Any, name: str) -> bool:
    """Judge an annotation that FastAPI could not evaluate. Any unknown name may be an alias."""
    text = annotation.__forward_arg__
    if "signature_required" in text or "Depends(" in text:
        return True
    # With no default the operation cannot run. With one such as `Query()`, it is no dependency.
    parameter = _parameters(function).get(name)
    if parameter is None or parameter.default is parameter.empty:
        return False
    is_fastapis_own = hasattr(fastapi, text.removesuffix(" | None"))
    return not (isinstance(parameter.default, FieldInfo) or is_fastapis_own)


def _name_of(function: Any) -> str:
    function = function.func if isinstance(function, partial) else function
    return str(getattr(function, "__qualname__", type(function).__qualname__))
