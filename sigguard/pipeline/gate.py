"""All of the policy. Adapters and integrations only carry out what is decided here.

1. `Gate.duty`: is this request guarded? If not, it goes to the app untouched.
2. `Gate.decide`: answer it ourselves, or forward it to the app, with or without a caller.
3. `FollowUp`: what happens when the app has answered a verified request, or has failed to.

A view runs without a caller in three cases only: `duty` gave None, because of the settings; the
duty had a condition that the request did not meet; or the mode is `report`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from time import perf_counter
from typing import NamedTuple

from sigguard.caller import Caller
from sigguard.config.settings import Settings, loaded
from sigguard.config.signing_keys import ResponsePolicy
from sigguard.errors import ConfigError, Refused
from sigguard.messages.http import Pair, Request, Response
from sigguard.pipeline.checks import Checks
from sigguard.pipeline.log import Log
from sigguard.pipeline.marks import Mark, refusal_by
from sigguard.pipeline.outcomes import Checkpoint, ClaimOutcome, outcome_of
from sigguard.pipeline.ports import Body, Ports
from sigguard.pipeline.readiness import Readiness
from sigguard.pipeline.redirects import log_slash_redirect
from sigguard.pipeline.refusals import plain_response, refusal_response, replaced_by_hook
from sigguard.pipeline.repeats import Duplicate
from sigguard.pipeline.responses import HeldResponse, made_private, marked_unsigned, signed_response
from sigguard.pipeline.results import Accepted, Trace
from sigguard.pipeline.vouchers import UPHOLDS, Voucher
from sigguard.routes import MARKED, Coverage, Guarded, methods_of
from sigguard.schemes.registry import is_built_in


class Duty(NamedTuple):
    """What is owed to a request that does not go to the app untouched."""

    marks: Sequence[Mark] = ()
    unless_empty: bool = False  # it may pass unverified if it has no body
    unless_unsigned: bool = False  # it may pass unverified if it has no scheme's credentials
    is_probe: bool = False  # it asks whether we are ready


class Answer(NamedTuple):
    """Send this response. The app does not run."""

    response: Response


class Forward(NamedTuple):
    """Run the app with this request and caller, and pass its response through `follow_up`."""

    caller: Caller
    request: Request
    is_rewritten: bool  # whether its query or Content-Type may differ from those sent
    follow_up: "FollowUp"
    voucher: Voucher  # for a guard further in


class Unverified(NamedTuple):
    """Run the app with the request as it was sent, and with no caller."""


_VERIFY = Duty()


class Gate:
    def __init__(
        self,
        settings: Settings,
        ports: Ports,
        clock: Callable[[], float],
        *,
        app_prefixes: Callable[[], Sequence[str]] = tuple,
        sees_marks: bool = False,
    ) -> None:
        """`app_prefixes` gives what the framework may take off a path after us."""
        if MARKED in settings.protect and not sees_marks:
            raise ConfigError(
                f"SIGGUARD_PROTECT: {MARKED} needs one of sigguard.integrations, since "
                "SigGuardMiddleware sees no marks. Use the integration, or list the routes."
            )
        self._settings, self._ports, self._clock = settings, ports, clock
        self._enforces = settings.mode == "enforce"
        self._coverage = Coverage(
            settings.protect, settings.exempt, settings.path_prefix, app_prefixes
        )
        # Report mode holds nothing back, so it cannot hold back a duplicate either.
        self._checks = Checks(
            settings, ports, clock, app_prefixes=app_prefixes, enforces_once=self._enforces
        )
        self._log = Log(settings, enforced=self._enforces)
        self._readiness = Readiness(ports, clock)
        self._policies = loaded(settings).server_keys.policies

    def duty(
        self,
        method: str,
        route: str,
        root: str,
        overrides: Callable[[], Sequence[str]],
        marks: Sequence[Mark] = (),
        other_route: str | None = None,
    ) -> Duty | None:
        """Return what is owed to a request, or None if it goes to the app untouched.

        `overrides` gives the values of the method-override headers, if they matter. `other_route`
        is a second way in which the app's router may read the path.
        """
        ready_path = self._settings.ready_path
        if ready_path and route == ready_path and method in ("GET", "HEAD"):
            return Duty(is_probe=True)
        if self._coverage.is_total or (marks and not all(mark.is_optional for mark in marks)):
            return Duty(marks) if marks else _VERIFY
        methods = methods_of(method, overrides())
        guarded = self._coverage.judge(methods, route, root)
        if other_route is not None:
            guarded = max(guarded, self._coverage.judge(methods, other_route, root))
        if guarded is Guarded.NO:
            return Duty(marks, unless_unsigned=True) if marks else None
        return Duty(marks, unless_empty=guarded is Guarded.IF_IT_HAS_A_BODY)

    async def decide(
        self, duty: Duty, head: Request, body: Body, client: str, voucher: Voucher | None
    ) -> Answer | Forward | Unverified:
        """`client` is the peer's address. Raises `ClientLeft` if there is nobody to answer.

        `voucher` is that of a guard further out, and may be for another request.
        """
        if duty.is_probe:
            return _answer(head, plain_response(200 if await self._readiness.is_ready() else 503))
        if duty.unless_empty and await body.is_empty():
            return Unverified()
        if voucher is not None and await voucher.take(self, head, body):
            return await self._decide_on_voucher(duty, head, client, voucher)
        started, trace = perf_counter(), Trace(head, self._clock(), client)
        verdict = await self._checks.run(head, body, trace, duty.marks)
        if isinstance(verdict, Accepted):
            self._log.record(verdict, trace, started)
            return self._forward(verdict, None)
        if duty.unless_unsigned and trace.scheme is None:
            return Unverified()
        return self._refuse(verdict, trace, started) or Unverified()

    async def _decide_on_voucher(
        self, duty: Duty, head: Request, client: str, voucher: Voucher
    ) -> Answer | Forward | Unverified:
        started, trace = perf_counter(), Trace(head, self._clock(), client)
        upheld = voucher.upheld if self._enforces else UPHOLDS
        verdict = await self._checks.run_again(voucher.accepted, head, duty.marks, upheld, trace)
        if isinstance(verdict, Refused):
            return self._refuse(verdict, trace, started) or Unverified()
        if verdict.signed.key.on_repeat not in upheld:
            self._log.record(verdict, trace, started)
        return self._forward(verdict, voucher)

    async def recheck(self, own: Voucher, marks: Sequence[Mark], head: Request) -> Answer | None:
        """Judge a request that this gate has accepted, after middleware has changed its method."""
        started, trace = perf_counter(), Trace(head, self._clock())
        verdict = await self._checks.run_again(own.accepted, head, marks, UPHOLDS, trace)
        return self._refuse(verdict, trace, started) if isinstance(verdict, Refused) else None

    def admit(self, mark: Mark, caller: Caller | None, head: Request) -> Answer | None:
        """Judge a request as its marked view is about to run. None lets the view run.

        This is the second line of defence, for a mark that was not found beforehand. By now the
        framework may have read the body, so a request that is not yet verified can only be refused.
        """
        refusal = refusal_by(mark, caller)
        if refusal is None:
            return None
        started, trace = perf_counter(), Trace(head, self._clock())
        if caller is not None:
            trace.note = f"The view's mark leaves out the {caller.scheme} key {caller.key_id}."
        else:
            trace.note = (
                "The view is marked, but the request reached it unverified. Put the mark where "
                "sigguard can find it, or add the route to SIGGUARD_PROTECT."
            )
        return self._refuse(refusal, trace, started)

    def _refuse(self, refusal: Refused, trace: Trace, started: float) -> Answer | None:
        self._log.record(refusal, trace, started)
        if not self._enforces:
            return None
        if isinstance(refusal, Duplicate):
            success = plain_response(refusal.status, refusal.success_text)
            return _answer(trace.request, success.with_headers({"SigGuard-Reason": refusal.reason}))
        response = refusal_response(trace, refusal, debug=self._settings.debug)
        if hook := self._settings.on_refusal:
            decision = self._log.decision(refusal, trace, started)
            theirs = partial(hook, decision, response.with_headers({}))
            replaced = replaced_by_hook(response, refusal.reason, theirs)
            # A provider would take a 2xx for success, and stop sending the event.
            if replaced.status >= 300 or not _is_from_a_provider(trace):
                response = replaced
        return _answer(trace.request, response)

    def _forward(self, accepted: Accepted, outer: Voucher | None) -> Forward:
        signed = accepted.signed
        as_given = outer.forwarded if outer else signed.request
        upheld = outer.upheld if outer else frozenset[str]()
        # Report mode must not change what an app reads.
        request = as_given
        if self._enforces:
            request = signed.for_app
            upheld |= UPHOLDS[signed.key.on_repeat or ""]
        is_signed_outside = outer is not None and outer.is_response_signed
        policy = None if is_signed_outside else self._policies.get(signed.scheme.name)
        limit = self._settings.max_response
        follow_up = FollowUp(accepted, policy, limit, self._ports, self._clock)
        is_signed = is_signed_outside or follow_up.signs
        voucher = Voucher(self, accepted, request, follow_up, upheld, is_signed)
        return Forward(accepted.caller, request, request is not as_given, follow_up, voucher)


def _is_from_a_provider(trace: Trace) -> bool:
    """Whether the request claims to be from a sender that retries until it hears success."""
    if trace.key is None or trace.scheme is None:
        return False
    is_built_in_provider = is_built_in(trace.scheme) and trace.scheme.has_events(trace.key)
    return is_built_in_provider or trace.key.on_repeat == "once"


def _answer(request: Request, response: Response) -> Answer:
    if request.method == "HEAD":
        return Answer(Response(response.status, response.headers))
    return Answer(response)


class FollowUp(Checkpoint):
    """The guard's own checkpoint, where the response is also marked private and signed."""

    def __init__(
        self,
        accepted: Accepted,
        policy: ResponsePolicy | None,
        limit: int,
        ports: Ports,
        clock: Callable[[], float],
    ) -> None:
        super().__init__(accepted.signed.request.method, limit)
        self._signed, self._policy = accepted.signed, policy
        self._ports, self._clock = ports, clock
        self.signs = self.holds = self.needs_body = policy is not None
        self.outcome = outcome_of(accepted, ports)
        if self.outcome:
            self.watch(self.outcome)

    def share_with(self, outermost: Checkpoint | None) -> None:
        """Have the outcome judged also where the response leaves the app, if that is known."""
        if self.outcome is None or outermost is None:
            return
        if outermost.is_open:
            outermost.watch(self.outcome)
        elif isinstance(self.outcome, ClaimOutcome):
            # Middleware has answered before it ran the app. With no verdict, the claim is kept.
            self.outcome.add_checkpoint()

    def headers(self, status: int, headers: list[Pair]) -> list[Pair]:
        self.is_open = False
        if 300 < status < 309:
            log_slash_redirect(self._signed.request, Response(status, headers))
        return made_private(headers)

    async def send_off(self, held: HeldResponse) -> Response:
        response = await super().send_off(held)
        if self._policy is None:
            return response
        if held.streams_because:
            return marked_unsigned(response, held.streams_because)
        work = partial(signed_response, held, self._signed, self._policy, self._clock())
        return await self._ports.sign(work, held.size)
