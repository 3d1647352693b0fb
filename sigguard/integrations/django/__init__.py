"""sigguard for Django: one line in `MIDDLEWARE`, and `@signature_required()` on a view.

The middleware, which is sync and async, asks the gate on entry, before other middleware can read
the body. It asks again in `process_view`, since only then is it certain which view will run.

In `INSTALLED_APPS`, this package also adds system checks and `manage.py sigguard routes`.
"""

import asyncio
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from asgiref.sync import async_to_sync, iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.core.signals import got_request_exception

from sigguard._util.concurrency import run_blocking
from sigguard.adapters.guard import Guard, entry_of
from sigguard.adapters.ports import BlockingPorts, LoopPorts
from sigguard.errors import ConfigError, SigGuardError, describe
from sigguard.integrations.django import requests, responses
from sigguard.integrations.django.apps import check_at_start_up
from sigguard.integrations.django.conf import is_under_test, read_configuration
from sigguard.integrations.django.views import (
    app_routes,
    early_marks,
    early_match,
    marks_of,
    runs_in_inbox,
    signature_required,
)
from sigguard.integrations.listing import advise_on_store, names_routes
from sigguard.integrations.marking import judged, refuse_dropped_marks, watch_for_dropped_marks
from sigguard.messages.http import Response
from sigguard.pipeline.checkpoints import EventOutcome
from sigguard.pipeline.gate import Answer, Forward, RequestState
from sigguard.pipeline.inbox import Entry
from sigguard.pipeline.marks import Mark
from sigguard.pipeline.responses import Replaced

__all__ = ["SigGuardMiddleware", "signature_required"]


@dataclass
class _Progress:
    """What the middleware keeps on a request, as `request._sigguard`."""

    state: RequestState
    is_async: bool  # whether the ports need the event loop
    hidden: dict[str, str] = field(default_factory=dict)  # from the view, but not from middleware
    transactions: list[responses.AtomicRequest] = field(default_factory=list)


