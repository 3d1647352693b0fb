"""Vouchers: what one guard tells another that lies further in, as in a mounted app.

A request can be verified only once, since that uses up its nonce. So the outer guard vouches for
it. The inner guard holds the proof to its own keys, and does whatever the outer one left undone.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Final

from sigguard.errors import Refused
from sigguard.keys.key import Key
from sigguard.messages.http import Request
from sigguard.pipeline.checkpoints import Checkpoint
from sigguard.pipeline.credentials import is_same_key, may_call
from sigguard.pipeline.ports import Body
from sigguard.pipeline.results import Accepted

# For each `on_repeat`, the policies that a guard upholds by enforcing it.
UPHOLDS: dict[str, tuple[str, ...]] = {
    "refuse": ("refuse", "retry_failed", "deliver"),
    "retry_failed": ("retry_failed", "deliver"),
    "deliver": ("deliver",),
    "once": ("once", "deliver"),
}


@dataclass(slots=True, repr=False)
class Voucher:
    """A guard's word that it has verified a request. It is good once, while that request lasts."""

    issuer: Final[object]  # the gate
    accepted: Final[Accepted]
    forwarded: Final[Request]  # as the app was given it
    checkpoint: Final[Checkpoint]  # is closed when the app answers or raises
    upheld: Final[tuple[str, ...]]  # the `on_repeat` policies that have been enforced so far
    is_response_signed: Final[bool]
    is_taken: bool = False

    async def take(self, taker: object, head: Request, body: Body) -> bool:
        """Use the voucher up if it is for this very request, and return whether it was.

        A view may call another app in the same process, and must not get in on its own caller's
        signature. So the method, the path, the query, the signature and the body must be equal.
        """
        if taker is self.issuer or not self._is_good() or not self._has_head(head):
            return False
        try:
            has_body = await body.read() == self.forwarded.body
        except Refused:
            return False
        if not (has_body and self._is_good()):
            return False
        self.is_taken = True
        return True

    @property
    def is_open(self) -> bool:
        """Whether the request that it is for is still with the app."""
        return self.checkpoint.is_open

    def holds_under(self, keys: Iterable[Key], head: Request, now: float) -> bool:
        """Whether one of these keys would have verified the request, and may call this route."""
        verified = self.accepted.signed.key
        return any(
            key.is_valid_at(now)
            and is_same_key(key, verified)
            and reads_alike(key, verified)
            and may_call(key, head)
            for key in keys
        )

    def _is_good(self) -> bool:
        return self.is_open and not self.is_taken

    def _has_head(self, head: Request) -> bool:
        ours = self.forwarded
        routed = self.accepted.signed.request
        names = self.accepted.signed.scheme.headers
        return (
            head.method == ours.method
            and head.query == ours.query
            and not _paths(head).isdisjoint(_paths(routed))
            and all(_header(head, name) == _header(ours, name) for name in names)
        )


def reads_alike(key: Key, verified: Key) -> bool:
    """Whether a signature that held under `verified` meets this key's demands on its form."""
    return (
        key.dialect in (None, verified.dialect)
        and key.nonce_length in (None, verified.nonce_length)
        and set(key.require_components) <= set(verified.require_components)
        and set(key.ignore_params) >= set(verified.ignore_params)
    )


def _paths(request: Request) -> set[str]:
    """Return the path with and without its mount.

    An app's own prefix, such as FastAPI's `root_path`, is known to only one of two guards.
    """
    return {request.route, request.mount + request.route}


def _header(request: Request, name: str) -> str:
    """Return a header in one form. Servers join repeats with a comma, and some add a space."""
    return request.headers.get(name, "").replace(", ", ",")
