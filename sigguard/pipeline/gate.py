"""All of the policy. Adapters only carry out what is decided here.

1. `guards`: is this request's route guarded at all?
2. `decide`: answer it with a refusal, or forward it to the app, with or without a caller.
3. `FollowUp`: what happens when the app has answered a verified request.
"""

import logging
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import NamedTuple

from sigguard.caller import Caller
from sigguard.config.settings import Settings, loaded
from sigguard.config.signing_keys import ResponsePolicy
from sigguard.errors import Refused, describe
from sigguard.messages.http import Pair, Request, Response
from sigguard.pipeline.checks import Checks
from sigguard.pipeline.log import Log
from sigguard.pipeline.ports import Body, Ports
from sigguard.pipeline.refusals import refusal_response
from sigguard.pipeline.responses import HeldResponse
from sigguard.pipeline.results import Accepted, Trace
from sigguard.routes import Coverage

logger = logging.getLogger("sigguard")


class Answer(NamedTuple):
    """Send this response. The app does not run."""

    response: Response


class Forward(NamedTuple):
    """Run the app with this request and caller, and pass its response through `follow_up`."""

    caller: Caller
    request: Request
    is_rewritten: bool  # whether its query or Content-Type may differ from those sent
    follow_up: "FollowUp"


class Unverified(NamedTuple):
    """Run the app with the request as it was sent, and with no caller."""


class Gate:
    def __init__(self, settings: Settings, ports: Ports, clock: Callable[[], float]) -> None:
        self._settings, self._ports, self._clock = settings, ports, clock
        self._enforces = settings.mode == "enforce"
        self._coverage = Coverage(settings.protect, settings.exempt, settings.path_prefix)
        self._checks = Checks(settings, ports, clock)
        self._log = Log(settings, enforced=self._enforces)
        self._policies = loaded(settings).server_keys.policies

    def guards(self, method: str, route: str, root: str) -> bool:
        """False means that the request goes to the app untouched."""
        return self._coverage.guards(method, route, root)

    async def decide(self, head: Request, body: Body) -> Answer | Forward | Unverified:
        started, trace = perf_counter(), Trace(head, self._clock())
        verdict = await self._checks.run(head, body, trace)
        self._log.record(verdict, trace, started)
        if not isinstance(verdict, Refused):
            return self._forward(verdict)
        if not self._enforces:
            return Unverified()
        return Answer(refusal_response(trace, verdict, debug=self._settings.debug))

    def _forward(self, accepted: Accepted) -> Forward:
        signed = accepted.signed
        # Report mode must not change what an app reads.
        request = signed.for_app if self._enforces else signed.request
        policy = self._policies.get(signed.scheme.name)
        follow_up = FollowUp(
            accepted, policy, self._settings.max_response, self._ports, self._clock
        )
        return Forward(accepted.caller, request, request is not signed.request, follow_up)


class FollowUp:
    """What follows the app's answer to one verified request."""

    def __init__(
        self,
        accepted: Accepted,
        policy: ResponsePolicy | None,
        limit: int,
        ports: Ports,
        clock: Callable[[], float],
    ) -> None:
        self._signed, self._policy, self._limit = accepted.signed, policy, limit
        self._ports, self._clock = ports, clock
        self._claim = accepted.claim if accepted.signed.key.on_repeat == "retry_failed" else None
        self.signs = policy is not None
        self.is_needed = self.signs or self._claim is not None

    def hold(self, status: int, headers: list[Pair]) -> HeldResponse | None:
        """Start to collect the response, if it is to be signed."""
        method = self._signed.request.method
        return HeldResponse(method, status, headers, self._limit) if self.signs else None

    async def finished(self, held: HeldResponse) -> Response:
        if held.unsigned_because or self._policy is None:
            return held.unsigned()
        work = partial(held.signed, self._signed, self._policy, self._clock)
        return await self._ports.sign(work, held.size)

    async def settle(self, status: int | None) -> None:
        """Forget a `retry_failed` request unless the app answered it with 2xx."""
        claim, self._claim = self._claim, None
        if claim is None or (status is not None and 200 <= status < 300):
            return
        try:
            await self._ports.release(claim)
        except Exception as error:
            logger.error("A failed request's retry will be refused: %s", describe(error))
