"""Recording a verified request in the replay store, and what its key says of a repeat."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from hashlib import sha256
from time import perf_counter

from sigguard.caller import Caller, Params
from sigguard.errors import Refused
from sigguard.messages.limits import size_of
from sigguard.pipeline.ports import CheckingPorts
from sigguard.pipeline.results import Accepted, Candidate, Offer, Signed, Trace
from sigguard.pipeline.signature import other_signatures
from sigguard.replay.claims import GRACE_SECONDS, Claim, Forgotten, make_claim, merge
from sigguard.replay.events import Delivery, Verdict, make_delivery

Begin = Callable[[Delivery], Awaitable[Verdict]]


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
    key, credentials, reading, event = signed.key, signed.credentials, signed.reading, signed.event
    signed_at = now if credentials.timestamp is None else credentials.timestamp
    entry: Claim | Delivery
    if key.on_repeat == "once" and begin and event.is_retried:
        entry = _delivery_of(signed, now, closes_at)
        asking = _begin(entry, begin, event.success_text)
    else:
        if closes_at is None:
            closes_at = now + (key.remember or 0) - GRACE_SECONDS
        nonce = credentials.nonce if signed.scheme.unique_nonce else None
        entry = make_claim(key, signed.digest, nonce, signed_at, closes_at)
        if len(offer.credentials) > 1 or len(credentials.signatures) > 1:
            entry = await _with_other_signatures(entry, offer, signed, now, ports)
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


async def _begin(delivery: Delivery, begin: Begin, success_text: bytes) -> bool:
    """Return whether the app may have had this event before."""
    verdict = await begin(delivery)
    if verdict == "duplicate":
        raise Duplicate(success_text)
    if verdict == "in_progress":
        raise Refused("in_progress", "This event is being handled just now. Send it again later.")
    return verdict != "new"


def _delivery_of(signed: Signed, now: float, closes_at: float | None) -> Delivery:
    """Few senders sign the route. Without it in the name, a copy could use up the event."""
    request, event = signed.request, signed.event
    which = ("text", signed.digest, event.unsigned_id) if event.id is None else ("id", event.id)
    text_digest = signed.digest if event.text is None else sha256(event.text).digest()
    # No claim is made, so the event itself must outlast the request's window.
    remember = max(signed.key.remember or 0, (closes_at or now) + GRACE_SECONDS - now)
    name = (request.method, request.route, *which)
    return make_delivery(signed.key, name, text_digest, now, remember)


async def _with_other_signatures(
    claim: Claim, offer: Offer, signed: Signed, now: float, ports: CheckingPorts
) -> Claim:
    """Claim each signature that holds, or the request could come again with only another."""
    scheme, others = signed.scheme, []
    for position, credentials in enumerate(offer.credentials):
        for key in await ports.keys(scheme, credentials.key_id, now):
            if key is not signed.key or credentials is not signed.credentials:
                with suppress(Refused):
                    others.append(Candidate(key, scheme.apply_key(credentials, key), position))
    if not others:
        return claim
    work = partial(other_signatures, signed, others)
    for (key, credentials, _), digest in await ports.compute(work, size_of(signed.request)):
        signed_at = credentials.timestamp
        ends_at = now + (key.remember or 0) if signed_at is None else signed_at + (key.window or 0)
        claim = merge(claim, make_claim(key, digest, None, claim.signed_at, ends_at))
    return claim
