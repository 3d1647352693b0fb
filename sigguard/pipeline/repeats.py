"""Recording a verified request in the replay store, and what its key says of a repeat."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from time import perf_counter
from typing import NamedTuple

from sigguard.caller import Caller, Params
from sigguard.config.settings import Settings
from sigguard.errors import Refused, describe
from sigguard.keys.key import Key
from sigguard.messages.limits import size_of
from sigguard.pipeline.event_identity import alias_of, delivery_of, name_of
from sigguard.pipeline.ports import CheckingPorts
from sigguard.pipeline.results import Accepted, Candidate, Offer, Signed, Trace
from sigguard.pipeline.signature import other_signatures
from sigguard.replay.claims import GRACE_SECONDS, Claim, Forgotten, make_claim, merge
from sigguard.replay.events import Delivery

logger = logging.getLogger("sigguard")

# The keys that have signed a request besides the one that verified, each with its text's digest.
Others = Sequence[tuple[Candidate, bytes]]


class Duplicate(Refused):
    """The app has already succeeded with this event. The sender must hear that, to stop."""

    def __init__(self, success_text: bytes) -> None:
        super().__init__("duplicate", "This event was already handled.")
        self.success_text = success_text


class _Arrival(NamedTuple):
    """A verified request, as it is about to be recorded."""

    signed: Signed
    others: Others
    now: float
    closes_at: float | None  # the end of its window, if it has one


async def record(
    offer: Offer,
    signed: Signed,
    now: float,
    closes_at: float | None,
    ports: CheckingPorts,
    settings: Settings,
    trace: Trace,
    *,
    enforces_once: bool,
    outer_claim: Claim | None = None,
) -> Accepted:
    """Begin the event's delivery, or claim the request. Refuse a repeat that must not run.

    `outer_claim` is what a guard further out has claimed for this very request.
    """
    key, credentials, reading, event = signed.key, signed.credentials, signed.reading, signed.event
    is_once = enforces_once and key.on_repeat == "once" and event.is_retried
    has_several = len(offer.credentials) > 1 or len(credentials.signatures) > 1
    others = await _other_signers(offer, signed, now, ports, is_once) if has_several else []
    arrival = _Arrival(signed, others, now, closes_at)

    entry: Claim | Delivery | None
    started = perf_counter()
    try:
        if not is_once:
            entry = _claim_of(arrival)
            delivers_repeats = key.on_repeat in ("deliver", "once")
            is_repeated = await _claim(entry, outer_claim, ports, delivers_repeats=delivers_repeats)
            if ports.keeps_events and _is_event(signed):
                is_repeated |= await _note_if_possible(arrival, ports)
        elif event.is_identified:
            entry = delivery_of(signed, key, name_of(signed, settings), now, closes_at)
            is_repeated = await _begin(entry, arrival, ports)
        else:
            # Nothing can prove that this is the same event as another, so it is always delivered.
            entry = None
            is_repeated = await _note(arrival, [key, *_other_ids(arrival)], ports)
    finally:
        trace.store_seconds = perf_counter() - started
    caller = Caller(
        key.scheme, key.id, Params(reading.params), frozenset(reading.unsigned),
        _signed_at(arrival), credentials.nonce, is_repeated, key.metadata, event.id,
        event.plaintext,
    )  # fmt: skip
    return Accepted(offer, signed, caller, entry)


async def _claim(
    claim: Claim, outer_claim: Claim | None, ports: CheckingPorts, *, delivers_repeats: bool
) -> bool:
    """Return whether the request is a repeat that may be delivered. Refuse any other repeat."""
    try:
        is_new = await ports.claim(claim)
        if not is_new and outer_claim is not None:
            # The two guards may share a store. A release drops only what that claim itself wrote.
            await ports.release(outer_claim)
            is_new = await ports.claim(claim)
    except Forgotten as forgotten:
        if delivers_repeats:
            return True
        raise Refused(
            "stale_timestamp",
            f"This request was signed before {forgotten}, so it cannot be told from a replay. "
            "Sign it again.",
        ) from None
    if not (is_new or delivers_repeats):
        raise Refused(
            "replayed",
            "This request, or its nonce, was already accepted. Sign each request afresh, with a "
            "new timestamp and nonce.",
        )
    return not is_new


async def _begin(delivery: Delivery, arrival: _Arrival, ports: CheckingPorts) -> bool:
    """Return whether the app may have had this event before. Refuse it if it must not run now."""
    signed = arrival.signed
    is_known_under_another_id = await _note(arrival, _other_ids(arrival), ports)
    verdict = await ports.begin(delivery, alias_of(signed, signed.key))
    if verdict == "duplicate":
        raise Duplicate(signed.event.success_text)
    if verdict == "in_progress":
        raise Refused("in_progress", "This event is being handled just now. Send it again later.")
    return verdict != "new" or is_known_under_another_id


def _is_event(signed: Signed) -> bool:
    """Whether a request is noted as an event although `once` is not enforced for it.

    A partner's call with no id is not: a second order like the first is no repeat.
    """
    event = signed.event
    if not event.is_retried:
        return False
    if event.id is not None or event.unsigned_id or signed.key.on_repeat == "once":
        return True
    is_callback = signed.reading.event is not None
    is_resent = signed.key.on_repeat == "deliver" or signed.credentials.timestamp is None
    return is_callback and is_resent


async def _note(arrival: _Arrival, keys: Sequence[Key], ports: CheckingPorts) -> bool:
    """Note the event as seen under each of these keys' ids. Return whether any knew it."""
    is_known = False
    for key in keys:
        alias = alias_of(arrival.signed, key)
        delivery = delivery_of(arrival.signed, key, alias, arrival.now, arrival.closes_at)
        is_known |= await ports.note(delivery, alias)
    return is_known


