"""The order of checks.

Theory of operation
-------------------
A request starts as a *head*: a method, a target and headers, with the body still unread. Each
check takes what earlier checks proved, and either returns what it proved itself, as a new value, or
raises `Refused`. So the only way to an `Accepted` is through every line of `Checks.check`, or, for
a request that a guard has already put through those, of `Checks.check_again`.

The checks that need no body come first, so that a stranger is turned away cheaply. A body may
take long to arrive, and that has two consequences. The request with its body is a new object,
so nothing that was parsed from the head can pass for the body's content. And the key and the
time are judged once more at the end. The replay store comes last, so that a stranger cannot use up
a partner's nonce. Any exception other than `Refused` refuses the request too.

There is no I/O here. Whatever may wait goes through the ports, so the same coroutine runs on an
event loop and, under WSGI, without one.
"""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from time import perf_counter

from sigguard.config.settings import Settings, loaded, widen_max_body
from sigguard.errors import ConfigError, Refused, describe
from sigguard.keys.key import Key, material_digest
from sigguard.messages.http import Request
from sigguard.messages.limits import HEAVY_REQUEST, size_of
from sigguard.pipeline.coverage import Uncovered, covered
from sigguard.pipeline.credentials import (
    WindowCheck,
    check_window,
    keys_in_force,
    may_call,
    read_credentials,
    same_key_now,
    within_window,
)
from sigguard.pipeline.inbox import inbox_among, rows_of
from sigguard.pipeline.marks import Mark, check_marks, forbidden
from sigguard.pipeline.ports import Body, ClientLeft, Ports
from sigguard.pipeline.recognition import (
    BodySearch,
    chosen_by_keys,
    keyless_note,
    may_have_no_keys,
    missing_signature,
    run_on,
    schemes_in_headers,
)
from sigguard.pipeline.replay import Arrival, NoOutcome, Once, ReplayCheck, caller_of
from sigguard.pipeline.responses import naming_compression
from sigguard.pipeline.results import Accepted, Candidate, Diagnostics, NotSigned, Presented, Signed
from sigguard.pipeline.signature import verify_signature
from sigguard.pipeline.transport import PlainHttp
from sigguard.pipeline.vouchers import reads_alike
from sigguard.replay.claims import Claim
from sigguard.schemes.base import Credentials, Scheme

# Keys that were looked up less than this many seconds ago are not looked up again, which spares
# a user's key store a second query for the usual body that came with its headers.
_AN_INSTANT = 0.002


