"""The order of checks, written once for every interface.

The pipeline does no I/O. Whatever may wait goes through `Ports`: under ASGI those suspend, and
under WSGI they block, so the same coroutine runs there with no event loop. A check that fails
raises `Refused`. Any other exception refuses the request too, as `unavailable`.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from time import perf_counter
from typing import Any, Protocol, TypeVar

from sigguard.attempt import Attempt
from sigguard.caller import Caller, Params
from sigguard.config.settings import Settings, loaded
from sigguard.decisions import report
from sigguard.errors import Refused, describe
from sigguard.keys.key import Key
from sigguard.messages.http import Request
from sigguard.messages.limits import LARGE_BODY
from sigguard.recognition import Recogniser
from sigguard.records import filled
from sigguard.replay.claims import Claim, Forgotten, make_claim, merge
from sigguard.schemes.base import Credentials, Scheme
from sigguard.verification import Candidate, find_signer
from sigguard.window import check_window

T = TypeVar("T")

_NOTHING: frozenset[str] = frozenset()
_NO_PARAMS = Params()


class ClientLeft(Exception):
    """The client went away before its body had arrived. There is nobody to answer."""


class Ports(Protocol):
    async def keys(self, scheme: Scheme, key_id: str | None, now: float) -> Sequence[Key]: ...

    async def claim(self, claim: Claim) -> bool: ...

    async def compute(self, work: Callable[..., T], *arguments: Any) -> T:
        """Run work on a large body."""


class Body(Protocol):
    async def read(self) -> bytes: ...


class Guard:
    def __init__(
        self, settings: Settings, ports: Ports, clock: Callable[[], float], enforced: bool = True
    ) -> None:
        self._ports, self._clock = ports, clock
        self._recogniser = Recogniser(loaded(settings).schemes.values())
        self._enforced = enforced
        self._hook = settings.on_decision
        self.check_time = check_window

    async def decide(self, request: Request, body: Body) -> Attempt:
        started = perf_counter()
        attempt = Attempt(request, self._clock())
        try:
            await self._check(attempt, body)
        except Refused as refusal:
            # A traceback would keep the body alive until the next garbage collection.
            refusal.__context__ = None
            attempt.refusal = refusal.with_traceback(None)
        except ClientLeft:
            raise
        except Exception as error:
            attempt.note = f"The {attempt.step} check failed: {describe(error)}"
            attempt.refusal = Refused(
                "unavailable", "The server cannot check requests just now. Try again shortly."
            )
        if attempt.refusal or self._hook:
            self.report(attempt, perf_counter() - started)
        return attempt

    def report(self, attempt: Attempt, seconds: float) -> None:
        report(attempt, seconds, self._enforced, self._hook)

    async def _check(self, attempt: Attempt, body: Body) -> None:
        request, ports = attempt.request, self._ports
        if not (request.method.isascii() and request.method.isprintable()):
            raise Refused("malformed", "The method is not plain ASCII. Send one such as POST.")
        scheme = attempt.scheme = self._recogniser.by_headers(request)
        if scheme:
            offered = scheme.credentials(request)
        else:
            if self._recogniser.needs_body:
                await _read(attempt, body)
            if len(request.body) > LARGE_BODY:
                scheme, offered = await ports.compute(self._read_parameters, attempt)
            else:
                scheme, offered = self._read_parameters(attempt)
        attempt.credentials = offered[0]

        attempt.step = "key"
        for credentials in offered:
            keys = await ports.keys(scheme, credentials.key_id, attempt.now)
            if candidates := _candidates(attempt, scheme, credentials, keys):
                break
        else:
            raise Refused(
                "unknown_key",
                f"No {scheme.name} key is in force for this id and route. Check the id, and "
                "whether the key has expired.",
            )

        attempt.step = "time"
        candidates = self._timely(candidates, attempt.now)

        attempt.step = "content"
        if scheme.headers:
            await _read(attempt, body)
        if len(request.body) > LARGE_BODY:
            key, credentials, reading, digest = await ports.compute(
                find_signer, attempt, scheme, candidates
            )
        else:
            key, credentials, reading, digest = find_signer(attempt, scheme, candidates)

        attempt.step = "coverage"
        if reading.unsigned and key.allow_unsigned is not None:
            if extra := set(reading.unsigned).difference(key.allow_unsigned):
                raise Refused(
                    "unsigned_content", "{} is not signed. Sign it, or omit it.", min(extra)
                )

        attempt.step = "route"
        if not key.allows(request.method, request.route):
            raise Refused("forbidden", "This key may not call this route. Ask for access to it.")

        attempt.step = "replay"
        attempt.now = self._clock()
        closes_at = self.check_time(key, credentials, attempt.now)
        nonce = credentials.nonce if scheme.unique_nonce else None
        claim = make_claim(key, digest, nonce, credentials.timestamp, closes_at)
        if len(offered) > 1 or len(credentials.signatures) > 1:
            claim = await self._with_other_signatures(claim, attempt, scheme, offered)
        is_new = await self._claim(attempt, claim, key)
        attempt.caller = filled(
            Caller,
            {
                "scheme": key.scheme,
                "key_id": key.id,
                "params": Params(reading.params) if reading.params else _NO_PARAMS,
                "unsigned": frozenset(reading.unsigned) if reading.unsigned else _NOTHING,
                "timestamp": credentials.timestamp,
                "nonce": credentials.nonce,
                "repeated": not is_new,
                "metadata": key.metadata,
            },
        )

    def _read_parameters(self, attempt: Attempt) -> tuple[Scheme, Sequence[Credentials]]:
        scheme = attempt.scheme = self._recogniser.by_parameters(attempt.request)
        return scheme, scheme.credentials(attempt.request)

    def _timely(self, candidates: list[Candidate], now: float) -> list[Candidate]:
        """Where the request names no key, the keys tried can differ in their windows."""
        timely: list[Candidate] = []
        for candidate in candidates:
            try:
                self.check_time(candidate[0], candidate[1], now)
            except Refused:
                if not timely and candidate is candidates[-1]:
                    raise
            else:
                timely.append(candidate)
        return timely

    async def _with_other_signatures(
        self, claim: Claim, attempt: Attempt, scheme: Scheme, offered: Sequence[Credentials]
    ) -> Claim:
        """Claim each signature that holds, or the request could come again with only another."""
        scratch = Attempt(attempt.request, attempt.now)
        for credentials in offered:
            for key in await self._ports.keys(scheme, credentials.key_id, attempt.now):
                if key is attempt.key and credentials is attempt.credentials:
                    continue
                with suppress(Refused):
                    candidates = [(key, scheme.apply_key(credentials, key))]
                    *_, digest = await self._ports.compute(find_signer, scratch, scheme, candidates)
                    closes_at = candidates[0][1].timestamp + (key.window or 0)
                    claim = merge(claim, make_claim(key, digest, None, claim.signed_at, closes_at))
        return claim

    async def _claim(self, attempt: Attempt, claim: Claim, key: Key) -> bool:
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
            attempt.store_seconds = perf_counter() - started
        if not is_new and key.on_repeat != "deliver":
            raise Refused(
                "replayed",
                "This request, or its nonce, was already accepted. Sign each request afresh, "
                "with a new timestamp and nonce.",
            )
        if key.on_repeat == "retry_failed":
            attempt.claim = claim
        return is_new


async def _read(attempt: Attempt, body: Body) -> None:
    started = perf_counter()
    try:
        attempt.request.body = await body.read()
    finally:
        attempt.waiting_seconds = perf_counter() - started


def _candidates(
    attempt: Attempt, scheme: Scheme, credentials: Credentials, keys: Sequence[Key]
) -> list[Candidate]:
    request, is_named = attempt.request, credentials.key_id is not None
    candidates = []
    for key in keys:
        if key.is_valid_at(attempt.now) and (is_named or key.allows(request.method, request.route)):
            attempt.key = key
            applied = attempt.credentials = scheme.apply_key(credentials, key)
            if key.nonce_length and len(applied.nonce or "") != key.nonce_length:
                raise Refused("malformed", f"Send a nonce of {key.nonce_length} characters.")
            candidates.append((key, applied))
    return candidates
