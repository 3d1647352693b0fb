"""The states of an event under `on_repeat = "once"`, and every change between them.

A sender delivers one event many times, until it hears success. A store changes the event's state
in two atomic steps: `begin` before the app runs, and `finish` when the app has answered.

    state                       begin answers   and leaves   finish(success)   finish(failure)
    (none)                      new, or (*)     running      succeeded         no change
    running, under 5 minutes    in_progress     no change    succeeded         failed (**)
    running, for longer         repeated        running      succeeded         failed (**)
    failed                      repeated        running      succeeded         no change
    succeeded                   duplicate       no change    no change         no change

    (*)  "repeated" if the signed text is known under another name, or the store has lost data.
    (**) Only for the delivery that is running, so that a late failure undoes nothing.

Two properties follow. No event is dropped, since only a success leads to "duplicate". No event
runs twice unmarked, since only an event with no state is "new".

The functions here are pure. The memory and SQLite stores call them, and `redis/lua/begin.lua` and
`finish.lua` repeat them inside Redis.
"""

import os
from collections.abc import Awaitable, Sequence
from dataclasses import dataclass
from hashlib import sha256
from typing import Literal, NamedTuple, Protocol

from sigguard.keys.key import Key

IN_PROGRESS_SECONDS = 300
# Stands for the event's name once a text has come under more than one.
SEVERAL_EVENTS = "*"
# All ids of one key start with this many equal digits, so a cluster can keep them on one node.
SENDER_DIGITS = 4

Verdict = Literal["new", "repeated", "in_progress", "duplicate"]


@dataclass(frozen=True)
class Delivery:
    """One arrival of an event. `event` names the event, and `text` the text that was signed."""

    event: str
    text: str
    token: str
    started_at: float
    expires_at: float


class EventStore(Protocol):
    """What a replay store adds to support `once`. Under ASGI, the methods may be `async`."""

    def begin(self, delivery: Delivery) -> Verdict | Awaitable[Verdict]:
        """Record the delivery in one atomic step. The app runs for "new" and "repeated"."""

    def finish(self, delivery: Delivery, succeeded: bool) -> object:
        """Record a success whatever the state is, and a failure only for the running token."""


class EventRecord(NamedTuple):
    """What a store keeps of an event. A running event's state is the verdict that began it."""

    state: Literal["new", "repeated", "failed", "succeeded"]
    token: str
    started_at: float
    expires_at: float


class TextRecord(NamedTuple):
    """What a store keeps of a signed text: the event that it came as."""

    event: str
    expires_at: float


def begin(
    delivery: Delivery,
    event: EventRecord | None,
    text: TextRecord | None,
    lost_at: float | None = None,
) -> tuple[Verdict, EventRecord, TextRecord]:
    """Return the verdict and the records to keep. `lost_at` is when the store last lost data."""
    now, expires_at = delivery.started_at, delivery.expires_at
    if text is None or text.expires_at < now:
        text = TextRecord(delivery.event, expires_at)
    name = text.event if text.event == delivery.event else SEVERAL_EVENTS
    text = TextRecord(name, max(text.expires_at, expires_at))

    if event is None or event.expires_at < now:
        may_be_lost = lost_at is not None and now - lost_at <= expires_at - now
        if name == SEVERAL_EVENTS or may_be_lost:
            return "repeated", EventRecord("repeated", delivery.token, now, expires_at), text
        return "new", EventRecord("new", delivery.token, now, expires_at), text
    if event.state == "succeeded":
        return "duplicate", event, text
    if event.token == delivery.token:
        # The store's reply was lost and the step was sent again, so it changes nothing.
        return "in_progress" if event.state == "failed" else event.state, event, text
    if event.state != "failed" and now - event.started_at < IN_PROGRESS_SECONDS:
        return "in_progress", event, text
    expires_at = max(event.expires_at, expires_at)
    return "repeated", EventRecord("repeated", delivery.token, now, expires_at), text


def finish(delivery: Delivery, event: EventRecord | None, succeeded: bool) -> EventRecord | None:
    """Return the record to keep once the app has answered."""
    if succeeded:
        expires_at = max(event.expires_at, delivery.expires_at) if event else delivery.expires_at
        return EventRecord("succeeded", delivery.token, delivery.started_at, expires_at)
    if event and event.token == delivery.token and event.state != "succeeded":
        return event._replace(state="failed")
    return event


def make_delivery(
    key: Key, name: Sequence[str | bytes], text_digest: bytes, now: float, remember: float
) -> Delivery:
    """The ids are a stored format: changing them would let every remembered event in again."""
    sender = _hash(key.scheme, key.id)[:SENDER_DIGITS]
    return Delivery(
        event=sender + _hash(key.scheme, key.id, "event", *name),
        text=sender + _hash(key.scheme, key.id, "text", text_digest),
        token=os.urandom(8).hex(),
        started_at=now,
        expires_at=now + remember,
    )


def _hash(*parts: str | bytes) -> str:
    """Each part follows its length, so no two lists of parts give the same input."""
    digest = sha256()
    for part in parts:
        # An id from JSON may hold half of a surrogate pair.
        data = part.encode(errors="surrogatepass") if isinstance(part, str) else part
        digest.update(b"%d:%b" % (len(data), data))
    return digest.hexdigest()[:24]
