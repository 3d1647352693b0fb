"""The gate, which holds all of the policy. Adapters and integrations only carry out its answers.

`Gate.decide` gives one of three answers:

    Answer       sigguard responds itself: with a refusal, to a duplicate, to a provider's probe, or
                 on the readiness path. The app does not run.
    Forward      the checks have passed. The app runs with a caller, and its response then passes
                 a checkpoint, where the outcome is recorded and the response is signed.
    Unverified   the app runs with no caller from this guard.

A request is `Unverified` in four cases only:

1. The settings do not guard its route, and no mark was found for its view.
2. Only `OPTIONS` is exempt there, and the request has no body, as a CORS preflight has none.
3. Its view has other ways to authenticate, and no credentials are found for a scheme that has a
   key. A body that cannot be read or parsed counts as holding none.
4. The mode is `report`. Then the refusal is only logged. A view with an inbox is still held to
   every rule, since its work would otherwise be saved twice, or not at all.

A *mark* is `signature_required` on a view. Finding it beforehand is a guess about the app, so a
mark that runs also asks `Gate.admit`. That verifies nothing. It refuses unless `decide` has
already given the request a caller that the mark allows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Final, Literal

from sigguard.caller import Caller
from sigguard.config.settings import Settings, loaded, widen_max_body
from sigguard.errors import ConfigError, Refused
from sigguard.messages.http import Request, Response
from sigguard.pipeline.checkpoints import GuardCheckpoint
from sigguard.pipeline.checks import Checks
from sigguard.pipeline.inbox import Entry, inbox_among
from sigguard.pipeline.marks import Mark, forbidden, refusal_by
from sigguard.pipeline.ports import Incoming, Ports
from sigguard.pipeline.recognition import Handshake
from sigguard.pipeline.replay import Duplicate, Once
from sigguard.pipeline.responses import plain_response, refusal_response, replaced_by_hook
from sigguard.pipeline.results import Accepted, Diagnostics, NotSigned
from sigguard.pipeline.transport import came_from_the_internet
from sigguard.pipeline.vouchers import UPHOLDS, Voucher
from sigguard.routes.matching import (
    MARKED,
    NO_FRAMEWORK,
    Coverage,
    Framework,
    Guarded,
    methods_of,
    with_slashes_kept,
)
from sigguard.schemes.registry import is_built_in, is_provider
from sigguard.schemes.rsa2 import Rsa2
from sigguard.schemes.webhooks import StandardWebhooks


@dataclass(slots=True, repr=False)
class Answer:
    """Send this response. The app does not run."""

    response: Final[Response]


@dataclass(slots=True, repr=False)
class Forward:
    """Run the app with this request and the state's caller. Its response passes the checkpoint."""

    request: Final[Request]
    is_rewritten: Final[bool]  # whether its query or Content-Type may differ from those sent
    checkpoint: Final[GuardCheckpoint]


@dataclass(slots=True)
class Unverified:
    """Run the app with the request as it was sent, and with no caller."""


# When a guarded request needs a signature. One without credentials is "unsigned".
_Requirement = Literal["always", "unless empty", "unless unsigned"]


@dataclass(slots=True, repr=False)
class RequestState:
    """What one gate knows of one request so far. An adapter keeps it in the scope or environ."""

    gate: Final["Gate"]
    # These two are those of a guard further out, until this gate has its own.
    voucher: Voucher | None
    caller: Caller | None
    # The request and its marks, as they were when the gate last decided.
    method: str = ""
    route: str = ""
    marks: Sequence[Mark] = ()
    is_decided: bool = False  # false while it is only let off, for the view that was expected
    checkpoint: GuardCheckpoint | None = None  # once the gate has accepted the request
    # What a mark has refused the request with. The adapter sends it in place of the app's answer.
    refusal: Response | None = None


