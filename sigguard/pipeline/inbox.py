"""The inbox's rules: which row stands for an event, and when its transaction may commit.

The row is written in the app's own transaction, so the database alone judges whether an event has
been handled, and the replay store is not asked. One delivery goes like this:

    the checks     name the row.
    the mark       calls `Entry.enter`, which inserts the row, and runs the view under `with entry`.
    the guard      calls `Entry.close` with the response. That commits if the view has returned
                   and the response is a success.
    a checkpoint   calls `Entry.check`. Any other 2xx but a duplicate's becomes 503.
    in any case    `Entry.roll_back` ends a transaction that is still open.

`sigguard/inbox/` does the SQL.
"""

import json
from collections.abc import Callable, Sequence
from hashlib import sha256
from typing import Literal, Protocol

from sigguard.caller import Caller
from sigguard.errors import ConfigError, Refused, describe, log_word
from sigguard.keys.key import Key
from sigguard.messages.http import Response
from sigguard.pipeline.marks import InboxChoice, Mark
from sigguard.pipeline.replay import Duplicate
from sigguard.pipeline.responses import HeldResponse, Replaced
from sigguard.pipeline.results import Row, Signed
from sigguard.schemes.base import Scheme

Opened = Literal["inserted", "duplicate", "in_progress"]

_NEEDS_EVENT_ID = (
    "so its inbox cannot tell events apart. Give the mark event_id=, a function of the caller "
    "and the body. docs/callbacks.md has one for each provider."
)


class Transaction(Protocol):
    """The app's transaction for one delivery."""

    async def insert(self, rows: Sequence[Row]) -> Opened:
        """Insert the event's rows, unless it has any of them. A handshake has none."""

    async def commit(self) -> None:
        """Commit the row with the view's work, or raise."""

    async def roll_back(self) -> None:
        """End the transaction, unless it has ended."""


def inbox_among(marks: Sequence[Mark]) -> InboxChoice | None:
    """Return the inbox of a view with these marks, if it has one."""
    found = None
    for mark in marks:
        if found and mark.inbox and mark.inbox != found:
            raise ConfigError("The view's marks have two inboxes. Keep one of them.")
        found = found or mark.inbox
    return found


def misfit(inbox: InboxChoice, scheme: Scheme, key: Key) -> str:
    """Say why this key's requests can never use the inbox, or return ""."""
    if not key._is_providers:
        return (
            f"The {key.scheme} key {key.id} is for API calls, and an inbox is for events. If it "
            'is a provider\'s, set on_repeat = "once".'
        )
    if inbox.event_id is None and not scheme._names_events(key):
        return f"{key.scheme} signs no event id, {_NEEDS_EVENT_ID}"
    return ""


def rows_of(signed: Signed, caller: Caller, inbox: InboxChoice) -> list[Row]:
    """Return the event's rows. A handshake has none, since it must reach the view each time.

    The id is a stored format. It leaves out the secret, the method and the host, which can change
    between two copies.
    """
    key, request = signed.key, signed.request
    if not key._is_providers:
        raise ConfigError(misfit(inbox, signed.scheme, key))
    event = signed.event
    if not event._is_retried or (event.id is None and signed.scheme._is_handshake(request)):
        return []
    segments = [each for each in f"{request.mount}/{request.route}".split("/") if each]
    place = json.dumps([key.scheme, key.id, "/".join(segments)]).encode()
    names = [_event_id(signed, caller, inbox)]
    if signed.scheme._signs_checksum:
        # Under PayPal a forged copy has the same text, and an event signed anew the same body.
        names.append(signed.digest if inbox.event_id else request.body)
    ids = [sha256(place + name).hexdigest()[:32] for name in names]
    return [Row(id_, key.scheme[:64], log_word(event.id or "", 200)) for id_ in ids]


def _event_id(signed: Signed, caller: Caller, inbox: InboxChoice) -> bytes:
    """Return what names the event. Equal bodies can be two events, so nothing is guessed."""
    found: object = signed.event.id
    if inbox.event_id is not None:
        found = inbox.event_id(caller, signed.for_app.body)
        if type(found) is int:
            found = str(found)
        if not (found and isinstance(found, str | bytes)):
            raise ConfigError("The mark's event_id function must return text or bytes, not empty.")
    elif found is None and signed.event.is_named_by_signed_text:
        found = signed.digest
    if isinstance(found, str):
        return found.encode("utf-8", "surrogatepass")
    if isinstance(found, bytes):
        return found
    raise ConfigError(f"This {signed.key.scheme} request has no signed id, {_NEEDS_EVENT_ID}")


class Entry:
    """One delivery to a view that has an inbox."""

    transaction: Transaction | None = None  # The integration supplies it.
    may_succeed = False  # whether a 2xx may leave: the row is committed, by this delivery or before
    _is_open = False
    _depth = 0  # of the marks that are running. A class has one on each of its layers.
    _has_returned = False
    _failure = ""

    def __init__(
        self,
        inbox: InboxChoice,
        signed: Signed,
        rows: Sequence[Row],
        arrived_at: float,
        accept: Callable[[], None],
        refuse: Callable[[Refused, str], Response],
    ) -> None:
        """`accept` and `refuse` report a decision. `refuse` takes a note for the log."""
        self.inbox = inbox
        self.arrived_at = arrived_at  # by `perf_counter`
        self._signed = signed
        self._rows = rows
        self._accept = accept
        self._refuse = refuse

    async def enter(self) -> Response | None:
        """Insert the row, as the view is about to run. Return the answer if it must not."""
        if self._has_returned or self._failure:
            return self.unavailable("The marked function was called twice. Mark only the view.")
        if not self._is_open:
            assert self.transaction
            try:
                opened = await self.transaction.insert(self._rows)
            except Exception as error:
                return self.unavailable(f"The inbox cannot take the event: {describe(error)}")
            if opened == "duplicate":
                self.may_succeed = True
                return self._refuse(Duplicate(self._signed.event), "")
            if opened == "in_progress":
                return self._refuse(Refused.in_progress(), "")
            self._is_open = True
            self._accept()
        return None

    def __enter__(self) -> None:
        self._depth += 1

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._depth -= 1
        self._has_returned = not self._depth
        if error is not None:
            self.fail(describe(error))

    def fail(self, why: str) -> None:
        """Rule out a commit, whatever the app goes on to answer."""
        self._failure = self._failure or why

    async def close(self, held: HeldResponse) -> None:
        """Commit or roll back, by the response that has reached the guard."""
        is_success = not held.streams_because and held.is_success(self._signed.event)
        if self._has_returned and is_success and not self._failure:
            assert self.transaction
            try:
                await self.transaction.commit()
                self.may_succeed = True
            except Exception as error:
                self.fail(describe(error))
        elif self._has_returned:
            self.fail("the answer is no success for this provider, or is an endless stream")
        # A view that outlives a time limit must stay in its transaction, or its work would commit.
        if not self._depth:
            await self.roll_back()

    def check(self, status: int) -> None:
        """Raise `Replaced` if a response with this status must not leave."""
        if 200 <= status < 300 and not self.may_succeed:
            why = self._failure or "the marked view did not run to its end"
            raise Replaced(self.unavailable(f"The event is not known to be committed: {why}"))

    async def roll_back(self) -> None:
        """End the transaction, unless it has ended."""
        if self.transaction is not None:
            await self.transaction.roll_back()

    def unavailable(self, note: str) -> Response:
        """Log why the event cannot be handled, and return the answer that has it sent again."""
        self.fail(note)
        return self._refuse(Refused.unavailable(), note)
