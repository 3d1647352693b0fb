"""Checkpoints, which an app's response passes on its way out, and the outcomes judged there.

A guard has one checkpoint. Under an integration there is a second where the response leaves the
app, since a commit in middleware or in tear-down can still fail after the first. An adapter drives
a checkpoint like this:

    holds is false    it passes the status and headers through `headers`, and that is all.
    holds is true     it calls `hold`, and adds the body for as long as that `wants_more`. It sends
                      what `send_off` returns and any rest of the body. If `awaits_verdict`, it
                      calls `ended` when the body is complete. Under ASGI that awaits its return.
    the app raises    it calls `raised`, before the answer or after.

An *outcome* is what the replay store must hear: of an event under `once`, or of a claim under
`retry_failed`. The two lean opposite ways. To deliver an event again is safe, so in any doubt it
is not recorded as a success. To release a claim lets a request pay again, so any doubt keeps it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from time import perf_counter

from sigguard.config.signing_keys import ResponsePolicy
from sigguard.errors import describe, log_word
from sigguard.messages.http import Pair, Response
from sigguard.pipeline.inbox import Entry
from sigguard.pipeline.ports import Ports
from sigguard.pipeline.responses import HeldResponse, made_private, marked_unsigned, signed_response
from sigguard.pipeline.results import Accepted, Signed
from sigguard.replay.claims import Claim
from sigguard.replay.events import Delivery

_TRIES_TO_REOPEN = 3


class Outcome(ABC):
    """The result of one request, as it is put together from the verdicts of its checkpoints."""

    # Whether success depends on the response's body, and not only on its status.
    needs_body: bool

    def __init__(self) -> None:
        # One for each checkpoint, from the inside out. None until that checkpoint has judged.
        self.verdicts: list[bool | None] = []

    def add_checkpoint(self) -> int:
        """Count one more checkpoint, outside the others, and return its position."""
        self.verdicts.append(None)
        return len(self.verdicts) - 1

    async def judge(self, position: int, *, succeeded: bool) -> None:
        """Take a checkpoint's verdict. Only its first one counts."""
        if self.verdicts[position] is None:
            self.verdicts[position] = succeeded
            await self._record(is_outermost=position == len(self.verdicts) - 1)

    async def raised(self, position: int, error: BaseException, *, has_answered: bool) -> None:
        """Take an exception that has passed a checkpoint, perhaps after a success has.

        Cancellation and a worker's time-out are no `Exception`, and no failure. The view may still
        be running in a thread, so its request must stay used up.
        """
        if isinstance(error, Exception):
            await self.judge(position, succeeded=False)

    @abstractmethod
    def refused(self) -> None:
        """Hear that a mark has refused the request, after the app has begun on it."""

    @abstractmethod
    def verdict_on(self, held: HeldResponse, *, until_return: bool) -> bool | None:
        """Judge a response that is about to go on. None means: a success if the app ends well."""

    @abstractmethod
    def is_final_at(self, position: int) -> bool:
        """Whether nothing that may still happen at this checkpoint can matter."""

    @abstractmethod
    async def _record(self, *, is_outermost: bool) -> None:
        """Tell the store, if the verdict that has just come decides the outcome."""


class ClaimOutcome(Outcome):
    """Releases a claim if the app has finished with the request, and no 2xx has left it."""

    needs_body = False

    def __init__(self, claim: Claim, ports: Ports) -> None:
        super().__init__()
        self._claim = claim
        self._ports = ports

    def refused(self) -> None:
        # The app may catch the refusal and pay all the same. With no verdict, the claim is kept.
        self.add_checkpoint()

    def verdict_on(self, held: HeldResponse, *, until_return: bool) -> bool:
        return 200 <= held.status < 300

    def is_final_at(self, position: int) -> bool:
        return self.verdicts[position] is not None

    async def _record(self, *, is_outermost: bool) -> None:
        # A time-out further out can answer while the view is still running.
        app_has_finished = None not in self.verdicts
        if is_outermost and app_has_finished and not self.verdicts[-1]:
            try:
                await self._ports.store.release(self._claim)
            except Exception as error:
                self._ports.log.error(
                    "A failed request's retry will be refused: %s", describe(error)
                )


