"""What the search for a cause has to go on: a request, and dry runs of the real checks on it.

A dry run claims nothing, and goes on past a bad time.
"""

import re
from base64 import b64encode, urlsafe_b64encode
from binascii import hexlify
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from urllib.parse import quote_from_bytes, quote_plus

from sigguard._util import iso_time
from sigguard._util.concurrency import run_blocking
from sigguard.adapters.ports import BlockingPorts, WholeBody
from sigguard.caller import Caller
from sigguard.config.keyring import Keyring
from sigguard.config.settings import Settings, loaded
from sigguard.errors import Refused
from sigguard.explain.search import Proof, signature_proofs
from sigguard.explain.variants import MASK, Finding
from sigguard.keys.certificates import fetcher_for
from sigguard.keys.key import Certificate, Key
from sigguard.messages.http import Request
from sigguard.pipeline.checks import Checks
from sigguard.pipeline.credentials import check_window
from sigguard.pipeline.results import STEPS, Diagnostics, NotSigned
from sigguard.replay.memory import DEFAULT_CAPACITY, MemoryStore
from sigguard.reporting.log import Log
from sigguard.schemes.base import Credentials, Scheme

# A shorter secret would be found in text that has nothing to do with it.
_SHORTEST_MASKED = 6


@dataclass(frozen=True)
class Trial:
    """How far a request gets when its time is set aside."""

    request: Request
    settings: Settings
    now: float
    diagnostics: Diagnostics
    caller: Caller | None
    failure: Refused | None
    untimely: Refused | None

    @property
    def keyring(self) -> Keyring:
        return loaded(self.settings).keys.keyring

    @property
    def refusal(self) -> Refused | None:
        """What the server would answer."""
        return self.untimely or self.failure

    @property
    def progress(self) -> int:
        return STEPS.index(self.diagnostics.step)

    @property
    def is_signed(self) -> bool:
        """Whether the signature verified, whatever came after."""
        return self.progress > STEPS.index("signature")

    @property
    def text(self) -> bytes | None:
        """The text that the server took to be signed."""
        reading = self.diagnostics.reading
        return reading.text + reading.body if reading else None

    def masked(self, text: bytes) -> bytes:
        """Return the text with `{secret}` in place of each configured secret.

        What `explain` shows is passed on. A partner's text has the secret itself, and a mistaken
        partner even sends it as a parameter.
        """
        spellings = set()
        for key in (*self.keyring.keys, *self.keyring.as_written):
            secret = key.material
            if isinstance(secret, bytes) and len(secret) >= _SHORTEST_MASKED:
                spellings |= {secret, secret.lower(), secret.upper()}
                for escaped in (quote_from_bytes(secret, ""), quote_plus(secret)):
                    spellings |= {escaped.encode(), escaped.lower().encode()}
                # As it is written under a key's `secret_encoding`.
                spellings |= {hexlify(secret), hexlify(secret).upper()}
                spellings |= {each(secret).rstrip(b"=") for each in (b64encode, urlsafe_b64encode)}
        for spelling in sorted(spellings, key=len, reverse=True):
            text = text.replace(spelling, MASK)
        return text


def may_hold_a_secret(theirs: bytes, ours: bytes) -> bool:
    """Whether a masked text has, where ours has the secret, one that we do not know."""
    return theirs.count(MASK) < len(re.findall(rb"(?i)(?:\{|%7B)secret", ours))


