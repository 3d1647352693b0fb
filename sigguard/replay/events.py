"""The states of an event under `on_repeat = "once"`, and every change between them.

A sender delivers one event many times, until it hears success. A store keeps one record for the
event at each endpoint. `begin` changes it before the app runs, and `finish` when the app is done.

    state                       begin answers   and leaves   finish(success)   finish(failure)
    (none)                      new, or (1)     running      failed (2)        no change
    running, and held (3)       in_progress     no change    succeeded         failed
    running, no longer held     repeated        running      succeeded         failed
    failed                      repeated        running      no change         no change
    succeeded                   duplicate (4)   no change    no change         failed (5)

    (1) "repeated" if the event has been noted before, or the store may have lost it.
    (2) The record is gone, and may have held this delivery's failure.
    (3) For 20 seconds after `begin` or `renew`. Only the last to begin can renew or finish.
    (4) "repeated" if the store has lost data since, because that may have been a (5).
    (5) This *reopens* the event, and so does `sigguard events forget`.

An event is also *noted* as seen, even where `once` is not enforced. A note is a record under the
event's *alias*, which is a name that leaves out the endpoint, and a record of the signed text. A
note can only set `caller.repeated`. It never holds an event back.

Two properties follow. No event is dropped, since only a success under its name leads to
"duplicate". No event runs twice without `caller.repeated`, since only one with no note is "new".
"""

from collections.abc import Awaitable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from hashlib import sha256
from typing import Any, Final, Literal, NamedTuple, Protocol, cast

from sigguard.keys.key import Key
from sigguard.replay.claims import GRACE_SECONDS
from sigguard.replay.steps import Changes, EventRecord, Found, History, Record, Step, TextRecord

HOLD_SECONDS = 20
REMEMBER_UNTIMED = 3650 * 86400  # a key's default where no time is signed, so no copy is stale
# A copy that comes this long after the success is likely a person's resend, and no retry.
_LATE_SECONDS = 3600
# Most providers retry for no longer than this, so after a store's birth or loss, an event that it
# does not know may be a retry for this long.
_DOUBT_SECONDS = 4 * 86400 + GRACE_SECONDS
# Stands for the alias once a text has come under more than one.
SEVERAL_EVENTS = "*"
_RUNNING = ("new", "repeated")
# All ids of one key start with this many equal digits, so a cluster can keep them on one node.
SENDER_DIGITS = 4
_HASH_DIGITS = 24

Verdict = Literal["new", "repeated", "in_progress", "duplicate"]
Begun = Verdict | Literal["late_duplicate"]  # Only a built-in store knows the last.
Part = str | bytes


@dataclass(unsafe_hash=True)
class Delivery:
    """One arrival of an event. `event` names the event, and `text` the text that was signed."""

    event: Final[str]
    text: Final[str]
    token: Final[str]
    started_at: Final[float]
    expires_at: Final[float]


class EventStore(Protocol):
    """What a replay store adds to support `once`. Under ASGI, the methods may be `async`.

    Such a store takes a note as a `begin` that is never finished, so one request calls `begin`
    several times.
    """

    def begin(self, delivery: Delivery) -> Verdict | Awaitable[Verdict]:
        """Record the delivery in one atomic step. The app runs for "new" and "repeated"."""

    def finish(self, delivery: Delivery, succeeded: bool) -> object:
        """Record the delivery's outcome. A failure that follows its success may be ignored."""


class Aliases(NamedTuple):
    """The ids under which an event may have been noted."""

    shared: str  # by all endpoints of the key's id
    of_route: str  # Stores hold notes under this one too. It is read, and not written.
    expires_at: int  # of the note. In whole seconds, a burst of copies writes it only once.


def note(delivery: Delivery, aliases: Aliases) -> Step[bool]:
    """Return the step that notes an event. It answers whether it may have been seen before."""
    return Step(_kinds_of_note(delivery, aliases), partial(_note, delivery, aliases), True, None)


def begin(delivery: Delivery, aliases: Aliases) -> Step[Begun]:
    """Return the step that notes an event, and begins it unless it is running or has succeeded."""
    kinds = {delivery.event: EventRecord, **_kinds_of_note(delivery, aliases)}
    # A delivery that was answered with 503 must not hold the event.
    return Step(kinds, partial(_begin, delivery, aliases), True, partial(finish, delivery, False))


def finish(delivery: Delivery, succeeded: bool) -> Step[None]:
    """Return the step that records a delivery's outcome. A failure may follow its success."""
    decide = partial(_finish, delivery, succeeded)
    # If a success is lost, the event only runs again, marked. A lost failure may leave a success.
    must_last = not succeeded
    again = partial(finish, delivery, succeeded)
    return Step({delivery.event: EventRecord}, decide, must_last, again)


def renew(delivery: Delivery, at: float) -> Step[None]:
    """Return the step that has a running delivery's hold count from this time."""

    def decide(found: Found, history: History) -> tuple[None, Changes]:
        record: EventRecord | None = found.get(delivery.event)
        if record is None or record.token != delivery.token or record.state not in _RUNNING:
            return None, {}
        return None, {delivery.event: record._replace(started_at=max(at, record.started_at))}

    return Step({delivery.event: EventRecord}, decide, False, None)


def _kinds_of_note(delivery: Delivery, aliases: Aliases) -> dict[str, type[Record]]:
    return {aliases.shared: EventRecord, aliases.of_route: EventRecord, delivery.text: TextRecord}


