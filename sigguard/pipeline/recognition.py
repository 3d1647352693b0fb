"""The first check: which scheme a request uses.

A scheme is known by its headers, or else by its parameters. Where several schemes fit, one rule
decides: the first in the listed order that has a key for the request's route gets it. Users'
schemes are listed first. Keys are looked up only where that must be settled.
"""

from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

from sigguard.errors import Refused
from sigguard.keys.key import Key
from sigguard.messages.http import Request
from sigguard.messages.limits import HEAVY_REQUEST, size_of
from sigguard.pipeline.credentials import MANY_KEYS, is_held_back
from sigguard.pipeline.ports import Ports
from sigguard.schemes.base import Probe, Scheme
from sigguard.schemes.declared import DeclaredScheme
from sigguard.schemes.declared.templates import Source
from sigguard.schemes.registry import gives_way, is_provider, names_to_offer, runs_our_code

T = TypeVar("T")

# A probe is small, so a stranger's body of 10,000 bytes or more is not read to look for one.
_DIGITS_IN_A_PROBES_LENGTH = 4
_ANYONES_HEADERS = frozenset({"signature", "x-signature-sha256", "x-webhook-signature"})


class Handshake(Probe):
    """A sender tests the URL with an unsigned request. It wants an empty 200, and no more."""

    def __init__(self, scheme: Scheme) -> None:
        super().__init__("missing_signature", f"This is the unsigned probe of {scheme.name}.")


async def run_on(request: Request, work: Callable[[], T], ports: Ports) -> T:
    """Do some work on a request, in a thread if the request is large."""
    size = size_of(request)
    return await ports.compute(work, size) if size > HEAVY_REQUEST else work()


# By the headers


def schemes_in_headers(schemes: Sequence[Scheme], head: Request) -> list[Scheme]:
    """Return the schemes whose headers the request has."""
    names = head.headers.keys()
    return [
        each for each in schemes if not names.isdisjoint(each.headers) and each.recognises(head)
    ]


def may_have_no_keys(scheme: Scheme) -> bool:
    """Whether a user's key store must be asked before this scheme takes a request.

    With such a store every built-in sender is in use, and some have a header that anyone may send.
    """
    return not _ANYONES_HEADERS.isdisjoint(scheme.headers) and is_provider(scheme)


async def chosen_by_keys(
    found: Sequence[Scheme], head: Request, ports: Ports, now: float
) -> list[Scheme]:
    """Of the schemes whose headers the request has, return the one that gets it, or none.

    If none has a key for the route, it goes to the one that can best say why it is refused.
    """
    claimants: list[Scheme] = []
    others: list[Scheme] = []
    unreadable: list[Scheme] = []
    for scheme in found:
        if any(gives_way(scheme, each) for each in claimants):
            continue
        named = await run_on(head, partial(_ids_named, scheme, head), ports)
        # A user's store need not list the keys of a scheme whose requests name theirs.
        can_list = ports.lists_keys or is_provider(scheme)
        keys = await _keys_of(scheme, named or [None] * can_list, head, ports, now)
        if await _any_allows(keys, head, ports, now):
            claimants.append(scheme)
        elif _holds_one_back(keys, head, now):
            others.insert(0, scheme)
        elif ports.lists_keys or keys or any(named) or not is_provider(scheme):
            (others if named else unreadable).append(scheme)
    if len(claimants) > 1:
        raise Refused(
            "malformed",
            f"The request has both {claimants[0].name} and {claimants[1].name} headers. Send "
            "those of one scheme.",
        )
    return claimants or [*others, *unreadable][:1]


# By the parameters


