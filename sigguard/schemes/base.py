"""The protocol between the pipeline and a scheme.

A scheme knows its wire format, and nothing of clocks, stores or frameworks. It says who a
request claims to be from (`Credentials`) and what that sender may have signed (`Reading`).
The pipeline does the rest, and verifies every signature. A scheme may hash a body or decrypt one.
"""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Final, NamedTuple

from sigguard.errors import CannotSign, Refused
from sigguard.keys.algorithms import ALGORITHMS
from sigguard.keys.key import Key
from sigguard.keys.material import Material, PrivateKey, PublicKey
from sigguard.messages.http import Pair, Request, Response
from sigguard.schemes.events import SuccessAnswer


@dataclass(slots=True)
class Credentials:
    """What a request says of its sender. Times are Unix seconds."""

    key_id: str | None  # None: try every key of the scheme that allows the route
    signatures: Sequence[bytes] = field(repr=False)  # one of them must verify
    timestamp: float | None  # None: the sender signs no time
    nonce: str | None = None
    lifetime: float | None = None  # the sender's own limit, where that is under the window
    detail: Any = field(default=None, repr=False)  # the scheme's notes to itself


@dataclass(slots=True, repr=False, kw_only=True)
class Event:
    """What a verified callback is about. `on_repeat = "once"` tells events apart by it."""

    id: Final[str | None] = None  # only an id that is signed
    # The signed text less any time outside the body, if that differs.
    text: Final[bytes | None] = None
    success_text: Final[bytes] = b""  # what the app must answer, where a 2xx status is not enough
    plaintext: Final[bytes | None] = None
    # True where there is no `id`, but each retry has the same signed text and no other event has.
    # An inbox then needs no `event_id` function.
    is_named_by_signed_text: Final[bool] = False
    _unsigned_id: Final[str] = ""  # tells apart deliveries of one text, where no id is signed
    _unsigned_values: Final[Sequence[Pair]] = ()  # so do these, where the body is not signed whole
    _success: Final[SuccessAnswer | None] = None  # a declared sender's judge, in place of the text
    _is_retried: Final[bool] = True  # false for what only a browser brings, so it always arrives
    # False if the id is missing and no time is signed, so that two events may have the same bytes.
    _is_identified: Final[bool] = True


class Gaps(NamedTuple):
    """What a scheme knows of the values that a reading leaves open, for `pipeline/coverage.py`."""

    own: Collection[str] = ()  # unsigned, as the scheme's own fields are
    blank: Collection[str] = ()  # unsigned, only because the text leaves out what is empty or null
    movable: Collection[str] = ()  # signed, but not that they are in the query and not the body
    # Where unsigned values are taken out, and not refused: returns the request without those that
    # the key does not allow.
    take_out: Callable[[Request, Key], Request] | None = None


NO_EXCUSES = Gaps()


@dataclass(slots=True, repr=False)
class Reading:
    """One text that the sender may have signed, and what the request means if it did."""

    text: bytes
    params: Collection[Pair] = ()
    unsigned: Collection[str] = ()
    for_app: Callable[[], Request] | None = None  # builds what the app gets, if that differs
    body: bytes = b""  # signed straight after the text
    mismatch: str = ""  # set when a digest in the text does not match: why this cannot verify
    event: Callable[[], Event] | None = None  # called only once the signature has verified
    # Where the text and its signature came encrypted: that signature, which replaces
    # those of the credentials. Such a text is never shown, and no refusal says what was wrong.
    _decrypted_signature: bytes | None = None
    # Builds, from the key's secret, the text that is verified in place of `text`. That one is still
    # shown and names the request. It has `{secret}` for the secret, or keeps a value's capitals.
    _real_text: Callable[[bytes], bytes] | None = None
    # None leaves it to the pipeline to find the blanks among the request's parameters.
    _gaps: Gaps | None = None

    @classmethod
    def with_secret(cls, build: Callable[[bytes], bytes], **fields: Any) -> "Reading":
        """Return the reading of a text that holds the secret. `build(secret)` writes that text.

        Only `build(b"{secret}")` is shown or stored. A NUL byte is refused: whoever extends a
        hashed text without the secret must put the hash's padding into it, which has several.
        """
        reading = cls(build(b"{secret}"), _real_text=build, **fields)
        if b"\0" in reading.text or b"\0" in reading.body:
            raise Refused("malformed", "A signed value holds a NUL byte. Leave it out.")
        return reading


@dataclass(slots=True)
class Signer:
    """What one message is signed with."""

    key_id: str
    algorithm: str
    material: PrivateKey | bytes = field(repr=False)
    milliseconds: int
    nonce: str = ""
    dialect: str | None = None
    utc_offset: str | None = None
    encryption_key: PublicKey | bytes | None = field(default=None, repr=False)
    _other_secrets: Sequence[bytes] = field(default=(), repr=False)  # each signs as well

    @property
    def seconds(self) -> int:
        """The time of signing, in whole Unix seconds."""
        return self.milliseconds // 1000

    def sign(self, text: bytes, body: bytes = b"") -> bytes:
        """Return the signature of `text` followed by `body`."""
        return ALGORITHMS[self.algorithm].sign(self.material, text, body)

    def sign_with_secret(self, build: Callable[[bytes], bytes]) -> bytes:
        """Return the signature of `build(secret)`."""
        if not isinstance(self.material, bytes):
            raise CannotSign(f"{self.algorithm} has no secret to put into the text.")
        return self.sign(build(self.material))


