"""The Django middleware, sync and async.

A request is judged on entry, before other middleware can read its body. It is judged again in
`process_view`, since only then is it certain which view will run.
"""

import asyncio
import logging
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from asgiref.sync import async_to_sync, iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.conf import settings as django_settings
from django.core.signals import got_request_exception

from sigguard.adapters.asgi_ports import LoopPorts
from sigguard.adapters.blocking import BlockingPorts
from sigguard.adapters.middleware import Started, start
from sigguard.adapters.visit import Visit
from sigguard.adapters.wsgi_request import overrides_of
from sigguard.caller import find_caller
from sigguard.coroutines import run_blocking
from sigguard.errors import ConfigError
from sigguard.integrations.django import requests, responses
from sigguard.integrations.django.conf import read_configuration, unread_names
from sigguard.integrations.django.urls import (
    app_routes,
    early_marks,
    early_match,
    marks_behind_a_slash,
)
from sigguard.integrations.django.views import marks_of, refusal_for
from sigguard.integrations.listing import log_mismatches, names_routes
from sigguard.messages.http import Request
from sigguard.pipeline.gate import Answer, Forward
from sigguard.pipeline.marks import Mark
from sigguard.pipeline.redirects import log_wrong_slash

logger = logging.getLogger("sigguard")


@dataclass
class _Progress:
    """How far one request has come."""

    visit: Visit
    method: str  # as it was sent
    path: str  # as it was on entry
    is_async: bool  # whether the ports need the event loop
    is_judged: bool = False
    hidden: dict[str, str] = field(default_factory=dict)


def _fail_event(request: Any = None, **_: object) -> None:
    """Hear of an unhandled exception, also one from middleware that lies outside ours."""
    progress: _Progress | None = getattr(request, "_sigguard", None)
    outcome = progress and progress.visit.follow_up and progress.visit.follow_up.outcome
    if not (progress and outcome):
        return
    error = sys.exception() or RuntimeError()
    if not progress.is_async:
        return run_blocking(outcome.fail(error))
    try:
        loop = asyncio.get_running_loop()
    except RuntimeError:  # Django itself sends the signal from a thread.
        return async_to_sync(outcome.fail)(error)
    request._sigguard_task = loop.create_task(outcome.fail(error))