class Gate:
    """Decides which requests are guarded, and what becomes of each after its checks."""

    def __init__(
        self,
        settings: Settings,
        ports: Ports,
        clock: Callable[[], float],
        framework: Framework = NO_FRAMEWORK,
        *,
        sees_marks: bool = False,
    ) -> None:
        """`sees_marks` is true under an integration, which knows the app's router."""
        if MARKED in settings.protect and not sees_marks:
            raise ConfigError(
                f"SIGGUARD_PROTECT: {MARKED} needs one of sigguard.integrations, since "
                "SigGuardMiddleware sees no marks. Use the integration, or list the routes."
            )
        self._settings = settings
        self._ports = ports
        self._clock = clock
        self._sees_marks = sees_marks
        self._enforces = settings.mode == "enforce"
        self._coverage = Coverage(
            settings.protect, settings.exempt, settings.path_prefix, framework
        )
        self._policies = loaded(settings).server_keys.policies
        # Report mode holds nothing back, so it cannot hold back a duplicate either.
        once: Once = "enforce" if self._enforces else "note"
        self._checks = Checks(settings, ports, clock, app_prefixes=framework.prefixes, once=once)

    async def decide(
        self, state: RequestState, incoming: Incoming, marks: Sequence[Mark]
    ) -> Answer | Forward | Unverified:
        """Decide what becomes of a request. `marks` are those found for the view that it is for.

        Raises `ClientLeft` if there is nobody to answer.
        """
        state.method = incoming.method
        state.route = incoming.route
        state.marks = marks
        if self._settings.ready_path and self._asks_if_ready(incoming):
            status = 200 if await self._ports.is_ready() else 503
            return _answer(incoming.head(), plain_response(status))
        requirement = "always" if self._coverage.is_total else self._requirement(incoming, marks)
        if requirement is None:
            return Unverified()

        state.is_decided = requirement == "always"
        head = incoming.head()
        if requirement == "unless empty" and await incoming.is_empty():
            return Unverified()
        diagnostics = Diagnostics(head, self._clock(), incoming.client())
        diagnostics.is_enforced = self._enforces_for(marks)
        is_plain = self._is_plain_http(incoming, head, diagnostics.client)
        outer = state.voucher
        if outer is not None:
            widen_max_body(head, outer.accepted.signed.scheme, self._settings)
            if await outer.take(self, head, incoming):
                return await self._decide_on_voucher(state, outer, head, diagnostics, is_plain)
            state.caller = None  # It is that of another request.

        verdict = await self._checks.run(head, incoming, marks, diagnostics, is_plain_http=is_plain)
        if isinstance(verdict, Accepted):
            if verdict.rows is not None:
                return self._forward(state, verdict, entry=self._entry(verdict, marks, diagnostics))
            self._ports.log.record(verdict, diagnostics)
            return self._forward(state, verdict)
        if isinstance(verdict, NotSigned):
            if requirement == "unless unsigned":
                return Unverified()
            verdict = verdict.refusal
        return self._refuse(verdict, diagnostics) or Unverified()

    def _enforces_for(self, marks: Sequence[Mark]) -> bool:
        """Whether a refusal stops a request for a view with these marks."""
        return self._enforces or any(mark.inbox for mark in marks)

    def _entry(self, accepted: Accepted, marks: Sequence[Mark], diagnostics: Diagnostics) -> Entry:
        """Return the delivery to the view's inbox. That reports the decision."""
        inbox = inbox_among(marks)
        assert inbox and accepted.rows is not None

        def refuse(refusal: Refused, note: str) -> Response:
            diagnostics.note = note
            return self._enforce(refusal, diagnostics).response

        accept = partial(self._ports.log.record, accepted, diagnostics)
        return Entry(inbox, accepted.signed, accepted.rows, diagnostics.started, accept, refuse)

    def _asks_if_ready(self, incoming: Incoming) -> bool:
        return incoming.route == self._settings.ready_path and incoming.method in ("GET", "HEAD")

    def _is_plain_http(self, incoming: Incoming, head: Request, client: str) -> bool:
        """Whether the request counts as sent in the clear, as `SIGGUARD_REQUIRE_HTTPS` has it."""
        is_required = self._settings.require_https
        if is_required is False or incoming.is_https():
            return False
        return is_required or came_from_the_internet(client, head.headers)

    def _requirement(self, incoming: Incoming, marks: Sequence[Mark]) -> _Requirement | None:
        """Return what the request needs, or None if it goes to the app untouched."""
        if any(not mark.is_optional for mark in marks):
            return "always"
        methods = methods_of(incoming.method, incoming.overrides())
        guarded = self._coverage.judge(methods, incoming.route, incoming.root)
        if not self._sees_marks:
            # The router is unknown, and some keep %2F inside one segment.
            other_route = with_slashes_kept(incoming.raw_path(), incoming.route)
            if other_route is not None:
                guarded = max(guarded, self._coverage.judge(methods, other_route, incoming.root))
        if guarded is Guarded.YES:
            return "always"
        if guarded is Guarded.IF_IT_HAS_A_BODY:
            return "unless empty"
        return "unless unsigned" if marks else None

    async def _decide_on_voucher(
        self,
        state: RequestState,
        outer: Voucher,
        head: Request,
        diagnostics: Diagnostics,
        is_plain: bool,
    ) -> Answer | Forward | Unverified:
        """Decide about a request that a guard further out has verified, and so has used up."""
        upheld = outer.upheld if self._enforces else UPHOLDS
        marks = state.marks
        verdict = await self._checks.run_again(
            outer.accepted, head, marks, upheld, diagnostics, is_plain_http=is_plain
        )
        if isinstance(verdict, Refused):
            return self._refuse(verdict, diagnostics) or Unverified()
        if verdict.signed.key.on_repeat not in upheld:
            self._ports.log.record(verdict, diagnostics)
        return self._forward(state, verdict, outer=outer)

    def _forward(
        self,
        state: RequestState,
        accepted: Accepted,
        outer: Voucher | None = None,
        entry: Entry | None = None,
    ) -> Forward:
        """Let an accepted request through. `outer` says what a guard further out has done."""
        signed = accepted.signed
        as_given = outer.forwarded if outer else signed.request
        request = as_given  # Report mode must not change what an app reads.
        upheld = outer.upheld if outer else ()
        if self._enforces or entry:
            request = signed.for_app
            upheld += UPHOLDS[signed.key.on_repeat or ""]
        is_signed_outside = outer is not None and outer.is_response_signed
        policy = None if is_signed_outside else self._policies.get(signed.scheme.name)
        limit = self._settings.max_response
        checkpoint = GuardCheckpoint(accepted, policy, limit, self._ports, self._clock, entry)

        state.is_decided = True
        state.caller = accepted.caller
        state.checkpoint = checkpoint
        is_signed = is_signed_outside or checkpoint.signs
        state.voucher = Voucher(self, accepted, request, checkpoint, upheld, is_signed)
        return Forward(request, request is not as_given, checkpoint)

    def _refuse(
        self, refusal: Refused, diagnostics: Diagnostics, *, is_late: bool = False
    ) -> Answer | None:
        """Log a refusal, and return its answer. In report mode there is none."""
        if diagnostics.is_enforced:
            return self._enforce(refusal, diagnostics, is_late=is_late)
        self._ports.log.record(refusal, diagnostics)
        return None

    def _enforce(
        self, refusal: Refused, diagnostics: Diagnostics, *, is_late: bool = False
    ) -> Answer:
        """Log a refusal, and return its answer."""
        log = self._ports.log
        log.record(refusal, diagnostics)
        if isinstance(refusal, Duplicate | Handshake):
            response = plain_response(200)
            if isinstance(refusal, Duplicate):
                response = plain_response(200, refusal.success_text, refusal.media_type)
            response = response.with_headers({"SigGuard-Reason": refusal.reason})
            return _answer(diagnostics.request, response)
        response = refusal_response(refusal, diagnostics, log, debug=self._settings.debug)
        if refusal.status == 503 and _is_surely_a_partner(diagnostics):
            # A provider gets none: Wise would obey it, and spend 14 days' tries in 25 seconds.
            response = response.with_headers({"Retry-After": "1"})
        hook = self._settings.on_refusal
        if hook is not None:
            ask = partial(hook, log.decision(refusal, diagnostics), response.with_headers({}))
            theirs = replaced_by_hook(response, refusal.reason, ask, log)
            # A provider would take a 2xx for success, and stop sending the event.
            if theirs.status >= 300 or not self._may_be_a_provider(refusal, diagnostics, is_late):
                response = theirs
        return _answer(diagnostics.request, response)

    def _may_be_a_provider(self, refusal: Refused, diagnostics: Diagnostics, is_late: bool) -> bool:
        """Whether a refused request may be from a sender that retries until it hears success."""
        scheme = diagnostics.scheme
        if diagnostics.key is not None and not diagnostics.unusable_key:
            return diagnostics.key._is_providers
        if is_late or refusal.reason in ("unavailable", "forbidden"):
            return True  # It was refused before we could tell, or after we had let it go.
        config = loaded(self._settings)
        if scheme is None:
            names = diagnostics.request.headers.keys()
            schemes = config.schemes.values()
            return any(is_provider(each) and not names.isdisjoint(each.headers) for each in schemes)
        # No key is in force, but one that has expired still shows what the sender is.
        key_id = diagnostics.credentials.key_id if diagnostics.credentials else None
        keys = config.keys.keyring.get(scheme.name, key_id)
        return is_provider(scheme) or any(key._is_providers for key in keys)

    # Marks that run, and views that were not foreseen

    def admit(self, state: RequestState, mark: Mark, method: str, route: str) -> Response | None:
        """Return the refusal for a mark that is running, or None if the code behind it may run.

        By now the framework may have parsed the body or asked a cache, so a request that has no
        caller can only be refused. That refusal replaces whatever the app goes on to answer, unless
        its response has already begun.
        """
        caller = state.caller
        if caller is not None and not self._knows_caller(state, method, route):
            caller = None
        refusal = refusal_by(mark, caller)
        if refusal is None and caller is not state.caller:
            refusal = forbidden()  # Even an optional mark would hand that caller to its view.
        entry = state.checkpoint.entry if state.checkpoint else None
        if refusal is None and mark.inbox and not (entry and entry.inbox == mark.inbox):
            refusal = Refused.unavailable()
        if refusal is None:
            return None
        is_enforced = self._enforces_for([mark, *state.marks])
        if not is_enforced and mark in state.marks:
            return None
        diagnostics = Diagnostics(_head_of(method, route), self._clock())
        diagnostics.is_enforced = is_enforced
        if refusal.reason == "unavailable":
            diagnostics.note = (
                "A mark has an inbox, but was not found before the request. Put it on the view "
                "itself, and guard the app with its framework's integration."
            )
        elif caller is not None:
            diagnostics.note = (
                f"The view's mark leaves out the {caller.scheme} key {caller.key_id}."
            )
        else:
            diagnostics.note = (
                "The view is marked, but the request reached it unverified. Put the mark where "
                "sigguard can find it, or add the route to SIGGUARD_PROTECT."
            )
        return self._refuse_late(state, refusal, diagnostics)

    def _knows_caller(self, state: RequestState, method: str, route: str) -> bool:
        """Whether the caller is this guard's own, or an outer guard's under a key that it has too.

        A mark cannot wait, so a user's key store is not asked.
        """
        voucher = state.voucher
        if voucher is None or voucher.issuer is self:
            return True
        verified = voucher.accepted.signed.key
        keys = loaded(self._settings).keys.keyring.get(verified.scheme, verified.id)
        return voucher.holds_under(keys, _head_of(method, route), self._clock())

    def must_decide_again(
        self, state: RequestState, method: str, route: str, marks: Sequence[Mark]
    ) -> bool:
        """Whether a request that was let off is now bound for another view than was expected.

        Under Django, middleware further in can change the method, the path or the URLconf.
        """
        if state.is_decided:
            return False
        return (method, route, set(marks)) != (state.method, state.route, set(state.marks))

    async def confirm(
        self, state: RequestState, marks: Sequence[Mark], method: str
    ) -> Response | None:
        """Return the refusal for a decided request whose view is now certain, or None.

        `marks` are that view's, and `method` is the request's as it reaches that view.
        """
        own = state.voucher if state.checkpoint else None
        if own is not None and method != own.forwarded.method:
            # The key's routes must allow the new method too.
            state.marks = marks
            head = _head_of(method, state.route)
            diagnostics = Diagnostics(head, self._clock())
            diagnostics.is_enforced = self._enforces_for(marks)
            verdict = await self._checks.run_again(own.accepted, head, marks, UPHOLDS, diagnostics)
            if isinstance(verdict, Refused):
                return self._refuse_late(state, verdict, diagnostics)
        for mark in marks:
            if mark not in state.marks and self.admit(state, mark, method, state.route):
                return state.refusal
        return None

    def _refuse_late(
        self, state: RequestState, refusal: Refused, diagnostics: Diagnostics
    ) -> Response | None:
        """Refuse a request that the app has already been given."""
        if state.voucher is not None:
            diagnostics.scheme = state.voucher.accepted.signed.scheme
            diagnostics.key = state.voucher.accepted.signed.key
        answer = self._refuse(refusal, diagnostics, is_late=True)
        if answer is None:
            return None
        state.refusal = state.refusal or answer.response
        if state.checkpoint:
            state.checkpoint.refused()
        return answer.response


def _is_surely_a_partner(diagnostics: Diagnostics) -> bool:
    """Whether the request's key, or else every key of its scheme, is for API calls."""
    scheme, key = diagnostics.scheme, diagnostics.key
    if key is not None and not diagnostics.unusable_key:
        return not key._is_providers
    if scheme is None or not is_built_in(scheme):
        return False
    return not (is_provider(scheme) or isinstance(scheme, Rsa2 | StandardWebhooks))


def _head_of(method: str, route: str) -> Request:
    """Return as much of a request as a check of its view needs."""
    return Request(method, route, "", {}, route=route)


def _answer(request: Request, response: Response) -> Answer:
    """Return the answer with this response. That to a HEAD request has no body."""
    if request.method == "HEAD":
        return Answer(Response(response.status, response.headers))
    return Answer(response)
