"""Recording a verified request in the replay store, and what its key says of a repeat."""

from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from hashlib import sha256
from time import perf_counter

from sigguard.caller import Caller, Params
from sigguard.errors import Refused
from sigguard.keys.key import Key
from sigguard.messages.limits import size_of
from sigguard.pipeline.ports import CheckingPorts
from sigguard.pipeline.results import Accepted, Candidate, Offer, Signed, Trace
from sigguard.pipeline.signature import other_signatures
from sigguard.replay.claims import GRACE_SECONDS, Claim, Forgotten, make_claim, merge
from sigguard.replay.events import Delivery, Verdict, make_delivery

Begin = Callable[[Delivery], Awaitable[Verdict]]
# The keys that have signed a request besides the one that verified, each with its text's digest.
Others = Sequence[tuple[Candidate, bytes]]


class Duplicate(Refused):
    """The app has already succeeded with this event. The sender must hear that, to stop."""

    def __init__(self, success_text: bytes) -> None:
        super().__init__("duplicate", "This event was already handled.")
        self.success_text = success_text


async def record(
    offer: Offer,
    signed: Signed,
    now: float,
    closes_at: float | None,
    ports: CheckingPorts,
    begin: Begin | None,
    trace: Trace,
) -> Accepted:
    """Begin the event's delivery, or claim the request. Refuse a repeat that must not run."""
    key, credentials, reading, event = signed.key, signed.credentials, signed.reading, signed.event
    signed_at = now if credentials.timestamp is None else credentials.timestamp
    has_several = len(offer.credentials) > 1 or len(credentials.signatures) > 1
    is_event = key.on_repeat == "once" and begin is not None and event.is_retried
    others = await _other_signers(offer, signed, now, ports, is_event) if has_several else []
    entry: Claim | Delivery
    if begin and is_event:
        entry = _delivery_of(signed, key, now, closes_at)
        twins = {each.key.id: _delivery_of(signed, each.key, now, closes_at) for each, _ in others}
        asking = _begin(entry, twins.values(), begin, event.success_text)
    else:
        entry = _claim_of(signed, others, signed_at, now, closes_at)
        asking = _claim(entry, ports, delivers_repeats=key.on_repeat in ("deliver", "once"))
    started = perf_counter()
    try:
        is_repeated = await asking
    finally:
        trace.store_seconds = perf_counter() - started
    caller = Caller(
        key.scheme, key.id, Params(reading.params), frozenset(reading.unsigned), signed_at,
        credentials.nonce, is_repeated, key.metadata, event.id, event.plaintext,
    )  # fmt: skip
    return Accepted(signed, caller, entry)


async def _claim(claim: Claim, ports: CheckingPorts, *, delivers_repeats: bool) -> bool:
    """Return whether the request is a repeat that may be delivered. Refuse any other repeat."""
    try:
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


async def _begin(
    delivery: Delivery, twins: Iterable[Delivery], begin: Begin, success_text: bytes
) -> bool:
    """Return whether the app may have had this event before.

    `twins` are the same event under the other ids that signed it. They are begun and never
    finished, so that a copy with only one of those signatures is delivered marked.
    """
    of_twins = [await begin(twin) for twin in twins]
    verdict = await begin(delivery)
    if verdict == "duplicate":
        raise Duplicate(success_text)
    if verdict == "in_progress":
        raise Refused("in_progress", "This event is being handled just now. Send it again later.")
    return any(each != "new" for each in (verdict, *of_twins))


def _delivery_of(signed: Signed, key: Key, now: float, closes_at: float | None) -> Delivery:
    """Few senders sign the route. Without it in the name, a copy could use up the event."""
    request, event = signed.request, signed.event
    which = ("text", signed.digest, event.unsigned_id) if event.id is None else ("id", event.id)
    text_digest = signed.digest if event.text is None else sha256(event.text).digest()
    remember = float(key.remember or 0)
    if closes_at is not None:
        # No claim is made, so the event itself must outlast the request's window.
        remember = max(remember, closes_at + GRACE_SECONDS - now)
    return make_delivery(key, (request.method, request.route, *which), text_digest, now, remember)


def _claim_of(
    signed: Signed, others: Others, signed_at: float, now: float, closes_at: float | None
) -> Claim:
    """Claim each signature that holds, or the request could come again with only another."""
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
    offer: Offer, signed: Signed, now: float, ports: CheckingPorts, is_event: bool
) -> Others:
    scheme, others = signed.scheme, []
    for position, credentials in enumerate(offer.credentials):
        for key in await ports.keys(scheme, credentials.key_id, now):
            if credentials.key_id is None and not scheme.tries_unnamed(key):
                continue
            if is_event:
                matters = _could_take_the_event_too(key, signed)
            else:
                matters = key is not signed.key or credentials is not signed.credentials
            if matters:
                with suppress(Refused):
                    others.append(Candidate(key, scheme.apply_key(credentials, key), position))
    if not others:
        return []
    return await ports.compute(partial(other_signatures, signed, others), size_of(signed.request))


def _could_take_the_event_too(key: Key, signed: Signed) -> bool:
    is_another = key.id != signed.key.id and key.on_repeat == "once"
    return is_another and key.allows(signed.request.method, signed.request.route)
