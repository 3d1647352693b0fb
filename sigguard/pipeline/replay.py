"""The replay check: recording a verified request, and what its key's `on_repeat` says of a repeat.

A request is recorded in one of two ways.

- As a *claim*, which is a record of the signed text and the nonce. A second request with either is
  a replay. It is refused, or under `deliver` passed on with `caller.repeated` set.
- Under `once`, as a *delivery* of an event. A provider signs each retry afresh, so a claim would
  not know it. `replay/events.py` has the states of an event.

An event has two names. Its *name* holds the key and the endpoint, which is the method, the route,
the mount and this server's public address. The query and `Host` are no part of an endpoint. Only a
success under that name lets sigguard answer in the app's place. Its *alias* leaves out the
endpoint, so all share it. It is recorded in every mode, and can only set `caller.repeated`.

An event is known by its signed id. With none it is known by its whole signed text, so a retry that
is signed with a new time runs again, with `caller.repeated` set. With no signed time either, equal
texts a month apart can be two events. So such a record is brief, and only its note lasts.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from math import ceil
from time import perf_counter
from typing import Final, Literal
from urllib.parse import parse_qsl

from sigguard.caller import Caller, Params
from sigguard.config.settings import Settings, loaded
from sigguard.errors import ConfigError, Refused, describe
from sigguard.keys.key import Key, material_digest
from sigguard.messages.limits import size_of
from sigguard.pipeline.credentials import as_read_by
from sigguard.pipeline.ports import Ports
from sigguard.pipeline.results import Accepted, Candidate, Diagnostics, Signed
from sigguard.pipeline.signature import other_signatures
from sigguard.replay.claims import GRACE_SECONDS, Claim, Forgotten, make_claim, merge, new_token
from sigguard.replay.events import REMEMBER_UNTIMED, Aliases, Delivery, Part, make_id
from sigguard.replay.stores import UsersStore
from sigguard.schemes.base import Credentials, Event
from sigguard.schemes.declared import DeclaredScheme
from sigguard.schemes.registry import runs_our_code

_NO_NAMES: frozenset[str] = frozenset()
# Most providers retry for no longer than this.
_RETRIES_END = 4 * 86400


class Duplicate(Refused):
    """The app has already succeeded with this event. The sender must hear success, to stop."""

    def __init__(self, event: Event, name: str = "", *, is_late: bool = False) -> None:
        """`name` is for `sigguard events forget`. A late copy may be a person's resend."""
        super().__init__("duplicate", "This event was already handled.")
        self.name = name
        self.is_late = is_late
        self.success_text = event.success_text
        self.media_type = event._success.media_type if event._success else "text/plain"


class NoOutcome(ConfigError):
    """A key has `once`, and nothing will tell whether the app succeeds."""


@dataclass(slots=True, repr=False)
class Arrival:
    """A request that has passed every other check, and is about to be recorded."""

    all_credentials: Final[Sequence[Credentials]]  # those that did not verify it too
    signed: Final[Signed]
    now: Final[float]
    closes_at: Final[float | None]  # the end of its window, if it has one
    # What a guard further out has claimed for this very request.
    outer_claim: Final[Claim | None] = None

    def signed_at(self) -> float:
        """Return the signed time, or the time of arrival if none is signed."""
        timestamp = self.signed.credentials.timestamp
        return self.now if timestamp is None else timestamp


# What a key's `once` comes to: it is enforced, or taken as `deliver`, or raises `NoOutcome`.
Once = Literal["enforce", "note", "raise"]
# The keys that have signed a request besides the one that verified, each with its text's digest.
OtherSigners = Sequence[tuple[Candidate, bytes]]


