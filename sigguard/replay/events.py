"""The states of an event under `on_repeat = "once"`, and every change between them.

A sender delivers one event many times, until it hears success. A store keeps one record for the
event at each endpoint, and changes it in atomic steps: `begin` before the app runs, and `finish`
when the app has answered or failed.

    state                       begin answers   and leaves   finish(success)   finish(failure)
    (none)                      new, or (1)     running      failed (2)        no change
    running, under 5 minutes    in_progress     no change    succeeded (3)     failed (4)
    running, for longer         repeated        running      succeeded (3)     failed (4)
    failed                      repeated        running      succeeded (3)     no change
    succeeded                   duplicate (5)   no change    no change         failed (6)

    (1) "repeated" if the event has been noted before, or the store may have lost it.
    (2) The record is gone, and may have held this delivery's failure.
    (3) Unless this delivery has already failed. Steps can reach a store out of order.
    (4) Only for the delivery that began last.
    (5) "repeated" if the store has lost data since, because that may have been a (6).
    (6) Only if no other delivery has succeeded. This *reopens* the event.

An event is also *noted* as seen, even where `once` is not enforced. A note is a record under the
event's *alias*, which is a name that leaves out the mount and the key's material, and a record of
the signed text. A note can only set `caller.repeated`. It never holds an event back.

Two properties follow. No event is dropped, since only a success under its name leads to
"duplicate". No event runs twice without `caller.repeated`, since only one with no note is "new".

The memory and SQLite stores call these functions inside a lock or a transaction.
`redis/lua/begin.lua` and `finish.lua` repeat them inside Redis.
"""

import math
from collections.abc import Awaitable
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

IN_PROGRESS_SECONDS = 300
# Stands for the alias once a text has come under more than one.
SEVERAL_EVENTS = "*"
# A record lists at most this many deliveries. A success of any older one does not count.
_MOST_DELIVERIES = 8
_SUCCEEDED = "+"

Verdict = Literal["new", "repeated", "in_progress", "duplicate"]


@dataclass(frozen=True, init=False)
class Delivery:
    """One arrival of an event. `event` names the event, and `text` the text that was signed."""

    event: str
    text: str
    token: str
    started_at: float
    expires_at: float

    def __init__(
        self, event: str, text: str, token: str, started_at: float, expires_at: float
    ) -> None:
        # As in `Caller`, this is quicker than the constructor that a frozen dataclass is given.
        fields = self.__dict__
        fields["event"] = event
        fields["text"] = text
        fields["token"] = token
        fields["started_at"] = started_at
        fields["expires_at"] = expires_at


class EventStore(Protocol):
    """What a replay store adds to support `once`. Under ASGI, the methods may be `async`.

    Such a store takes a note as a `begin` that is never finished, so one request calls `begin`
    several times.
    """

    def begin(self, delivery: Delivery) -> Verdict | Awaitable[Verdict]:
        """Record the delivery in one atomic step. The app runs for "new" and "repeated"."""

    def finish(self, delivery: Delivery, succeeded: bool) -> object:
        """Record the delivery's outcome. A failure that follows its success may be ignored."""


class EventRecord(NamedTuple):
    """What a store keeps of an event. A running event's state is the verdict that began it."""

    state: Literal["new", "repeated", "failed", "succeeded"]
    # The tokens of the deliveries that have not failed, oldest first and each between commas. One
    # that has succeeded starts with "+", as in ",a,+b,".
    tokens: str
    started_at: float
    expires_at: float


class TextRecord(NamedTuple):
    """What a store keeps of a signed text: the alias that it came under."""

    alias: str
    expires_at: float


class Records(Protocol):
    """A store's records, for the length of one atomic step."""

    def event(self, id_: str) -> EventRecord | None: ...

    def text(self, id_: str) -> TextRecord | None: ...

    def keep_event(self, id_: str, record: EventRecord) -> None: ...

    def keep_text(self, id_: str, record: TextRecord) -> None: ...


