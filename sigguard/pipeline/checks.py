"""The order of checks.

Theory of operation
-------------------
A request starts as a *head*: a method, a target and headers, with the body still unread. Each
check takes what earlier checks proved, and either returns what it proved itself, frozen, or
raises `Refused`. So the only way to an `Accepted` is through every line of `Checks.check`.

The checks that need no body come first, so that a stranger is turned away cheaply. The request
with its body is a new object, so nothing that was parsed from the head can be taken for the
body's content. The claim comes last, so that only a request that would be served uses up its
nonce. Any exception other than `Refused` refuses the request too, as `unavailable`.

There is no I/O here. Whatever may wait goes through the ports, so the same coroutine runs on an
event loop and, under WSGI, without one.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from time import perf_counter

from sigguard.caller import Caller, Params
from sigguard.config.settings import Settings, loaded
from sigguard.errors import Refused, describe
from sigguard.keys.key import Key
from sigguard.messages.http import Request
from sigguard.messages.limits import LARGE_BODY
from sigguard.pipeline.ports import Body, CheckingPorts, ClientLeft
from sigguard.pipeline.recognition import by_headers, by_parameters
from sigguard.pipeline.results import Accepted, Candidate, Offer, Signed, Trace
from sigguard.pipeline.signature import find_signer
from sigguard.pipeline.window import WindowCheck, check_window, within_window
from sigguard.replay.claims import Claim, Forgotten, make_claim, merge
from sigguard.schemes.base import Credentials, Scheme


class Checks:
    def __init__(
        self,
        settings: Settings,
        ports: CheckingPorts,
        clock: Callable[[], float],
        check_time: WindowCheck = check_window,
    ) -> None:
        self._ports, self._clock, self._check_time = ports, clock, check_time
        self._schemes = list(loaded(settings).schemes.values())

    async def check(self, head: Request, body: Body, trace: Trace) -> Accepted:
        """Every check, in order. Each returns what it proved, or raises Refused."""
        now = self._clock()
        offer = await self.read_credentials(head, body, trace)
        candidates = await self.keys_in_force(offer, now, trace)
        candidates = within_window(candidates, now, self._check_time, trace)
        request = await with_body(offer, body, trace)
        signed = await self.verify_signature(offer.scheme, request, candidates, trace)
        check_unsigned(signed, trace)
        check_route(signed, trace)
        return await self.claim(offer, signed, trace)

    async def run(self, head: Request, body: Body, trace: Trace) -> Accepted | Refused:
        """Check a request, and return its refusal instead of raising it."""
        try:
            return await self.check(head, body, trace)
        except Refused as refusal:
            # A traceback would keep the body alive until the next garbage collection.
            refusal.__context__ = None
            return refusal.with_traceback(None)
        except ClientLeft:
            raise
        except Exception as error:
            trace.note = f"The {trace.step} check failed: {describe(error)}"
            return Refused(
                "unavailable", "The server cannot check requests just now. Try again shortly."
            )

    async def read_credentials(self, head: Request, body: Body, trace: Trace) -> Offer:
        if not (head.method.isascii() and head.method.isprintable()):
            raise Refused("malformed", "The method is not plain ASCII. Send one such as POST.")
        if offer := by_headers(self._schemes, head, trace):
            return offer
        needs_body = any(not scheme.headers for scheme in self._schemes)
        request = await _read(head, body, trace) if needs_body else head
        if len(request.body) > LARGE_BODY:
            return await self._ports.compute(partial(by_parameters, self._schemes, request, trace))
        return by_parameters(self._schemes, request, trace)

    async def keys_in_force(self, offer: Offer, now: float, trace: Trace) -> list[Candidate]:
        """Of several credentials, the first that has a key is used."""
        trace.step = "key"
        scheme, request = offer.scheme, offer.request
        for credentials in offer.credentials:
            is_named = credentials.key_id is not None
            candidates = [
                _candidate(scheme, credentials, key, trace)
                for key in await self._ports.keys(scheme, credentials.key_id, now)
                if key.is_valid_at(now) and (is_named or key.allows(request.method, request.route))
            ]
            if candidates:
                return candidates
        raise Refused(
            "unknown_key",
            f"No {scheme.name} key is in force for this id and route. Check the id, and "
            "whether the key has expired.",
        )

    async def verify_signature(
        self, scheme: Scheme, request: Request, candidates: list[Candidate], trace: Trace
    ) -> Signed:
        if len(request.body) > LARGE_BODY:
            return await self._ports.compute(
                partial(find_signer, scheme, request, candidates, trace)
            )
        return find_signer(scheme, request, candidates, trace)

    async def claim(self, offer: Offer, signed: Signed, trace: Trace) -> Accepted:
        trace.step = "replay"
        key, credentials, reading, now = (
            signed.key,
            signed.credentials,
            signed.reading,
            self._clock(),
        )
        closes_at = self._check_time(key, credentials, now)
        nonce = credentials.nonce if signed.scheme.unique_nonce else None
        claim = make_claim(key, signed.digest, nonce, credentials.timestamp, closes_at)
        if len(offer.credentials) > 1 or len(credentials.signatures) > 1:
            claim = await self._with_other_signatures(claim, offer, signed, now)
        is_new = await self._claim(claim, key, trace)
        caller = Caller(
            key.scheme, key.id, Params(reading.params), frozenset(reading.unsigned),
            credentials.timestamp, credentials.nonce, not is_new, key.metadata,
        )  # fmt: skip
        return Accepted(signed, caller, claim)

    async def _with_other_signatures(
        self, claim: Claim, offer: Offer, signed: Signed, now: float
    ) -> Claim:
        """Claim each signature that holds, or the request could come again with only another."""
        scheme, request = signed.scheme, signed.request
        for credentials in offer.credentials:
            for key in await self._ports.keys(scheme, credentials.key_id, now):
                if key is signed.key and credentials is signed.credentials:
                    continue
                with suppress(Refused):
                    candidates = [Candidate(key, scheme.apply_key(credentials, key))]
                    work = partial(find_signer, scheme, request, candidates, Trace(request, now))
                    other = await self._ports.compute(work)
                    closes_at = other.credentials.timestamp + (key.window or 0)
                    claim = merge(
                        claim, make_claim(key, other.digest, None, claim.signed_at, closes_at)
                    )
        return claim

    async def _claim(self, claim: Claim, key: Key, trace: Trace) -> bool:
        started = perf_counter()
        try:
            is_new = await self._ports.claim(claim)
        except Forgotten as forgotten:
            if key.on_repeat == "deliver":
                return False
            raise Refused(
                "stale_timestamp",
                f"This request was signed before {forgotten}, so it cannot be told from a "
                "replay. Sign it again.",
            ) from None
        finally:
            trace.store_seconds = perf_counter() - started
        if not is_new and key.on_repeat != "deliver":
            raise Refused(
                "replayed",
                "This request, or its nonce, was already accepted. Sign each request afresh, "
                "with a new timestamp and nonce.",
            )
        return is_new


async def with_body(offer: Offer, body: Body, trace: Trace) -> Request:
    trace.step = "content"
    return await _read(offer.request, body, trace) if offer.scheme.headers else offer.request


def check_unsigned(signed: Signed, trace: Trace) -> None:
    trace.step = "coverage"
    allowed = signed.key.allow_unsigned
    if allowed is not None and (extra := set(signed.reading.unsigned).difference(allowed)):
        raise Refused("unsigned_content", "{} is not signed. Sign it, or omit it.", min(extra))


def check_route(signed: Signed, trace: Trace) -> None:
    trace.step = "route"
    if not signed.key.allows(signed.request.method, signed.request.route):
        raise Refused("forbidden", "This key may not call this route. Ask for access to it.")


async def _read(head: Request, body: Body, trace: Trace) -> Request:
    started = perf_counter()
    try:
        request = trace.request = head.with_body(await body.read())
    finally:
        trace.waiting_seconds = perf_counter() - started
    trace.body_was_read = True
    return request


def _candidate(scheme: Scheme, credentials: Credentials, key: Key, trace: Trace) -> Candidate:
    trace.key = key
    applied = trace.credentials = scheme.apply_key(credentials, key)
    if key.nonce_length and len(applied.nonce or "") != key.nonce_length:
        raise Refused("malformed", f"Send a nonce of {key.nonce_length} characters.")
    return Candidate(key, applied)