class ReplayCheck:
    """The last check. It uses the request up, so every other check must have passed."""

    def __init__(self, settings: Settings, ports: Ports, once: Once) -> None:
        self._settings = settings
        self._ports = ports
        self._once = once
        location = loaded(settings).replay
        is_shared = bool(location.path or location.redis)
        self._can_forget = is_shared and not isinstance(ports.store, UsersStore)

    async def record(self, arrival: Arrival, diagnostics: Diagnostics) -> Accepted:
        """Claim the request, or begin its event's delivery. Refuse a repeat that must not run."""
        signed = arrival.signed
        has_once = signed.key.on_repeat == "once" and signed.event._is_retried
        is_once = has_once and self._once != "note"
        if is_once and self._once == "raise":
            raise NoOutcome(
                "verify() cannot hear whether an event was handled, so it cannot keep once for "
                f"the {signed.key.scheme} key {signed.key.id}. Write `with verify_event(...) as "
                'event:`, or set the key\'s on_repeat = "deliver" and skip repeats yourself.'
            )
        others: OtherSigners = ()
        if len(arrival.all_credentials) > 1 or len(signed.credentials.signatures) > 1:
            others = await self._other_signers(arrival, is_once)

        record: Claim | Delivery | None
        started = perf_counter()
        try:
            if not is_once:
                record = _claim_of(arrival, others)
                is_repeated = await self._claim(record, arrival)
                if self._ports.keeps_events and _is_event(signed):
                    is_repeated |= await self._note_if_possible(arrival, others)
            elif signed.event._is_identified:
                record = _delivery_of(arrival, signed.key, _name_of(signed, self._settings))
                is_repeated = await self._begin(record, arrival, others)
            else:
                # Nothing can prove that this is the same event as another, so it always runs.
                record = None
                is_repeated = await self._note(arrival, [signed.key, *_other_ids(signed, others)])
        finally:
            diagnostics.store_seconds = perf_counter() - started
        return Accepted(arrival.all_credentials, signed, caller_of(arrival, is_repeated), record)

    async def _claim(self, claim: Claim, arrival: Arrival) -> bool:
        """Make the claim. Return whether it is a repeat. Refuse one that may not be delivered."""
        store = self._ports.store
        delivers_repeats = arrival.signed.key.on_repeat in ("deliver", "once")
        try:
            is_new = await store.claim(claim)
            if not is_new and arrival.outer_claim is not None:
                # Two guards may share a store. A release drops only what that claim itself wrote.
                await store.release(arrival.outer_claim)
                is_new = await store.claim(claim)
        except Forgotten as forgotten:
            if delivers_repeats:
                return True
            raise Refused(
                "stale_timestamp",
                f"This request was signed before {forgotten}, so it cannot be told from a replay. "
                "Sign it again. If that does not help, the sender's clock is slow.",
            ) from None
        if not (is_new or delivers_repeats):
            raise Refused(
                "replayed",
                "This request, or its nonce, was already accepted. Sign each request afresh, with "
                "a new timestamp and nonce.",
            )
        return not is_new

    async def _begin(self, delivery: Delivery, arrival: Arrival, others: OtherSigners) -> bool:
        """Begin the delivery, and return whether the app may have had the event before.

        This is the only place where sigguard decides to answer an event in the app's place.
        """
        signed = arrival.signed
        is_known = bool(others) and await self._note(arrival, _other_ids(signed, others))
        verdict = await self._ports.store.begin(delivery, _aliases_of(arrival, signed.key))
        if verdict in ("duplicate", "late_duplicate"):
            name = delivery.event if self._can_forget else ""
            raise Duplicate(signed.event, name, is_late=verdict == "late_duplicate")
        if verdict == "in_progress":
            raise Refused.in_progress()
        return verdict != "new" or is_known

    async def _note(self, arrival: Arrival, keys: Sequence[Key]) -> bool:
        """Note the event as seen under each of these keys' ids. Return whether any knew it."""
        is_known = False
        for key in keys:
            aliases = _aliases_of(arrival, key)
            delivery = _delivery_of(arrival, key, aliases.shared)
            is_known |= await self._ports.store.note(delivery, aliases)
        return is_known

    async def _note_if_possible(self, arrival: Arrival, others: OtherSigners) -> bool:
        """Note an event whose request has been claimed, and so must run even if this fails."""
        signed = arrival.signed
        try:
            return await self._note(arrival, [signed.key, *_other_ids(signed, others)])
        except Exception as error:
            message = "An event was not noted, so it is marked as repeated: %s"
            self._ports.log.error(message, describe(error))
            return True

    async def _other_signers(self, arrival: Arrival, is_once: bool) -> OtherSigners:
        """Verify the request's other signatures, since a copy could come with only one of them."""
        signed = arrival.signed
        scheme = signed.scheme
        route = signed.request.route
        candidates = []
        for presented in arrival.all_credentials:
            for key in await self._ports.keys(scheme, presented.key_id, route, arrival.now):
                if presented.key_id is None and scheme._demands_key_id and not key.optional_keyid:
                    continue
                if is_once and not _could_take_it_too(key, signed):
                    continue
                with suppress(Refused):
                    credentials = as_read_by(key, scheme, presented)
                    if key is not signed.key or credentials is not signed.credentials:
                        candidates.append(Candidate(key, credentials))
        if not candidates:
            return ()
        work = partial(other_signatures, signed, candidates)
        return await self._ports.compute(work, size_of(signed.request))


def caller_of(arrival: Arrival, is_repeated: bool) -> Caller:
    """Return what the app is told of the request."""
    signed = arrival.signed
    reading = signed.reading
    return Caller(
        scheme=signed.key.scheme,
        key_id=signed.key.id,
        params=Params(reading.params),
        unsigned=frozenset(reading.unsigned) if reading.unsigned else _NO_NAMES,
        timestamp=arrival.signed_at(),
        nonce=signed.credentials.nonce,
        repeated=is_repeated,
        metadata=signed.key.metadata,
        event_id=signed.event.id,
        plaintext=signed.event.plaintext,
    )


# Claims


def _claim_of(arrival: Arrival, others: OtherSigners) -> Claim:
    """Return the request's claim, which covers each of its signatures that holds."""
    signed = arrival.signed
    signed_at = arrival.signed_at()
    nonce = signed.credentials.nonce if signed.scheme.unique_nonce else None
    ends_at = arrival.closes_at
    if ends_at is None:
        ends_at = _forgotten_at(arrival, signed.key)
    claim = make_claim(signed.key, signed.digest, nonce, signed_at, ends_at)
    for other, digest in others:
        if other.credentials.timestamp is None:
            ends_at = _forgotten_at(arrival, other.key)
        else:
            ends_at = other.credentials.timestamp + (other.key.window or 0)
        claim = merge(claim, make_claim(other.key, digest, None, signed_at, ends_at))
    return claim