class Checks:
    """All that a request must pass to get a caller. It knows nothing of modes or responses."""

    def __init__(
        self,
        settings: Settings,
        ports: Ports,
        clock: Callable[[], float],
        *,
        check_time: WindowCheck = check_window,
        app_prefixes: Callable[[], Sequence[str]] = tuple,
        once: Once = "note",
    ) -> None:
        """`app_prefixes` gives what the framework may take off a path after us."""
        self._settings = settings
        self._config = loaded(settings)
        self._ports = ports
        self._clock = clock
        self._check_time = check_time
        self._app_prefixes = app_prefixes
        self._requires_https = settings.require_https
        self._replay = ReplayCheck(settings, ports, once)

    async def check(
        self,
        head: Request,
        body: Body,
        marks: Sequence[Mark],
        diagnostics: Diagnostics,
        is_plain_http: bool,
    ) -> Accepted | NotSigned:
        """Run every check, in order. Each returns what it proved, or raises `Refused`."""
        ports = self._ports
        now = self._clock()
        presented = await self._find_credentials(head, body, now, diagnostics)
        if isinstance(presented, NotSigned):
            return presented
        candidates = await keys_in_force(presented, ports, now, diagnostics)
        looked_up_at = self._clock(), perf_counter()
        candidates = within_window(candidates, now, self._check_time, diagnostics)

        diagnostics.step = "content"
        request = presented.request
        if request is head:
            widen_max_body(head, presented.scheme, self._settings)
            request = await _with_body(request, body, diagnostics)
        signed = await verify_signature(presented.scheme, request, candidates, ports, diagnostics)
        diagnostics.unusable_key = ""  # Another key has verified, so that one does not matter.
        unclaimed = presented.credentials
        signed = await self._permitted(signed, unclaimed, is_plain_http, diagnostics)
        self._check_route(signed.key, request, marks, diagnostics)

        # The body may have been slow, so the key and the time are judged afresh.
        now = self._clock()
        if _has_waited(looked_up_at, now) or not signed.key.is_valid_at(now):
            verified = signed.key
            signed = replace(signed, key=await same_key_now(signed, request, ports, now))
            if signed.key.allow_unsigned != verified.allow_unsigned:
                signed = await self._permitted(signed, unclaimed, is_plain_http, diagnostics)
            self._check_route(signed.key, request, marks, diagnostics)
            now = self._clock()
        closes_at = self._check_time(signed.key, signed.credentials, now)
        arrival = Arrival(presented.credentials, signed, now, closes_at)
        if marks and (inbox := inbox_among(marks)):
            # A try that was rolled back has left no trace, so any may be a repeat.
            caller = caller_of(arrival, True)
            rows = rows_of(signed, caller, inbox)
            return Accepted(presented.credentials, signed, caller, None, rows)
        return await self._replay.record(arrival, diagnostics)

    async def check_again(
        self,
        earlier: Accepted,
        head: Request,
        marks: Sequence[Mark],
        upheld: Collection[str],
        diagnostics: Diagnostics,
        is_plain_http: bool,
    ) -> Accepted:
        """Hold a request that a guard has accepted to this guard's own keys, marks and store.

        `head` has the method and the route as this guard sees them. `upheld` are the `on_repeat`
        policies that need no more enforcing.
        """
        ports = self._ports
        now = self._clock()
        proved = earlier.signed
        diagnostics.step = "key"
        if proved.scheme.name not in self._config.schemes:
            raise forbidden()
        key = await same_key_now(proved, head, ports, now)
        diagnostics.key = key
        if not reads_alike(key, proved.key):
            raise forbidden()
        closes_at = self._check_time(key, proved.credentials, now)

        request = replace(proved.request, route=head.route, mount=head.mount)
        signed = replace(proved, key=key, request=request)
        if material_digest(key) != material_digest(proved.key):
            # Only this guard's own decryption key gives the plaintext that its app expects.
            candidates = [Candidate(key, proved.credentials)]
            signed = await verify_signature(proved.scheme, request, candidates, ports, diagnostics)
        signed = await self._permitted(signed, None, is_plain_http, diagnostics)
        self._check_route(key, head, marks, diagnostics)
        diagnostics.note = ""
        if inbox_among(marks):
            raise ConfigError(
                "The view has an inbox, but a guard further out has judged its event, and could "
                "drop one that was not committed. Exempt the route there."
            )

        caller = replace(earlier.caller, metadata=key.metadata, plaintext=signed.event.plaintext)
        if key.on_repeat in upheld:
            return Accepted(earlier.all_credentials, signed, caller, None)
        outer_claim = earlier.record if isinstance(earlier.record, Claim) else None
        arrival = Arrival(earlier.all_credentials, signed, now, closes_at, outer_claim)
        accepted = await self._replay.record(arrival, diagnostics)
        is_repeated = caller.repeated or accepted.caller.repeated
        return replace(accepted, caller=replace(caller, repeated=is_repeated))

    async def run(
        self,
        head: Request,
        body: Body,
        marks: Sequence[Mark],
        diagnostics: Diagnostics,
        *,
        is_plain_http: bool = False,
    ) -> Accepted | NotSigned | Refused:
        """Call `check`, and return its refusal instead of raising it. A fault is a refusal too."""
        verdict: Accepted | NotSigned | Refused
        try:
            verdict = await self.check(head, body, marks, diagnostics, is_plain_http)
        except Refused as refusal:
            verdict = _as_result(refusal, diagnostics)
        except (ClientLeft, NoOutcome):
            raise
        except Exception as error:
            return _unavailable(error, diagnostics)
        if is_plain_http and self._requires_https:
            return self._over_plain_http(diagnostics)
        if diagnostics.unusable_key and isinstance(verdict, Refused):
            # That key might have verified, and a 503 makes the sender try again.
            return _unavailable(ConfigError(diagnostics.unusable_key), diagnostics)
        return verdict

    async def run_again(
        self,
        earlier: Accepted,
        head: Request,
        marks: Sequence[Mark],
        upheld: Collection[str],
        diagnostics: Diagnostics,
        *,
        is_plain_http: bool = False,
    ) -> Accepted | Refused:
        """Call `check_again`, and return its refusal instead of raising it."""
        diagnostics.scheme = earlier.signed.scheme
        diagnostics.credentials = earlier.signed.credentials
        diagnostics.note = "A guard further out accepted it, but this one's keys or marks do not."
        try:
            return await self.check_again(earlier, head, marks, upheld, diagnostics, is_plain_http)
        except Refused as refusal:
            # The sender has proved who it is, so it is not unknown.
            return forbidden() if refusal.reason == "unknown_key" else refusal
        except Exception as error:
            return _unavailable(error, diagnostics)

    async def _find_credentials(
        self, head: Request, body: Body, now: float, diagnostics: Diagnostics
    ) -> Presented | NotSigned:
        """Find the scheme by the headers, or else by the parameters, and read its credentials."""
        if not (head.method.isascii() and head.method.isprintable()):
            raise Refused("malformed", "The method is not plain ASCII. Send one such as POST.")
        ports = self._ports
        schemes = await ports.schemes(now)
        is_large = size_of(head) > HEAVY_REQUEST
        if is_large:
            found = await run_on(head, partial(schemes_in_headers, schemes, head), ports)
        else:
            found = schemes_in_headers(schemes, head)
        if len(found) > 1 or (not ports.lists_keys and any(map(may_have_no_keys, found))):
            found = await chosen_by_keys(found, head, ports, now)
        if not found:
            return await self._search_body(schemes, head, body, now, diagnostics)

        scheme = found[0]
        request = head
        if scheme._credentials_need_body:
            request = await _with_body(head, body, diagnostics)
        elif not is_large:
            return read_credentials(scheme, head, diagnostics)
        return await run_on(request, partial(read_credentials, scheme, request, diagnostics), ports)

    async def _search_body(
        self,
        schemes: Sequence[Scheme],
        head: Request,
        body: Body,
        now: float,
        diagnostics: Diagnostics,
    ) -> Presented | NotSigned:
        """Read the credentials of a scheme that signs in the parameters, if there are any."""
        ports = self._ports
        search = BodySearch(head, partial(_with_body, head, body, diagnostics), ports, now)
        try:
            scheme = await search.scheme_among(schemes)
            if scheme is None:
                handshake = await search.handshake_among(schemes)
                if handshake is not None:
                    return NotSigned(handshake)
                advise = partial(self._why_unsigned, schemes, search.request, diagnostics)
                raise await run_on(search.request, advise, ports)
        except Refused as refusal:
            # A body that cannot be read or parsed holds no credentials either.
            return NotSigned(_as_result(refusal, diagnostics))
        request = search.request
        return await run_on(request, partial(read_credentials, scheme, request, diagnostics), ports)

    def _why_unsigned(
        self, schemes: Sequence[Scheme], request: Request, diagnostics: Diagnostics
    ) -> Refused:
        diagnostics.note = keyless_note(schemes, self._config.schemes.values(), request)
        return missing_signature(schemes, request)

    async def _permitted(
        self,
        signed: Signed,
        unclaimed: Sequence[Credentials] | None,
        is_plain_http: bool,
        diagnostics: Diagnostics,
    ) -> Signed:
        """Refuse a request that came over plain HTTP, or with values that its key does not allow.

        A partner then signs its call anew. So the refused one is used up, or a copy that is cut
        another way, or is sent over HTTPS, would be accepted beside that. `unclaimed` are the
        request's credentials, or None if a guard further out has used it up.
        """
        key = signed.key
        diagnostics.step = "coverage"
        refusal: Refused
        if is_plain_http and (self._requires_https or not key._is_providers):
            diagnostics.step = "route"
            refusal = self._over_plain_http(diagnostics)
        elif not (signed.reading.unsigned or signed.reading.params):
            return signed  # A body that is signed as bytes has no values to check.
        else:
            try:
                return await run_on(signed.request, partial(covered, signed), self._ports)
            except Uncovered as uncovered:
                diagnostics.note = uncovered.advice(key, signed.request)
                refusal = uncovered
        if unclaimed is not None and not key._is_providers:
            now = self._clock()
            with suppress(Refused):  # It is too old by now, or was used up before.
                closes_at = self._check_time(key, signed.credentials, now)
                await self._replay.record(Arrival(unclaimed, signed, now, closes_at), diagnostics)
        raise refusal

    def _over_plain_http(self, diagnostics: Diagnostics) -> Refused:
        diagnostics.note = PlainHttp.advice(is_required=bool(self._requires_https))
        return PlainHttp()

    def _check_route(
        self, key: Key, request: Request, marks: Sequence[Mark], diagnostics: Diagnostics
    ) -> None:
        """Refuse a route that the key may not call, and a key that a mark leaves out."""
        diagnostics.step = "route"
        if not may_call(key, request, self._app_prefixes):
            raise forbidden()
        check_marks(marks, key.scheme, key.id)
        diagnostics.step = "replay"


async def _with_body(head: Request, body: Body, diagnostics: Diagnostics) -> Request:
    """Wait for the body, and return a new request that has it."""
    started = perf_counter()
    try:
        request = head.with_body(await body.read())
    finally:
        diagnostics.waiting_seconds = perf_counter() - started
    diagnostics.request = request
    diagnostics.body_was_read = True
    return request


def _has_waited(since: tuple[float, float], now: float) -> bool:
    """Whether time has passed, by the settings' clock or by `perf_counter`. Either may stand."""
    by_clock, by_counter = since
    return abs(now - by_clock) > _AN_INSTANT or perf_counter() - by_counter > _AN_INSTANT


def _as_result(refusal: Refused, diagnostics: Diagnostics) -> Refused:
    """Return a refusal without its traceback, which would keep the body in memory."""
    refusal.__context__ = None
    return naming_compression(refusal.with_traceback(None), diagnostics)


def _unavailable(error: Exception, diagnostics: Diagnostics) -> Refused:
    """Return the refusal for a fault of our own, of a store or of a user's scheme."""
    diagnostics.note = f"The {diagnostics.step} check failed: {describe(error)}"
    return Refused.unavailable()