def dry_run(
    request: Request,
    settings: Settings,
    now: float,
    keys: Sequence[Key] | None = None,
    schemes: Sequence[Scheme] = (),
) -> Trial:
    """Check a request as the server would, unless other `keys` or `schemes` are given."""
    untimely: dict[Key | None, Refused] = {}

    def note_time(key: Key, credentials: Credentials, now: float) -> float | None:
        try:
            return check_window(key, credentials, now)
        except Refused as refusal:
            untimely[key] = refusal
            return now

    configured = loaded(settings).keys
    keys = configured.keyring.keys if keys is None else keys
    ports = _DryPorts(settings, schemes or configured.schemes_in_use, keys, now)
    checks = Checks(settings, ports, lambda: now, check_time=note_time)
    head = request.with_body(b"")
    body = WholeBody(head, request.body)
    diagnostics = Diagnostics(head, now)
    verdict = run_blocking(checks.run(head, body, (), diagnostics))
    if isinstance(verdict, NotSigned):
        verdict = verdict.refusal
    caller, failure = (None, verdict) if isinstance(verdict, Refused) else (verdict.caller, None)
    late = untimely.get(diagnostics.key)
    return Trial(request, settings, now, diagnostics, caller, failure, late)


class _DryPorts(BlockingPorts):
    """Ports with the keys to try, and with an empty store that is thrown away."""

    def __init__(
        self, settings: Settings, schemes: Sequence[Scheme], keys: Sequence[Key], now: float
    ) -> None:
        store = MemoryStore(DEFAULT_CAPACITY, lambda: now)
        super().__init__(settings, None, store, lambda: now, Log(settings))
        self._schemes = schemes
        self._keys = keys

    async def schemes(self, now: float) -> Sequence[Scheme]:
        return self._schemes

    async def keys(
        self, scheme: Scheme, key_id: str | None, route: str, now: float
    ) -> Sequence[Key]:
        return [key for key in self._keys if key.scheme == scheme.name and key_id in (None, key.id)]


@dataclass(frozen=True)
class Case(Trial):
    """The trial of a refused request whose credentials could be read."""

    scheme: Scheme
    credentials: Credentials
    partner_text: bytes | None

    @cached_property
    def keys(self) -> dict[Key, Key]:
        """Each key, and the same as it was written."""
        return dict(zip(self.keyring.keys, self.keyring.as_written, strict=True))

    @cached_property
    def tried(self) -> list[Key]:
        """The keys that the server would try."""
        return [key for key in self.keys if self.was_tried(key)]

    def is_named(self, key: Key) -> bool:
        """Whether the request's scheme and id, if it has one, are this key's."""
        return key.scheme == self.scheme.name and self.credentials.key_id in (None, key.id)

    def was_tried(self, key: Key) -> bool:
        """Whether this key is named, in force and for this route."""
        method, route = self.request.method, self.request.route
        fits_route = self.credentials.key_id is not None or key.allows(method, route)
        return self.is_named(key) and key.is_valid_at(self.now) and fits_route

    def proofs(self, key: Key) -> list[Proof]:
        """Return the ways to tell whether this key signed a given text."""
        written = self.keys[key]
        if key.fetch_key:
            fetcher = fetcher_for(self.settings.key_transport)
            found = self.was_tried(key) and fetcher.kept(self.credentials.detail.url)
            if not (isinstance(found, Certificate) and found.public_key):
                return []
            key = key.changed(material=found.public_key)
        return signature_proofs(key, self.credentials.signatures, written)

    def run(self, request: Request, keys: Sequence[Key] | None = None) -> Trial:
        """Check a request in this one's place, against the same keys unless others are given."""
        return dry_run(request, self.settings, self.now, self.tried if keys is None else keys)

    def other_key_finding(self, key: Key) -> Finding:
        """Say why the key that made the signature was not tried."""
        if not self.is_named(key):
            which = f'the key of {key.scheme} id "{key.id}"'
            remedy = "Use the key that goes with the id you send"
        else:
            which, remedy = f'a key of "{key.id}" that {self._state(key)}', "Use the current one"
        return Finding(
            "other_key",
            f"You signed with {which}. {remedy}.",
            to_operator=f"The request fits {which}. Correct that key's entry.",
        )

    def _state(self, key: Key) -> str:
        if key.disabled:
            return "is disabled"
        if key.not_after and key.not_after.timestamp() < self.now:
            return f"expired at {iso_time(key.not_after.timestamp())}"
        if key.not_before and key.not_before.timestamp() > self.now:
            return f"is not valid until {iso_time(key.not_before.timestamp())}"
        return "is not for this route"