class SigGuardMiddleware:
    """Verifies each request before its view runs, and signs the response.

    It reads `settings.SIGGUARD`, over the environment. A mistake there raises `ConfigError`.
    """

    sync_capable = async_capable = True

    def __init__(self, get_response: Callable[[Any], Any]) -> None:
        self._get_response = get_response
        self._is_async = iscoroutinefunction(get_response)
        requests.prove()
        ports: Any = LoopPorts if self._is_async else BlockingPorts
        needs_keys = not is_under_test()
        configuration = read_configuration(needs_keys=needs_keys)
        self._guard: Guard[Any] = Guard(
            ports, None, *configuration, sees_marks=True, needs_keys=needs_keys
        )
        check_at_start_up(configuration._replace(settings=self._guard.settings))
        advise_on_store(self._guard, app_routes() if names_routes(self._guard.settings) else ())
        got_request_exception.connect(_fail_event)
        # Django would run a method of the other kind in a thread.
        self.process_view = self._before_view if self._is_async else self._before_view_blocking
        if self._is_async:
            markcoroutinefunction(self)

    def __call__(self, request: Any) -> Any:
        return self._serve(request) if self._is_async else run_blocking(self._serve(request))

    async def _serve(self, request: Any) -> Any:
        """Serve one request. In a sync stack nothing here suspends."""
        if hasattr(request, "_sigguard"):
            raise ConfigError("SigGuardMiddleware is in MIDDLEWARE twice. Remove one of the two.")
        state = self._guard.enter(requests.environ_of(request))
        request._sigguard = _Progress(state, self._is_async)
        answer = await self._ask(request, early_marks(request))
        if answer is not None:
            # Metrics further out read this, and so count a refusal under its route.
            request.resolver_match = early_match(request)
            return answer

        try:
            watch_for_dropped_marks()
            response = self._get_response(request)
            response = _leave(request, await response if self._is_async else response)
            refuse_dropped_marks()
            if state.checkpoint:
                for each in request._sigguard.transactions:
                    if each.was_rolled_back():
                        await state.checkpoint.failed(SigGuardError("ATOMIC_REQUESTS rolled back"))
                await responses.send_off(request, response, state.checkpoint, self._is_async)
        except Replaced as replaced:
            return responses.to_django(replaced.response)
        except BaseException as error:
            if state.checkpoint:
                await state.checkpoint.raised(error)
            if state.refusal is None or not isinstance(error, Exception):
                raise
            return responses.to_django(state.refusal)
        finally:
            if state.checkpoint and state.checkpoint.entry:
                await state.checkpoint.entry.roll_back()
        return response

    async def _ask(self, request: Any, marks: Sequence[Mark]) -> Any:
        """Carry out the gate's answer. Return a response if the view must not run."""
        progress: _Progress = request._sigguard
        incoming = requests.DjangoRequest(request, self._guard.settings)
        environ = requests.environ_of(request)
        decision = await self._guard.ask(progress.state, environ, incoming, marks)
        if isinstance(decision, Answer):
            return responses.to_django(decision.response)
        if isinstance(decision, Forward):
            progress.hidden = requests.show_verified(request, decision)
        else:
            incoming.put_back()
        if progress.state.caller is not None:
            requests.exempt_from_csrf(request)
        return None

    def _before_view_blocking(self, request: Any, view: Any, *_: object) -> Any:
        return run_blocking(self._before_view(request, view))

    async def _before_view(self, request: Any, view: Any, *_: object) -> Any:
        """Django's `process_view`. Return a response if this view must not run."""
        gate = self._guard.gate
        state: RequestState = request._sigguard.state
        marks = marks_of(view, request.method)
        if gate.must_decide_again(state, request.method, request.path_info, marks):
            answer = await self._ask(request, marks)
            if answer is not None:
                return answer
        refusal = await gate.confirm(state, marks, request.method)
        entry = state.checkpoint.entry if state.checkpoint else None
        if entry and not refusal:
            refusal = state.refusal = await _begin_transaction(entry, view, request.method)
        elif state.checkpoint and isinstance(state.checkpoint.outcome, EventOutcome):
            for alias in responses.atomic_aliases(view):
                watch = partial(responses.AtomicRequest, alias)
                watched = await sync_to_async(watch)() if self._is_async else watch()
                request._sigguard.transactions.append(watched)
        return responses.to_django(refusal) if refusal else None

    def process_exception(self, request: Any, exception: Exception) -> Any:
        """Keep a mark's refusal from the error handlers, also if the app has raised it anew."""
        if entry := entry_of(requests.environ_of(request)):
            entry.fail(describe(exception))
        refusal = request._sigguard.state.refusal
        return responses.to_django(refusal) if refusal else None


async def _begin_transaction(entry: Entry, view: object, method: str) -> Response | None:
    """Begin the inbox's transaction. Return the answer if the view must not run."""
    from sigguard.inbox.django.models import DjangoTransaction

    if not runs_in_inbox(view, method):
        return entry.unavailable("The mark with the inbox is not on the view itself. Put it there.")
    alias = str(entry.inbox.database)
    transaction = DjangoTransaction(alias, alias in responses.atomic_aliases(view))
    entry.transaction = transaction
    try:
        await transaction.start()
    except Exception as error:
        return entry.unavailable(f"The inbox cannot take the event: {describe(error)}")
    return None


def _leave(request: Any, response: Any) -> Any:
    """Return the app's response, or the refusal of a mark in its place."""
    progress: _Progress = request._sigguard
    state = progress.state
    requests.show_again(request, progress.hidden)
    if state.checkpoint and state.checkpoint.entry:
        # The mark has judged its own function. What lies around that may have failed since.
        judged(response, state.checkpoint.entry)
    return responses.to_django(state.refusal) if state.refusal else response


def _fail_event(request: Any = None, **_: object) -> None:
    """Hear of an unhandled exception, also one from middleware that lies outside ours."""
    progress: _Progress | None = getattr(request, "_sigguard", None)
    if progress is None or progress.state.checkpoint is None:
        return
    fail, error = progress.state.checkpoint.failed, sys.exception() or RuntimeError()
    if not progress.is_async:
        return run_blocking(fail(error))
    try:
        loop = asyncio.get_running_loop()
    except RuntimeError:  # Django itself sends the signal from a thread.
        return async_to_sync(fail)(error)
    request._sigguard_task = loop.create_task(fail(error))
