"""What a guard leaves in a request's scope or environ, for marked views and for inner guards."""

from collections.abc import MutableMapping, Sequence
from typing import Any

from sigguard.adapters.middleware import Started
from sigguard.caller import CALLER_KEY
from sigguard.messages.http import Request
from sigguard.pipeline.gate import Answer, Duty, Forward, Gate, Unverified
from sigguard.pipeline.marks import Mark
from sigguard.pipeline.ports import Body
from sigguard.pipeline.results import Signed

VISIT_KEY = "sigguard.visit"
# Holds the checkpoint at which the response leaves the app, where an integration has set one up.
OUTERMOST_KEY = "sigguard.outermost"

# An ASGI scope or a WSGI environ.
Holder = MutableMapping[str, Any]


class Visit:
    """One request's passage through one guard.

    It keeps no reference to the holder, since a cycle would keep the body in memory.
    """

    marks: Sequence[Mark] = ()  # those by which the gate has judged the request
    verifier: Gate | None = None  # this guard's gate, or that of one further out
    _signed: Signed  # what the verifier proved

    def __init__(self, started: Started[Any], holder: Holder) -> None:
        self.started = started
        # The plain middlewares always verify for themselves.
        if started.sees_marks and (outer := holder.get(VISIT_KEY)):
            if outer.verifier and outer.verifier is not started.gate:
                self.verifier, self._signed = outer.verifier, outer._signed
        holder[VISIT_KEY] = self

    async def decide(
        self, holder: Holder, duty: Duty, head: Request, body: Body, client: str
    ) -> Answer | Forward | Unverified:
        """Ask the gate, and leave the caller in the holder. No request is verified twice."""
        gate, self.marks = self.started.gate, duty.marks
        if self.verifier and not duty.is_probe:
            return await gate.decide_again(duty, self._signed, head)
        outcome = await gate.decide(duty, head, body, client)
        if isinstance(outcome, Forward):
            self.verifier, self._signed, holder[CALLER_KEY] = gate, outcome.signed, outcome.caller
        return outcome