def _note(
    delivery: Delivery, aliases: Aliases, found: Found, history: History
) -> tuple[bool, Changes]:
    """Decide a note. The alias's record only means "seen", whatever its state."""
    is_known_text, changes = _note_text(delivery, aliases, found)
    noted = _live(found, aliases.shared, delivery)
    expires_at = aliases.expires_at
    if noted is None or noted.expires_at < expires_at:
        changes[aliases.shared] = EventRecord("failed", ",", delivery.started_at, expires_at)
    is_known = is_known_text or bool(noted or _live(found, aliases.of_route, delivery))
    is_young = delivery.started_at - history.starts_at <= _DOUBT_SECONDS
    return is_known or is_young or history.is_clock_behind, changes


def _begin(
    delivery: Delivery, aliases: Aliases, found: Found, history: History
) -> tuple[Begun, Changes]:
    """Decide the first two columns of the table."""
    record: EventRecord | None = _live(found, delivery.event, delivery)
    if record is not None:
        if record.state in _RUNNING and record.token == delivery.token:
            # The store's reply was lost. A second write has Redis's replicas confirm the first.
            return cast(Verdict, record.state), {delivery.event: record}
        verdict = _held_back(record, delivery, history)
        if verdict is not None:
            _, changes = _note_text(delivery, aliases, found)
            return verdict, changes

    was_noted, changes = _note(delivery, aliases, found, history)
    state: Literal["new", "repeated"] = "repeated" if was_noted or record else "new"
    # A loss that was found on the way to this step does not come after it.
    started_at = max(delivery.started_at, history.starts_at)
    expires_at = max(delivery.expires_at, record.expires_at if record else 0)
    changes[delivery.event] = EventRecord(state, delivery.token, started_at, expires_at)
    return state, changes


def _finish(
    delivery: Delivery, succeeded: bool, found: Found, history: History
) -> tuple[None, Changes]:
    """Decide the last two columns of the table."""
    record: EventRecord | None = found.get(delivery.event)
    if record is None:
        doubtful = EventRecord("failed", ",", delivery.started_at, delivery.expires_at)
        return None, {delivery.event: doubtful} if succeeded else {}
    if record.token != delivery.token or record.state == "failed":
        return None, {}
    return None, {delivery.event: record._replace(state="succeeded" if succeeded else "failed")}


def _held_back(record: EventRecord, delivery: Delivery, history: History) -> Begun | None:
    """Return the verdict if this delivery must not begin, and else None."""
    if record.state == "failed":
        return None
    if record.state == "succeeded":
        if record.started_at < history.starts_at:
            return None
        is_late = delivery.started_at - record.started_at > _LATE_SECONDS
        return "late_duplicate" if is_late else "duplicate"
    # A delivery that began while the clock was ahead must not hold the event for days.
    is_recent = abs(delivery.started_at - record.started_at) < HOLD_SECONDS
    return "in_progress" if is_recent else None


def _note_text(delivery: Delivery, aliases: Aliases, found: Found) -> tuple[bool, Changes]:
    """Record the signed text. Also return whether it has come under another alias."""
    alias, expires_at = aliases.shared, aliases.expires_at
    record: TextRecord | None = _live(found, delivery.text, delivery)
    if record is None:
        return False, {delivery.text: TextRecord(alias, expires_at)}
    name = alias if record.alias == alias else SEVERAL_EVENTS
    changed = TextRecord(name, max(record.expires_at, expires_at))
    return name == SEVERAL_EVENTS, {} if changed == record else {delivery.text: changed}


def _live(found: Found, id_: str, delivery: Delivery) -> Any:
    """Return the record of this id, or None if it had expired when the delivery arrived."""
    record = found.get(id_)
    return record if record is not None and record.expires_at >= delivery.started_at else None


# The ids of events are a stored format. If one changed, every remembered event would be new again.
# An id is a few digits that stand for the key's id, followed by a hash of a list of parts. Each
# part follows its length there, so no two lists give the same input.


def make_id(key: Key, place: tuple[Part, ...], event: Sequence[Part]) -> str:
    """Return the id of one record of this key.

    `place` starts with the kind of record, and is the same for many events.
    """
    sender, hash_of_place = _start_of_ids(key.scheme, key.id, place)
    hasher = hash_of_place.copy()
    hasher.update(_encoded(event))
    digits: str = hasher.hexdigest()
    return sender + digits[:_HASH_DIGITS]


def companion_id(id_: str) -> str:
    """Return a second id that belongs to this one alone."""
    return id_[:SENDER_DIGITS] + sha256(_encoded([id_])).hexdigest()[:_HASH_DIGITS]


@lru_cache(maxsize=256)  # An endpoint gets many events.
def _start_of_ids(scheme: str, key_id: str, place: tuple[Part, ...]) -> tuple[str, Any]:
    """Return the sender's digits, and a hash that has been given all parts but the event's."""
    sender = sha256(_encoded([scheme, key_id])).hexdigest()[:SENDER_DIGITS]
    return sender, sha256(_encoded([scheme, key_id, *place]))


def _encoded(parts: Sequence[Part]) -> bytes:
    """Return the parts as bytes, each after its length and a colon."""
    # An id from JSON may hold half of a surrogate pair.
    raw = [
        each.encode("utf-8", "surrogatepass") if isinstance(each, str) else each for each in parts
    ]
    return b"".join([b"%d:%b" % (len(each), each) for each in raw])