def note(records: Records, delivery: Delivery, alias: str, lost_at: float = -math.inf) -> bool:
    """Record that the event has been seen. Return whether it may have been seen before.

    `lost_at` is when the store last lost data. The alias's record only means "seen". Its state is
    "failed", so that a worker of an older version, which knows no other name, delivers the event.
    """
    now = delivery.started_at
    is_known_text = _note_text(records, delivery, alias)
    record = records.event(alias)
    if record is not None and record.expires_at >= now:
        if record.expires_at < delivery.expires_at:
            records.keep_event(alias, record._replace(expires_at=delivery.expires_at))
        return True
    records.keep_event(alias, EventRecord("failed", ",", now, delivery.expires_at))
    remember = delivery.expires_at - now
    return is_known_text or now - lost_at <= remember


def begin(records: Records, delivery: Delivery, alias: str, lost_at: float = -math.inf) -> Verdict:
    """Note the event, and begin its delivery unless it is running or has succeeded."""
    record = records.event(delivery.event)
    if record is not None and record.expires_at < delivery.started_at:
        record = None
    if record is not None:
        verdict = _verdict_without_change(record, delivery, lost_at)
        if verdict is not None:
            _note_text(records, delivery, alias)
            return verdict

    was_noted = note(records, delivery, alias, lost_at)
    state: Literal["new", "repeated"] = "repeated" if was_noted or record else "new"
    tokens = _with_delivery(record, delivery.token)
    # A loss that this very step has found does not come after it.
    started_at = max(delivery.started_at, lost_at)
    expires_at = max(delivery.expires_at, record.expires_at if record else 0)
    records.keep_event(delivery.event, EventRecord(state, tokens, started_at, expires_at))
    return state


def finish(records: Records, delivery: Delivery, succeeded: bool) -> None:
    """Record the outcome of a delivery. A failure may follow its success."""
    record = records.event(delivery.event)
    if record is None:
        if succeeded:
            doubtful = EventRecord("failed", ",", delivery.started_at, delivery.expires_at)
            records.keep_event(delivery.event, doubtful)
        return

    running = f",{delivery.token},"
    success = f",{_SUCCEEDED}{delivery.token},"
    if succeeded:
        tokens = record.tokens.replace(running, success)
    else:
        tokens = record.tokens.replace(running, ",").replace(success, ",")

    state = record.state
    began_last = record.tokens.endswith(running)
    if _SUCCEEDED in tokens:
        state = "succeeded"
    elif began_last or state == "succeeded":
        state = "failed"
    changed = EventRecord(state, tokens, record.started_at, record.expires_at)
    records.keep_event(delivery.event, changed)


def _verdict_without_change(
    record: EventRecord, delivery: Delivery, lost_at: float
) -> Verdict | None:
    """Return the verdict if this delivery must not begin afresh, and else None."""
    if record.state == "failed":
        return None
    if record.state == "succeeded":
        return "duplicate" if record.started_at >= lost_at else None
    if record.tokens.endswith(f",{delivery.token},"):
        return record.state  # The store's reply was lost, and the step was sent again.
    # A delivery that began while the clock was ahead must not hold the event for days.
    is_recent = abs(delivery.started_at - record.started_at) < IN_PROGRESS_SECONDS
    return "in_progress" if is_recent else None


def _note_text(records: Records, delivery: Delivery, alias: str) -> bool:
    """Record the signed text. Return whether it has also come under another alias."""
    record = records.text(delivery.text)
    if record is None or record.expires_at < delivery.started_at:
        records.keep_text(delivery.text, TextRecord(alias, delivery.expires_at))
        return False
    name = alias if record.alias == alias else SEVERAL_EVENTS
    records.keep_text(delivery.text, TextRecord(name, max(record.expires_at, delivery.expires_at)))
    return name == SEVERAL_EVENTS


def _with_delivery(record: EventRecord | None, token: str) -> str:
    """Return a record's tokens for a new delivery: those that are unfinished, and then this one."""
    if record is None:
        return f",{token},"
    unfinished = [each for each in record.tokens.split(",") if each and _SUCCEEDED not in each]
    kept = [*unfinished, token][-_MOST_DELIVERIES:]
    return ",".join(["", *kept, ""])