class EventOutcome(Outcome):
    """Records an event as handled if every checkpoint saw a success, and the app ended well.

    An exception that the app's own error handler answers with success is not seen here.
    """

    needs_body = True

    def __init__(self, delivery: Delivery, signed: Signed, ports: Ports) -> None:
        super().__init__()
        self._delivery = delivery
        self._signed = signed
        self._ports = ports
        self._recorded: bool | None = None
        self._has_sent_success = False
        self._error = ""  # describes the first exception
        self._was_cut_short = False  # by a cancellation, before the answer was complete
        self._has_warned = False

    async def raised(self, position: int, error: BaseException, *, has_answered: bool) -> None:
        # After the answer, cancellation too has cut some work short, such as a background task.
        # `GeneratorExit` only means that the server has stopped reading the response.
        has_answered = has_answered or bool(self.verdicts[position])
        if isinstance(error, Exception) or (has_answered and not isinstance(error, GeneratorExit)):
            await self.fail(error)
        elif self.verdicts[position] is None:
            self.cut_short()

    async def fail(self, error: BaseException) -> None:
        """Take an exception, whatever the app then answers."""
        self._error = self._error or describe(error)
        await self._record(is_outermost=False)

    def cut_short(self) -> None:
        """Let the hold run out. It is not ended, since the view may still run in a thread."""
        self._was_cut_short = True
        self._ports.store.let_go(self._delivery)
        self._warn_of_lost_work()

    def refused(self) -> None:
        self._error = self._error or "a mark refused the request"

    def verdict_on(self, held: HeldResponse, *, until_return: bool) -> bool | None:
        if not held.is_success(self._signed.event):
            return False
        return None if until_return or held.streams_because else True

    def must_withdraw_success(self) -> bool:
        """Whether an answer that has waited must become 503. If so, log why."""
        if self._error:
            message = "%s gets 503 in place of its success, since the app then failed (%s)."
            self._ports.log.error(message, self._name(), self._error)
        return bool(self._error)

    def sent_success(self) -> None:
        """Hear that a success is on its way to the sender."""
        self._has_sent_success = True
        self._warn_of_lost_work()

    def is_final_at(self, position: int) -> bool:
        return self.verdicts[position] is False

    def _result(self) -> bool | None:
        """Return whether the app has succeeded, or None if a checkpoint has yet to judge."""
        if self._error or False in self.verdicts:
            return False
        return None if None in self.verdicts else True

    async def _record(self, *, is_outermost: bool) -> None:
        """Tell the store what it has not heard yet. If it fails, the answer still leaves."""
        succeeded = self._result()
        self._warn_of_lost_work()
        if succeeded is None or succeeded is self._recorded:
            return
        reopens = self._recorded is True
        self._recorded = succeeded
        # An event that is left running is delivered again. One that is left succeeded is not.
        for _ in range(_TRIES_TO_REOPEN if reopens else 1):
            try:
                work = self._ports.store.finish(self._delivery, succeeded)
                # A failure often comes with a cancellation, which must not keep it from the store.
                return await (work if succeeded else self._ports.uncancelled(work))
            except Exception as error:
                self._ports.log.error("An event's outcome was not recorded: %s", describe(error))
        if reopens:
            self._ports.log.error(
                "%s may still count as handled. If a resend gets duplicate, forget the event.",
                self._name(),
            )

    def _warn_of_lost_work(self) -> None:
        """Tell the operator, once, that the sender heard success for work that may be lost."""
        is_lost = self._was_cut_short or self._error or False in self.verdicts
        if not (is_lost and self._has_sent_success) or self._has_warned:
            return
        self._has_warned = True
        self._ports.log.error(
            "%s was answered with success, but the app failed (%s). The sender may not try again "
            "by itself. Resend the event.",
            self._name(),
            self._error or "its view did not answer with success",
        )

    def _name(self) -> str:
        """Return how the log refers to the event."""
        signed = self._signed
        event_id = log_word(signed.event.id or signed.event._unsigned_id) or "with no id"
        route = f"{log_word(signed.request.method)} {log_word(signed.request.route, 200)}"
        return f"The {signed.scheme.name} event {event_id} on {route}"