class Probe(Refused):
    """A sender tests that a wrong signature is refused. That is routine, and no warning."""


class Scheme(ABC):
    """One wire format. Three attributes and three methods are required."""

    name: ClassVar[str]
    window: ClassVar[int | None]  # None for a sender that signs no time
    algorithms: ClassVar[tuple[str, ...]]

    # Any of these marks a request as this scheme's. With none, its parameters must.
    headers: ClassVar[tuple[str, ...]] = ()
    dialects: ClassVar[tuple[str, ...]] = ()
    # Which it honours of utc_offset, ignore_params, nonce_length, require_components,
    # optional_keyid and decryption_key.
    key_fields: ClassVar[tuple[str, ...]] = ()
    min_rsa_bits: ClassVar[int] = 2048
    # False where a sender's retry keeps its nonce and must still be delivered.
    unique_nonce: ClassVar[bool] = True
    # "xpay" for the X-Pay headers, "native" for `sign_response`.
    response_signatures: ClassVar[tuple[str, ...]] = ("xpay",)
    response_algorithms: ClassVar[tuple[str, ...]] = ("rsa-v1_5-sha256",)

    @abstractmethod
    def credentials(self, request: Request) -> Sequence[Credentials]:
        """Read the credentials. Of several, the first with a known key is used."""

    @abstractmethod
    def readings(self, request: Request, credentials: Credentials, key: Key) -> Iterable[Reading]:
        """Build each text that the sender may have signed, likeliest first."""

    @abstractmethod
    def sign(self, request: Request, signer: Signer) -> Request:
        """Return the request with its credentials added."""

    def recognises(self, request: Request) -> bool:
        """Confirm that a request with one of `headers`, or any if it has none, is this scheme's."""
        return True

    def near_miss(self, request: Request) -> str:
        """Advise the sender of an unsigned request that looks meant for this scheme."""
        return ""

    def prepare_key(self, key: Key) -> Key:
        """Fill in a key's defaults when it is loaded, or raise `ConfigError`."""
        return key

    def prepare_secret(self, secret: bytes) -> bytes:
        """Turn a secret as it is written into the bytes that key the MAC."""
        return secret

    def confuses(self, key_id: str, other_id: str) -> bool:
        """Whether one id's request could pass for the other's, if they shared a key."""
        return False

    def apply_key(self, credentials: Credentials, key: Key) -> Credentials:
        """Finish the credentials where their form depends on the key."""
        return credentials

    def refusal_body(self, refusal: Refused, request: Request, key: Key | None) -> object:
        """Return the JSON that this scheme's clients expect, or None for the default."""
        return None

    def sign_response(
        self, response: Response, request: Request, credentials: Credentials, signer: Signer
    ) -> Response | None:
        """Add the scheme's own signature, or return None where it has none for this response."""
        return None

    def verify_response(
        self, response: Response, request: Request, server_key: PublicKey, dialect: str | None
    ) -> bool | None:
        """Check the scheme's own signature for a client. None means that there is none."""
        return None

    # The rest serves the built-in schemes.

    # Whether a key that names no algorithm takes each that fits it.
    _tries_each_algorithm: ClassVar[bool] = False
    # False where the text holds the query in the order sent.
    _sorts_params: ClassVar[bool] = True
    # False where `credentials` reads only headers, so that a stranger's body need not be read.
    _credentials_need_body: ClassVar[bool] = True
    # Whether the text holds the scheme and the host, which a proxy may change.
    _signs_url: ClassVar[bool] = False
    # Whether a request names its certificate by a URL, as under a `CertifiedScheme`.
    _names_certificate: ClassVar[bool] = False
    # Whether a request must name its key, unless that key has `optional_keyid`.
    _demands_key_id: ClassVar[bool] = False
    # Whether only a checksum of the body is signed, which a forged body can have too.
    _signs_checksum: ClassVar[bool] = False

    def _secrets_to_try(self, secret: bytes, encoding: str | None) -> Sequence[bytes]:
        """Return all that a key's secret may mean. `encoding` is its `secret_encoding`, if set."""
        return [self.prepare_secret(secret)]

    def _new_secret(self) -> str:
        """Make a secret in the form that this scheme's senders expect."""
        return secrets.token_hex(32)

    def _new_decryption_key(self) -> PrivateKey | str | None:
        """Make a `decryption_key`, if this scheme's senders encrypt."""
        return None

    def _test_key_id(self, name: str) -> str:
        """Return an id of the form that this scheme's keys need, for a test's partner."""
        return name

    def _has_events(self, key: Key) -> bool:
        """Whether a built-in scheme's key can take `once`. A user's scheme always can."""
        return False

    def _names_events(self, key: Key) -> bool:
        """Whether an inbox can tell this key's events apart by what is signed."""
        return True

    def _is_handshake(self, request: Request) -> bool:
        """Whether a verified request with no event id only tests the URL."""
        return False

    def _unshared_part(self, key: Key) -> Material:
        """Return the part of a key that two ids must not share, if the scheme `confuses` them."""
        return key.material


class Provider(Scheme):
    """What the built-in senders of callbacks share, where they are written in Python."""

    unique_nonce = False
    response_signatures = ()
    _credentials_need_body = False
    _on_repeat: ClassVar[str] = "once"

    def prepare_key(self, key: Key) -> Key:
        return key.changed(on_repeat=key.on_repeat or self._on_repeat)

    def confuses(self, key_id: str, other_id: str) -> bool:
        return True  # Few of them sign the key's id.

    def _has_events(self, key: Key) -> bool:
        return True