def _forgotten_at(arrival: Arrival, key: Key) -> float:
    """Return when a request with no signed time may be forgotten.

    Such a request has no window, so the key says how long its claim lasts. Every claim is given a
    grace period, which is taken off here.
    """
    return arrival.now + _held_back_for(arrival.signed, key) - GRACE_SECONDS


def _held_back_for(signed: Signed, key: Key) -> int:
    """Return for how many seconds a copy of this request is known for the same one."""
    event = signed.event
    has_id = event.id is not None or event._unsigned_id or event.is_named_by_signed_text
    if has_id or key.remember != REMEMBER_UNTIMED or not key._is_providers:
        return key.remember or 0
    scheme = signed.scheme
    return (isinstance(scheme, DeclaredScheme) and scheme._declaration.remember) or _RETRIES_END


# Events


def _is_event(signed: Signed) -> bool:
    """Whether a request is noted as an event although `once` is not enforced for it.

    A partner's call with no id is not, since a second order like the first is no repeat.
    """
    if signed.reading.event is None:
        return signed.key.on_repeat == "once"
    event = signed.event
    if not event._is_retried:
        return False
    if event.id is not None or event._unsigned_id or signed.key.on_repeat == "once":
        return True
    return signed.key.on_repeat == "deliver" or signed.credentials.timestamp is None


def _name_of(signed: Signed, settings: Settings) -> str:
    """Return the event's name at this endpoint.

    Nothing that the holder of a copy can vary freely goes into it, unless something already does.
    Otherwise one callback could be delivered without end, and fill the store.
    """
    request = signed.request
    known_by, event = _which_event(signed)
    place = (
        "endpoint",
        material_digest(signed.key),
        settings.public_origin,
        settings.path_prefix,
        request.mount,
        request.method,
        request.route,
        known_by,
    )
    if signed.event.id is None:
        event = [*event, *_unsigned_parts(signed)]
    return make_id(signed.key, place, event)


def _aliases_of(arrival: Arrival, key: Key) -> Aliases:
    """Return the event's aliases under this key's id.

    They mark a retry that has another name, as after a change of the secret, the route or the mode.
    """
    request = arrival.signed.request
    known_by, event = _which_event(arrival.signed)
    return Aliases(
        shared=make_id(key, ("alias", known_by), event),
        of_route=make_id(key, ("event", request.method, request.route, known_by), event),
        expires_at=ceil(_end_of(arrival, key.remember or 0)),
    )


def _which_event(signed: Signed) -> tuple[str, Sequence[Part]]:
    """Return what identifies the event: its signed id, or else its text and any unsigned id."""
    event = signed.event
    if event.id is not None:
        return "id", [event.id]
    return "text", [signed.digest, event._unsigned_id]


def _unsigned_parts(signed: Signed) -> Sequence[Part]:
    """Return what else tells apart deliveries of one signed text."""
    request = signed.request
    # Midtrans signs a settlement just like its capture.
    values = [part for pair in signed.event._unsigned_values for part in pair]
    if signed.event._unsigned_id:
        # A copy can vary that id anyway, and merchants often type one secret for many endpoints.
        return request.headers.get("host", ""), request.query, *values
    if runs_our_code(signed.scheme):
        return values
    # A user's scheme names its unsigned values, but not where they are. One may be the status.
    in_query = [name for name, _ in parse_qsl(request.query, keep_blank_values=True)]
    elsewhere = sorted(set(signed.reading.unsigned).difference(in_query))
    if not elsewhere:
        return ()
    return [request.body, *(request.headers.get(name.lower(), "") for name in elsewhere)]


def _delivery_of(arrival: Arrival, key: Key, name: str) -> Delivery:
    """Return this arrival of the event, as the store is to record it under this name."""
    signed = arrival.signed
    lasting_text = signed.event.text
    digest = signed.digest if lasting_text is None else sha256(lasting_text).digest()
    text = make_id(key, ("text",), [digest])
    expires_at = _end_of(arrival, _held_back_for(signed, key))
    return Delivery(name, text, new_token(), arrival.now, expires_at)


def _end_of(arrival: Arrival, seconds: int) -> float:
    """Return when a record expires. `once` makes no claim, so it must outlast the window."""
    if arrival.closes_at is None:
        return arrival.now + seconds
    return max(arrival.now + seconds, arrival.closes_at + GRACE_SECONDS)


def _other_ids(signed: Signed, others: OtherSigners) -> list[Key]:
    """Return a key for each other id under which a copy of this request could come."""
    by_id = {
        other.key.id: other.key for other, _ in others if _could_take_it_too(other.key, signed)
    }
    return list(by_id.values())


def _could_take_it_too(key: Key, signed: Signed) -> bool:
    """Whether this is a key of another id that may call the same route."""
    return key.id != signed.key.id and key.allows(signed.request.method, signed.request.route)