class Checkpoint:
    """One point that a response passes, where the outcomes that it watches are judged."""

    headers_read: tuple[bytes, ...] = ()  # the only ones that `headers` reads or changes
    signs = False  # whether the response is signed here
    holds = False  # whether the response must wait here
    needs_body = False  # whether its body must too
    awaits_verdict = False  # whether a success was sent off before it could be judged
    # False once a response or an exception has passed. No later request is judged by that.
    is_open = True
    # The event whose success has been sent off, and meets no checkpoint after this one.
    last_to_judge: EventOutcome | None = None
    # Each outcome, with this checkpoint's position among those that judge it.
    _outcomes: tuple[tuple[Outcome, int], ...] = ()
    # Under an inbox: is given the response's status, and raises `Replaced` for a false success.
    _check_status: Callable[[int], None] | None = None

    def __init__(self, method: str, limit: int) -> None:
        """`method` is the request's, and `limit` is the most bytes of a response that are held."""
        self.made_at = perf_counter()
        self._method = method
        self._limit = limit

    def watch(self, outcome: Outcome) -> None:
        """Judge this outcome here too. Call this for the innermost checkpoint first."""
        self._outcomes += ((outcome, outcome.add_checkpoint()),)
        self.holds = True
        self.needs_body = self.needs_body or outcome.needs_body

    def check_status_with(self, check: Callable[[int], None] | None) -> None:
        """Have this function see the status before the response leaves."""
        self._check_status = check
        self.holds = self.holds or check is not None

    @property
    def is_final(self) -> bool:
        """Whether `ended` and `raised` have nothing left to do."""
        return all(outcome.is_final_at(position) for outcome, position in self._outcomes)

    def headers(self, status: int, headers: list[Pair]) -> list[Pair]:
        """Return the headers with which the response goes on."""
        return headers

    def hold(self, status: int, headers: list[Pair]) -> HeldResponse:
        """Begin to collect a response."""
        held = HeldResponse(self._method, status, self.headers(status, headers), self._limit)
        if self._outcomes or self._check_status:
            held.awaits_end = True
        if not self.needs_body:
            held.streams_because = "only the status matters"
        return held

    async def send_off(self, held: HeldResponse, *, until_return: bool = False) -> Response:
        """Return the response so far. Its outcome is recorded before the sender can act on it.

        With `until_return`, an event's success awaits `ended`, and the adapter holds it back.
        """
        if self._check_status:
            self._check_status(held.status)
        for outcome, position in self._outcomes:
            verdict = outcome.verdict_on(held, until_return=until_return)
            is_last = position == len(outcome.verdicts) - 1
            if verdict is not False and is_last and isinstance(outcome, EventOutcome):
                self.last_to_judge = outcome
                if not until_return:
                    outcome.sent_success()
            if verdict is None:
                self.awaits_verdict = True
            else:
                await outcome.judge(position, succeeded=verdict)
        return held.collected()

    async def ended(self, *, is_complete: bool = True) -> None:
        """Hear that the app is done. All but an event's success was judged as it was sent off."""
        for outcome, position in self._outcomes:
            if is_complete:
                await outcome.judge(position, succeeded=True)
            elif isinstance(outcome, EventOutcome):
                outcome.cut_short()

    async def raised(self, error: BaseException) -> None:
        """Hear that the app has raised."""
        self.is_open = False
        for outcome, position in self._outcomes:
            await outcome.raised(position, error, has_answered=self.awaits_verdict)


class GuardCheckpoint(Checkpoint):
    """The guard's own checkpoint, where the response is also marked private and signed."""

    headers_read = (b"cache-control", b"location")

    def __init__(
        self,
        accepted: Accepted,
        policy: ResponsePolicy | None,
        limit: int,
        ports: Ports,
        clock: Callable[[], float],
        entry: Entry | None,
    ) -> None:
        """`policy` says how to sign the response, or is None if it is not signed here."""
        signed = accepted.signed
        super().__init__(signed.request.method, limit)
        self._signed = signed
        self._policy = policy
        self._ports = ports
        self._clock = clock
        if policy is not None:
            self.signs = self.holds = self.needs_body = True
        self.entry = entry
        if entry is not None:
            self.check_status_with(entry.check)
            self.needs_body = True
        self.outcome: Outcome | None = None  # what the store must still hear of the request
        if isinstance(accepted.record, Delivery):
            self.outcome = EventOutcome(accepted.record, signed, ports)
        elif accepted.record is not None and signed.key.on_repeat == "retry_failed":
            self.outcome = ClaimOutcome(accepted.record, ports)
        if self.outcome is not None:
            self.watch(self.outcome)

    def share_with(self, outermost: Checkpoint | None) -> None:
        """Have the outcome judged also where the response leaves the app, if that is known."""
        if self.entry is not None and outermost is not None:
            outermost.check_status_with(self.entry.check)
            self.entry.arrived_at = outermost.made_at  # Middleware may begin a transaction.
        if self.outcome is None or outermost is None:
            return
        if outermost.is_open:
            outermost.watch(self.outcome)
        elif isinstance(self.outcome, ClaimOutcome):
            # Middleware has answered before it ran the app. With no verdict, the claim is kept.
            self.outcome.add_checkpoint()

    def headers(self, status: int, headers: list[Pair]) -> list[Pair]:
        """Return the headers with `Cache-Control: private`."""
        self.is_open = False
        if 300 < status < 309:
            self._ports.log.redirect(self._signed.request, Response(status, headers))
        return made_private(headers)

    async def send_off(self, held: HeldResponse, *, until_return: bool = False) -> Response:
        """Record the outcome, and return the response so far, signed if it is whole."""
        if self.entry is not None:
            await self.entry.close(held)
        response = await super().send_off(held, until_return=until_return)
        if self._policy is None:
            return response
        if held.streams_because:
            return marked_unsigned(response, held.streams_because)
        work = partial(signed_response, held, self._signed, self._policy, self._clock())
        return await self._ports.sign(work, held.size)

    async def raised(self, error: BaseException) -> None:
        if self.entry is not None:
            self.entry.fail(describe(error))
            await self.entry.roll_back()
        await super().raised(error)

    async def failed(self, error: BaseException) -> None:
        """Hear that an event's work is lost, whatever the app goes on to answer."""
        if self.entry is not None:
            self.entry.fail(describe(error))
        if isinstance(self.outcome, EventOutcome):
            await self.outcome.fail(error)

    def refused(self) -> None:
        """Hear that a mark has refused the request, after the app has begun on it."""
        if self.entry is not None:
            self.entry.fail("a mark refused the request")
        if self.outcome is not None:
            self.outcome.refused()