class SigGuardMiddleware:
    """Verifies each request before its view runs, and signs the response.

    It reads `settings.SIGGUARD`, over the environment. A mistake there raises `ConfigError`.
    """

    sync_capable = async_capable = True

    def __init__(self, get_response: Callable[[Any], Any]) -> None:
        self._get_response, self._is_async = get_response, iscoroutinefunction(get_response)
        requests.prove()
        ports: Any = LoopPorts if self._is_async else BlockingPorts
        self._started: Started[Any] = start(ports, None, *read_configuration(), sees_marks=True)
        settings = self._started.settings
        if names_routes(settings):
            log_mismatches(app_routes(), settings, django_settings.FORCE_SCRIPT_NAME or "")
        for text in unread_names():
            logger.warning("%s", text)
        got_request_exception.connect(_fail_event)
        # Django would run a method of the other kind in a thread.
        self.process_view = self._before_view if self._is_async else self._before_view_blocking
        if self._is_async:
            markcoroutinefunction(self)

    def __call__(self, request: Any) -> Any:
        if self._is_async:
            return self._call_async(request)
        if (answer := run_blocking(self._enter(request))) is not None:
            return answer
        progress = request._sigguard
        try:
            response = self._leave(request, self._get_response(request))
            if progress.visit.follow_up and (
                held := responses.hold(response, progress.visit.follow_up)
            ):
                rest: Any = None
                if response.streaming and held.wants_more:
                    # Under WSGI, Django itself reads an async stream whole.
                    if response.is_async and requests.is_asgi(request):
                        rest = async_to_sync(responses.collect_async)(response, held)
                    else:
                        rest = responses.collect(response, held)
                follow_up = progress.visit.follow_up
                run_blocking(responses.send_off(response, held, rest, follow_up, is_async=False))
        except Exception as error:
            if progress.visit.follow_up:
                run_blocking(progress.visit.follow_up.raised(error))
            if progress.visit.refusal is None:
                raise
            return responses.to_django(progress.visit.refusal)
        return response

    async def _call_async(self, request: Any) -> Any:
        if (answer := await self._enter(request)) is not None:
            return answer
        progress = request._sigguard
        try:
            response = self._leave(request, await self._get_response(request))
            if progress.visit.follow_up and (
                held := responses.hold(response, progress.visit.follow_up)
            ):
                rest: Any = None
                if response.streaming and held.wants_more:
                    if response.is_async:
                        rest = await responses.collect_async(response, held)
                    else:
                        rest = await sync_to_async(responses.collect)(response, held)
                await responses.send_off(
                    response, held, rest, progress.visit.follow_up, is_async=True
                )
        except Exception as error:
            if progress.visit.follow_up:
                await progress.visit.follow_up.raised(error)
            if progress.visit.refusal is None:
                raise
            return responses.to_django(progress.visit.refusal)
        return response

    async def _enter(self, request: Any) -> Any:
        if hasattr(request, "_sigguard"):
            raise ConfigError("SigGuardMiddleware is in MIDDLEWARE twice. Remove one of the two.")
        path = request.path_info
        visit = Visit(self._started, requests.holder_of(request))
        request._sigguard = _Progress(
            visit, request.META["REQUEST_METHOD"].upper(), path, self._is_async
        )
        if (answer := await self._judge(request, early_marks(request, path))) is not None:
            # Metrics further out read this, and so count a refusal under its route.
            request.resolver_match = early_match(request, path)
        return answer

    def _before_view_blocking(self, request: Any, view: Any, *_: object) -> Any:
        return run_blocking(self._before_view(request, view))

    async def _before_view(self, request: Any, view: Any, *_: object) -> Any:
        progress, marks = request._sigguard, marks_of(view, request.method)
        has_new_method = request.method != progress.method
        if not progress.is_judged:
            has_moved = has_new_method or request.path_info != progress.path
            if not has_moved and set(marks) == set(progress.visit.marks):
                return None
            if (answer := await self._judge(request, marks)) is not None:
                return answer
        if has_new_method and progress.visit.follow_up:
            # Middleware has overridden the method, so the key's routes must allow that one too.
            head = Request(request.method, progress.path, "", {}, route=progress.path)
            progress.visit.marks = marks
            if answer := await self._started.gate.recheck(progress.visit.voucher, marks, head):
                progress.visit.refuse(answer.response)
                return responses.to_django(answer.response)
        for mark in marks:
            if mark not in progress.visit.marks and (refusal := refusal_for(mark, request)):
                return responses.to_django(refusal)
        return None

    def process_exception(self, request: Any, exception: Exception) -> Any:
        """Keep a mark's refusal from the error handlers, also if the app has raised it anew."""
        refusal = request._sigguard.visit.refusal
        return responses.to_django(refusal) if refusal else None

    async def _judge(self, request: Any, marks: Sequence[Mark]) -> Any:
        """Carry out the gate's answer. Return a response if the view must not run."""
        progress: _Progress = request._sigguard
        started, visit, meta = self._started, progress.visit, request.META
        root, overrides = requests.root_of(request), partial(overrides_of, meta)
        duty = started.gate.duty(request.method, request.path_info, root, overrides, marks)
        if duty is not None:
            head = requests.read_head(request, started.settings)
            body, client = requests.DjangoBody(request, head), meta.get("REMOTE_ADDR", "")
            outcome = await visit.decide(requests.holder_of(request), duty, head, body, client)
            # A request that was let off for now may yet turn out to be for a stricter view.
            is_let_off = duty.unless_empty or duty.unless_unsigned
            progress.is_judged = bool(visit.follow_up) or not is_let_off
            if isinstance(outcome, Answer):
                return responses.to_django(outcome.response)
            if isinstance(outcome, Forward):
                progress.hidden = requests.show_verified(request, outcome)
            else:
                body.give_back(request)
        if find_caller(request):
            requests.exempt_from_csrf(request)
        return None

    def _leave(self, request: Any, response: Any) -> Any:
        progress: _Progress = request._sigguard
        requests.show_again(request, progress.hidden)
        # The gate logs the redirects that it sees. CommonMiddleware makes one of a 404.
        if response.status_code == 404 or (
            response.status_code == 301 and not progress.visit.follow_up
        ):
            marks = marks_behind_a_slash(request)
            if marks or (marks is not None and progress.visit.follow_up):
                log_wrong_slash(request.method, request.path_info)
        refusal = progress.visit.refusal
        return responses.to_django(refusal) if refusal else response