async def _note_if_possible(arrival: _Arrival, ports: CheckingPorts) -> bool:
    """Note the event. The request has been claimed, so if this fails it must still be delivered."""
    try:
        return await _note(arrival, [arrival.signed.key, *_other_ids(arrival)], ports)
    except Exception as error:
        logger.error("An event was not noted, so it is marked as repeated: %s", describe(error))
        return True


def _other_ids(arrival: _Arrival) -> list[Key]:
    """Return a key for each other id under which a copy of this request could come."""
    keys = [candidate.key for candidate, _ in arrival.others]
    return list({key.id: key for key in keys if _could_take_it_too(key, arrival.signed)}.values())


def _signed_at(arrival: _Arrival) -> float:
    timestamp = arrival.signed.credentials.timestamp
    return arrival.now if timestamp is None else timestamp


def _claim_of(arrival: _Arrival) -> Claim:
    """Claim each signature that holds, or the request could come again with only another."""
    signed, others, now, closes_at = arrival
    signed_at = _signed_at(arrival)
    nonce = signed.credentials.nonce if signed.scheme.unique_nonce else None
    ends_at = _forgotten_at(signed.key, now) if closes_at is None else closes_at
    claim = make_claim(signed.key, signed.digest, nonce, signed_at, ends_at)
    for (key, credentials, _), digest in others:
        its_time = credentials.timestamp
        ends_at = _forgotten_at(key, now) if its_time is None else its_time + (key.window or 0)
        claim = merge(claim, make_claim(key, digest, None, signed_at, ends_at))
    return claim


def _forgotten_at(key: Key, now: float) -> float:
    """Where no time is signed, the end of a window whose claim lasts just `remember` seconds."""
    return now + (key.remember or 0) - GRACE_SECONDS


async def _other_signers(
    offer: Offer, signed: Signed, now: float, ports: CheckingPorts, is_once: bool
) -> Others:
    scheme, others = signed.scheme, []
    for position, credentials in enumerate(offer.credentials):
        for key in await ports.keys(scheme, credentials.key_id, now):
            if credentials.key_id is None and not scheme.tries_unnamed(key):
                continue
            if is_once:
                matters = _could_take_it_too(key, signed)
            else:
                matters = key is not signed.key or credentials is not signed.credentials
            if matters:
                with suppress(Refused):
                    others.append(Candidate(key, scheme.apply_key(credentials, key), position))
    if not others:
        return []
    return await ports.compute(partial(other_signatures, signed, others), size_of(signed.request))


def _could_take_it_too(key: Key, signed: Signed) -> bool:
    return key.id != signed.key.id and key.allows(signed.request.method, signed.request.route)