class BodySearch:
    """The search through a request that has no scheme's headers. It reads the body only at need."""

    def __init__(
        self, head: Request, read: Callable[[], Awaitable[Request]], ports: Ports, now: float
    ) -> None:
        """`read` waits for the body, and returns the whole request."""
        self._read = read
        self._ports = ports
        self._now = now
        self.request = head
        self._has_body = False

    async def scheme_among(self, schemes: Sequence[Scheme]) -> Scheme | None:
        """Return the first scheme without headers that recognises the request, such as `rsa2`.

        A declared one needs a key for the route, since many sign in a parameter called `sign`.
        """
        unconfirmed = None
        for scheme in schemes:
            if scheme.headers:
                continue
            if not isinstance(scheme, DeclaredScheme):
                if await self._ask(scheme.recognises):
                    return scheme
                continue
            declared = scheme._declaration
            # A user's store need not list the keys of a scheme whose requests name theirs.
            is_listed = self._ports.lists_keys or not declared.reads("key_id")
            if is_listed:
                keys = await self._keys_if_wanted(scheme, declared.signatures[0])
            else:
                ids = await self._ask(partial(_ids_named, scheme))
                keys = await _keys_of(scheme, ids, self.request, self._ports, self._now)
            if await _any_allows(keys, self.request, self._ports, self._now):
                if await self._ask(scheme.recognises):
                    return scheme
            elif not is_listed or _holds_one_back(keys, self.request, self._now):
                with suppress(Refused):
                    if unconfirmed is None and await self._ask(scheme.recognises):
                        unconfirmed = scheme  # It can say best why the request is refused.
        return unconfirmed

    async def handshake_among(self, schemes: Sequence[Scheme]) -> Handshake | None:
        """Return the answer to a sender's `probe`, if this is one."""
        length = self.request.headers.get("content-length", "")
        if len(length) > _DIGITS_IN_A_PROBES_LENGTH:
            return None
        for scheme in schemes:
            if isinstance(scheme, DeclaredScheme) and scheme._declaration.probe:
                probe = scheme._declaration.probe
                keys = await self._keys_if_wanted(scheme, probe)
                if await _any_allows(keys, self.request, self._ports, self._now):
                    with suppress(Refused):
                        if await self._ask(partial(scheme._has, probe)):
                            return Handshake(scheme)
        return None

    async def _keys_if_wanted(self, scheme: Scheme, wanted: Source) -> list[Key]:
        """Return the scheme's keys. A request that plainly lacks what is wanted costs no query."""
        if self._has_body and not await self._ask(wanted.may_be_in):
            return []
        return await _keys_of(scheme, [None], self.request, self._ports, self._now)

    async def _ask(self, question: Callable[[Request], T]) -> T:
        """Put a question to the whole request."""
        if not self._has_body:
            self.request = await self._read()
            self._has_body = True
        return await run_on(self.request, partial(question, self.request), self._ports)


# By the routes


def _ids_named(scheme: Scheme, request: Request) -> list[str | None]:
    """Return the key ids of the credentials. There are none if the scheme refuses their form."""
    with suppress(Refused):
        return [each.key_id for each in scheme.credentials(request)]
    return []


async def _keys_of(
    scheme: Scheme, ids: Sequence[str | None], request: Request, ports: Ports, now: float
) -> list[Key]:
    """Return the scheme's keys of all these ids."""
    return [key for key_id in ids for key in await ports.keys(scheme, key_id, request.route, now)]


async def _any_allows(keys: Sequence[Key], request: Request, ports: Ports, now: float) -> bool:
    """Whether one of the keys is in force, and may call the request's route."""

    def look() -> bool:
        return any(k.is_valid_at(now) and k.allows(request.method, request.route) for k in keys)

    return await ports.compute(look, 0) if len(keys) > MANY_KEYS else look()


def _holds_one_back(keys: Sequence[Key], request: Request, now: float) -> bool:
    """Whether a key for the request's route is held back, which the next check will report."""
    return any(is_held_back(k, now) and k.allows(request.method, request.route) for k in keys)


# Where there is none


def missing_signature(schemes: Sequence[Scheme], request: Request) -> Refused:
    """Return the refusal for a request that none of these schemes has recognised."""
    if not schemes:
        return Refused("missing_signature", "The server has no keys, so it accepts no request.")
    for scheme in schemes:
        advice = scheme.near_miss(request)
        if advice:
            return Refused("missing_signature", advice)
    names = ", ".join(names_to_offer(schemes))
    how = f"one of {names}" if len(schemes) > 1 else names
    return Refused("missing_signature", f"The request is not signed. Sign it with {how}.")


def keyless_note(schemes: Sequence[Scheme], enabled: Iterable[Scheme], request: Request) -> str:
    """Return a note for the operator if the request is signed with a scheme that has no key."""
    with_keys = {scheme.name for scheme in schemes}
    keyless = []
    for scheme in enabled:
        has_headers = not request.headers.keys().isdisjoint(scheme.headers)
        if has_headers and scheme.name not in with_keys:
            if runs_our_code(scheme) and scheme.recognises(request):
                keyless.append(scheme)
    if not keyless:
        return ""
    # Of senders that share a header, those whose form it has are meant.
    meant = [each for each in keyless if _ids_named(each, request)] or keyless[:1]
    name = " or ".join(each.name for each in meant)
    return f"It has {name} headers, but no {name} key is configured."
