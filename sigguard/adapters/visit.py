"""What a guard leaves in a request's scope or environ, for marked views and for inner guards."""

from collections.abc import MutableMapping, Sequence
from contextvars import ContextVar
from typing import Any

from sigguard.adapters.middleware import Started
from sigguard.caller import CALLER_KEY
from sigguard.messages.http import Request, Response
from sigguard.pipeline.gate import Answer, Duty, FollowUp, Forward, Unverified
from sigguard.pipeline.marks import Mark
from sigguard.pipeline.ports import Body
from sigguard.pipeline.vouchers import Voucher

VISIT_KEY = "sigguard.visit"
# Holds the checkpoint at which the response leaves the app, where an integration has set one up.
OUTERMOST_KEY = "sigguard.outermost"

# An ASGI scope or a WSGI environ.
Holder = MutableMapping[str, Any]

# A bridge from ASGI to WSGI makes an environ with nothing of the scope, but keeps the context.
voucher_in_context: ContextVar[Voucher | None] = ContextVar("sigguard.voucher", default=None)


class Visit:
    """One request's passage through one guard.

    It keeps no reference to the holder, since a cycle would keep the body in memory.
    """

    marks: Sequence[Mark] = ()  # those by which the gate has judged the request
    follow_up: FollowUp | None = None  # once this guard has accepted the request
    # What a mark has refused the request with. The guard sends it in place of the app's answer.
    refusal: Response | None = None

    def __init__(self, started: Started[Any], holder: Holder) -> None:
        self.started = started
        outer: Visit | None = holder.get(VISIT_KEY)
        # That of a guard further out, until this one has accepted the request.
        self.voucher: Voucher | None = outer.voucher if outer else voucher_in_context.get()
        holder[VISIT_KEY] = self

    async def decide(
        self, holder: Holder, duty: Duty, head: Request, body: Body, client: str
    ) -> Answer | Forward | Unverified:
        """Ask the gate, and leave the caller in the holder."""
        self.marks = duty.marks
        outcome = await self.started.gate.decide(duty, head, body, client, self.voucher)
        if isinstance(outcome, Forward):
            self.voucher = outcome.voucher
            self.follow_up = outcome.follow_up
            holder[CALLER_KEY] = outcome.caller
        elif self.voucher and not self.voucher.is_taken:
            holder.pop(CALLER_KEY, None)  # It is that of another request.
        return outcome

    def refuse(self, refusal: Response) -> None:
        """Make a mark's refusal the answer, whatever the app goes on to do."""
        self.refusal = self.refusal or refusal
        if self.follow_up and self.follow_up.outcome:
            self.follow_up.outcome.refused()
