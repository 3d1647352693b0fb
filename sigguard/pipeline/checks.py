"""The order of checks.

Theory of operation
-------------------
A request starts as a *head*: a method, a target and headers, with the body still unread. Each
check takes what earlier checks proved, and either returns what it proved itself, frozen, or
raises `Refused`. So the only way to an `Accepted` is through every line of `Checks.check`.

The checks that need no body come first, so that a stranger is turned away cheaply. A body may
take long to arrive, and that has two consequences. The request with its body is a new object,
so nothing that was parsed from the head can pass for the body's content. And the key and the
time are judged once more at the end. The replay store comes last, so that only a request that
would be served uses up its nonce. Any exception other than `Refused` refuses the request too.

There is no I/O here. Whatever may wait goes through the ports, so the same coroutine runs on an
event loop and, under WSGI, without one.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from time import perf_counter

from sigguard.config.settings import Settings, loaded
from sigguard.errors import Refused, describe
from sigguard.keys.key import material_digest
from sigguard.messages.http import Request
from sigguard.messages.limits import is_heavy, size_of
from sigguard.pipeline.candidates import keys_in_force, may_call, reads_alike, same_key_now
from sigguard.pipeline.marks import Mark, check_marks, forbidden
from sigguard.pipeline.ports import Body, CheckingPorts, ClientLeft
from sigguard.pipeline.recognition import by_headers, by_parameters, read_again
from sigguard.pipeline.refusals import naming_compression
from sigguard.pipeline.repeats import record
from sigguard.pipeline.results import Accepted, Candidate, Offer, Signed, Trace
from sigguard.pipeline.signature import verify_signature
from sigguard.pipeline.window import WindowCheck, check_window, within_window
from sigguard.replay.claims import Claim

# Keys that were looked up less than this many seconds ago are not looked up again, which spares
# a user's key store a second query for the usual body that came with its headers.
_AN_INSTANT = 0.002


class Checks:
    def __init__(
        self,
        settings: Settings,
        ports: CheckingPorts,
        clock: Callable[[], float],
        check_time: WindowCheck = check_window,
        app_prefixes: Callable[[], Sequence[str]] = tuple,
        *,
        enforces_once: bool = False,
    ) -> None:
        """Unless `enforces_once`, an event is only noted, and `once` is taken as `deliver`."""
        self._ports, self._clock, self._check_time = ports, clock, check_time
        self._settings, self._enforces_once = settings, enforces_once
        self._config, self._app_prefixes = loaded(settings), app_prefixes

    async def check(
        self, head: Request, body: Body, marks: Sequence[Mark], trace: Trace
    ) -> Accepted:
        """Every check, in order. Each returns what it proved, or raises Refused."""
        ports, now = self._ports, self._clock()
        offer = await self.read_credentials(head, body, now, trace)
        candidates = await keys_in_force(offer, ports, now, trace)
        looked_up_at = self._clock(), perf_counter()
        candidates = within_window(candidates, now, self._check_time, trace)
        request = await join_body(offer, body, trace)
        offer, candidates = read_again(offer, candidates, request, trace)
        signed = await verify_signature(offer.scheme, request, candidates, ports, trace)
        check_unsigned(signed, trace)
        self.check_route(signed, marks, trace)
        signed, now, closes_at = await self.check_still_good(signed, looked_up_at, trace)
        return await record(
            offer, signed, now, closes_at, ports, self._settings, trace,
            enforces_once=self._enforces_once,
        )  # fmt: skip

    async def run(
        self, head: Request, body: Body, trace: Trace, marks: Sequence[Mark] = ()
    ) -> Accepted | Refused:
        """Check a request, and return its refusal instead of raising it."""
        try:
            return await self.check(head, body, marks, trace)
        except Refused as refusal:
            # A traceback would keep the body alive until the next garbage collection.
            refusal.__context__ = None
            return naming_compression(refusal.with_traceback(None), trace)
        except ClientLeft:
            raise
        except Exception as error:
            return _unavailable(error, trace)

    async def run_again(
        self,
        earlier: Accepted,
        head: Request,
        marks: Sequence[Mark],
        upheld: Collection[str],
        trace: Trace,
    ) -> Accepted | Refused:
        """Like `run`, for a request that a guard has accepted. `head` has this guard's route.

        `upheld` are the `on_repeat` policies that need no more enforcing.
        """
        try:
            return await self._check_again(earlier, head, marks, upheld, trace)
        except Refused as refusal:
            # The sender has proved who it is, so it is not unknown.
            return forbidden() if refusal.reason == "unknown_key" else refusal
        except Exception as error:
            return _unavailable(error, trace)

    async def _check_again(
        self,
        earlier: Accepted,
        head: Request,
        marks: Sequence[Mark],
        upheld: Collection[str],
        trace: Trace,
    ) -> Accepted:
        ports, now, proved = self._ports, self._clock(), earlier.signed
        trace.scheme, trace.credentials, trace.step = proved.scheme, proved.credentials, "key"
        trace.note = "A guard further out accepted it, but this one's keys or marks do not."
        if proved.scheme.name not in self._config.schemes:
            raise forbidden()
        key = trace.key = await same_key_now(proved._replace(request=head), ports, now)
        if not reads_alike(key, proved.key):
            raise forbidden()
        closes_at = self._check_time(key, proved.credentials, now)

        request = replace(proved.request, route=head.route, mount=head.mount)
        signed = proved._replace(key=key, request=request)
        if material_digest(key) != material_digest(proved.key):
            # Only this guard's own decryption key gives the plaintext that its app expects.
            candidates = [Candidate(key, proved.credentials, 0)]
            signed = await verify_signature(proved.scheme, request, candidates, ports, trace)
        check_unsigned(signed, trace)
        self.check_route(signed._replace(request=head), marks, trace)

        trace.step, trace.note = "replay", ""
        if key.on_repeat in upheld:
            caller = replace(
                earlier.caller, metadata=key.metadata, plaintext=signed.event.plaintext
            )
            return Accepted(earlier.offer, signed, caller, None)
        accepted = await record(
            earlier.offer, signed, now, closes_at, ports, self._settings, trace,
            enforces_once=self._enforces_once,
            outer_claim=earlier.record if isinstance(earlier.record, Claim) else None,
        )  # fmt: skip
        is_repeated = accepted.caller.repeated or earlier.caller.repeated
        return accepted._replace(caller=replace(accepted.caller, repeated=is_repeated))

    async def read_credentials(self, head: Request, body: Body, now: float, trace: Trace) -> Offer:
        """Headers decide the scheme. Without any, the parameters do, and they need the body."""
        if not (head.method.isascii() and head.method.isprintable()):
            raise Refused("malformed", "The method is not plain ASCII. Send one such as POST.")
        ports = self._ports
        schemes = await ports.schemes(now)
        if is_heavy(head):
            offer = await ports.compute(partial(by_headers, schemes, head, trace), size_of(head))
        else:
            offer = by_headers(schemes, head, trace)
        if offer:
            return offer
        needs_body = any(not scheme.headers for scheme in schemes)
        request = await _read(head, body, trace) if needs_body else head
        work = partial(by_parameters, schemes, self._config.schemes.values(), request, trace)
        return await ports.compute(work, size_of(request)) if is_heavy(request) else work()

    def check_route(self, signed: Signed, marks: Sequence[Mark], trace: Trace) -> None:
        trace.step = "route"
        if not may_call(signed.key, signed.request, self._app_prefixes):
            raise forbidden()
        check_marks(marks, signed.key.scheme, signed.key.id)

    async def check_still_good(
        self, signed: Signed, looked_up_at: tuple[float, float], trace: Trace
    ) -> tuple[Signed, float, float | None]:
        """Judge the key and the time afresh. Return the time, and when the window closes."""
        trace.step = "replay"
        now = self._clock()
        waited = max(abs(now - looked_up_at[0]), perf_counter() - looked_up_at[1])
        if waited > _AN_INSTANT or not signed.key.is_valid_at(now):
            signed = signed._replace(key=await same_key_now(signed, self._ports, now))
            check_unsigned(signed, trace)
            self.check_route(signed, (), trace)
            trace.step, now = "replay", self._clock()
        return signed, now, self._check_time(signed.key, signed.credentials, now)


async def join_body(offer: Offer, body: Body, trace: Trace) -> Request:
    trace.step = "content"
    return await _read(offer.request, body, trace) if offer.scheme.headers else offer.request


def check_unsigned(signed: Signed, trace: Trace) -> None:
    trace.step = "coverage"
    allowed = signed.key.allow_unsigned
    if allowed is not None and (extra := set(signed.reading.unsigned).difference(allowed)):
        raise Refused("unsigned_content", "{} is not signed. Sign it, or omit it.", min(extra))


def _unavailable(error: Exception, trace: Trace) -> Refused:
    trace.note = f"The {trace.step} check failed: {describe(error)}"
    return Refused("unavailable", "The server cannot check requests just now. Try again shortly.")


async def _read(head: Request, body: Body, trace: Trace) -> Request:
    started = perf_counter()
    try:
        request = trace.request = head.with_body(await body.read())
    finally:
        trace.waiting_seconds = perf_counter() - started
    trace.body_was_read = True
    return request
