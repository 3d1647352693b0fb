"""One key of one partner, with the policy that goes with it."""

import copy
import json
import os
import re
import shlex
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from hashlib import sha256
from types import MappingProxyType
from typing import Annotated, Any, NamedTuple
from weakref import WeakKeyDictionary

from sigguard._util import validators
from sigguard.errors import ConfigError
from sigguard.keys.material import (
    Fetched,
    FilePath,
    Material,
    PrivateKey,
    PublicKey,
    load_private_key,
    load_public_key,
    public_der,
    read_file,
    read_secret_file,
)
from sigguard.keys.secrets import SECRET_DECODERS, decode_secret, refuse_placeholder
from sigguard.routes.matching import Routes

# Ids go into response headers, and WSGI joins a repeated header with a comma.
_ID = re.compile(r"(?! )[ -+\--~]{1,256}(?<! )")
_VARIABLE_NAME = re.compile(r"[A-Z]+[0-9]{0,4}(_([A-Z]+[0-9]{0,4}|[0-9]{1,4}))*")


def could_be_key_id(text: str) -> bool:
    return bool(_ID.fullmatch(text))


def check_key_id(value: object) -> str:
    if not could_be_key_id(key_id := validators.text(value)):
        raise ConfigError("use at most 256 printable ASCII characters, with no comma.")
    return key_id


REPEAT_POLICIES = ("refuse", "retry_failed", "deliver", "once")
_SOURCES = ("public_key", "public_key_file", "secret", "secret_env", "secret_file")
_DECRYPTION_SOURCES = ("decryption_key", "decryption_key_env", "decryption_key_file")
# No cipher has a longer key, and no RSA key is this short.
_LONGEST_CIPHER_KEY = 128


@dataclass(frozen=True, init=False, eq=False)
class Key:
    """A partner's key. It takes the key file's fields, and parses its material once."""

    id: Annotated[str, check_key_id]
    scheme: Annotated[str, validators.text]
    material: PublicKey | bytes | Fetched = field(repr=False)
    algorithm: Annotated[str | None, validators.text]
    routes: Annotated[tuple[str, ...] | None, validators.text_list]
    not_before: Annotated[datetime | None, validators.moment]
    not_after: Annotated[datetime | None, validators.moment]
    disabled: Annotated[bool, validators.boolean]
    window: Annotated[int | None, validators.whole_number]
    dialect: Annotated[str | None, validators.text]
    utc_offset: Annotated[str | None, validators.utc_offset]
    ignore_params: Annotated[tuple[str, ...], validators.text_list]
    allow_unsigned: Annotated[tuple[str, ...] | None, validators.text_list]
    require_components: Annotated[tuple[str, ...], validators.text_list]
    nonce_length: Annotated[int | None, validators.whole_number]
    on_repeat: Annotated[str | None, partial(validators.choice, allowed=REPEAT_POLICIES)]
    remember: Annotated[int | None, validators.whole_number]
    optional_keyid: Annotated[bool, validators.boolean]
    fetch_key: Annotated[bool, validators.boolean]
    secret_encoding: str | None
    decryption_key: PrivateKey | bytes | None = field(repr=False)
    metadata: Annotated[Mapping[str, Any], validators.table] = field(repr=False)
    _routes: Routes | None = field(repr=False)
    # After an edit has widened the window: each earlier one, and the last time signed under it.
    _earlier_windows: tuple[tuple[int, float], ...] = field(default=(), repr=False)
    # What else the secret may mean, where its scheme reads it in more than one way.
    _other_secrets: tuple[bytes, ...] = field(default=(), repr=False)
    # What else it verifies with, where its declaration lists several and the key names none.
    _other_algorithms: tuple[str, ...] = field(default=(), repr=False)
    # Whether its holder sends callbacks. Otherwise it is a partner, which makes calls.
    _is_providers: bool = field(default=False, repr=False)
    # Why a key from a user's store cannot be used. It is then valid at no time.
    _fault: str = field(default="", repr=False)
    # How the names of its variables start, if it was given as variables.
    _variable_stem: str = field(default="", repr=False)

    def __init__(
        self,
        id: str,
        scheme: str,
        *,
        public_key: str | bytes | PublicKey | None = None,
        public_key_file: FilePath | None = None,
        fetch_key: bool = False,
        secret: str | bytes | None = None,
        secret_env: str | None = None,
        secret_file: FilePath | None = None,
        secret_encoding: str | None = None,
        algorithm: str | None = None,
        routes: Iterable[str] | None = None,
        not_before: datetime | str | None = None,
        not_after: datetime | str | None = None,
        disabled: bool = False,
        window: int | None = None,
        dialect: str | None = None,
        utc_offset: str | None = None,
        ignore_params: Iterable[str] = (),
        allow_unsigned: Iterable[str] | None = None,
        require_components: Iterable[str] = (),
        nonce_length: int | None = None,
        on_repeat: str | None = None,
        remember: int | None = None,
        optional_keyid: bool = False,
        decryption_key: str | bytes | PrivateKey | None = None,
        decryption_key_env: str | None = None,
        decryption_key_file: FilePath | None = None,
        metadata: Mapping[str, Any] = MappingProxyType({}),
    ) -> None:
        given = dict(locals())
        state = self.__dict__
        defaults = Key.__init__.__kwdefaults__ or {}
        for name, check in _POLICY_FIELDS.items():
            if name in defaults and (given[name] is None or given[name] is defaults[name]):
                state[name] = defaults[name]
                continue
            with validators.error_context(name):
                state[name] = check(given[name])
        with validators.error_context("routes"):
            parsed = Routes(self.routes or ())
        # A bare /* says every path, even one such as //hook that fits no other route.
        state["_routes"] = None if self.routes is None or "/*" in self.routes else parsed
        if self.not_before and self.not_after and self.not_before > self.not_after:
            raise ConfigError("not_before is later than not_after. Correct one of them.")
        sources = [name for name in _SOURCES if given[name] is not None]
        if self.fetch_key:
            if sources:
                raise ConfigError(
                    f"fetch_key replaces {sources[0]}. To have both, list two keys with one id."
                )
            sources = ["fetch_key"]
        if len(sources) != 1:
            raise ConfigError(f"give exactly one of {', '.join(_SOURCES)}, or fetch_key = true.")
        with validators.error_context("secret_encoding"):
            encoding = "utf-8" if secret_encoding is None else secret_encoding
            validators.choice(encoding, SECRET_DECODERS)
        state["secret_encoding"], state["decryption_key"] = secret_encoding, None
        with validators.error_context(sources[0]):
            state["material"] = _load_material(sources[0], given[sources[0]], encoding, id)
        for source in (name for name in _DECRYPTION_SOURCES if given[name] is not None):
            if self.decryption_key is not None:
                raise ConfigError(f"give only one of {', '.join(_DECRYPTION_SOURCES)}.")
            with validators.error_context(source):
                state["decryption_key"] = _load_decryption_key(source, given[source])

    def is_valid_at(self, now: float) -> bool:
        """Whether the key is enabled and in date at that time, in Unix seconds."""
        if self._fault or self.disabled or (self.not_before and now < self.not_before.timestamp()):
            return False
        return not (self.not_after and now > self.not_after.timestamp())

    def allows(self, method: str, route: str) -> bool:
        """Whether `routes` lets this key make such a request."""
        return self._routes is None or self._routes.allow(method, route)

    def _lets_go_unsigned(self, name: str) -> bool:
        """Whether `allow_unsigned` names this value, or all values."""
        allowed = self.allow_unsigned or ()
        return name in allowed or "*" in allowed

    def _line(self, name: str, value: object) -> str:
        """Write a field as this key's owner would: as a variable, or else as TOML or Python."""
        if not self._variable_stem:
            return f"{name} = {json.dumps(value, ensure_ascii=False)}"
        text = ",".join(value) if isinstance(value, list | tuple) else json.dumps(value)
        return f"{self._variable_stem}_{name.upper()}={shlex.quote(text)}"

    def changed(self, **values: object) -> "Key":
        """Return a copy with these attributes, for a scheme to fill in its defaults."""
        key = copy.copy(self)
        # Each request reads a key some twenty times, which is quicker from a new dictionary.
        object.__setattr__(key, "__dict__", {**vars(key), **values})
        return key


_POLICY_FIELDS = validators.checks_of(Key)
KEY_FIELDS = (*_POLICY_FIELDS, *_SOURCES, "secret_encoding", *_DECRYPTION_SOURCES)


class Certificate(NamedTuple):
    """What is judged of a fetched certificate. Times are Unix seconds."""

    public_key: PublicKey | None  # None unless it is RSA, of 2048 bits or more
    common_names: tuple[str, ...]
    not_before: float
    not_after: float


_digests: WeakKeyDictionary[Key, bytes] = WeakKeyDictionary()


def material_digest(key: Key) -> bytes:
    """Return a hash of what the key verifies and decrypts with. Stored event names hold it."""
    digest = _digests.get(key)
    if digest is None:
        parts = [_as_bytes(key.material), _as_bytes(key.decryption_key or b"")]
        digest = sha256(b"".join(sha256(part).digest() for part in parts)).digest()
        _digests[key] = digest
    return digest


def _as_bytes(material: Material) -> bytes:
    if material is Fetched.KEY:
        return b"fetched"  # The sender's next certificate must not rename its events.
    return material if isinstance(material, bytes) else public_der(material)


def _load_material(source: str, value: Any, encoding: str, key_id: str) -> Material:
    if source == "fetch_key":
        return Fetched.KEY
    if source.startswith("public_key"):
        return load_public_key(_fetch(source, value, read_file), key_id=key_id)
    secret = _fetch(source, value, read_secret_file)
    refuse_placeholder(secret)
    return decode_secret(secret, encoding)


def _load_decryption_key(source: str, value: Any) -> PrivateKey | bytes:
    content = _fetch(source, value, read_cipher_file)
    if not is_cipher_key(content):
        return load_private_key(content)
    refuse_placeholder(content)
    return decode_secret(content)


def is_cipher_key(content: object) -> bool:
    """Whether this is a cipher's key as it stands, and not one half of a key pair."""
    return isinstance(content, str | bytes) and len(content) <= _LONGEST_CIPHER_KEY


def read_cipher_file(path: FilePath) -> bytes:
    """Read a cipher's key less its final newline, or a key pair's half, which may be binary."""
    data = read_file(path)
    return read_secret_file(path) if is_cipher_key(data) else data


def _fetch(source: str, value: Any, read: Callable[[FilePath], bytes]) -> Any:
    """Return what a field stands for: a file's content, a variable's value, or its own."""
    if source.endswith("_file"):
        return read(value if isinstance(value, os.PathLike) else validators.text(value))
    if not source.endswith("_env"):
        return value
    if (name := validators.text(value)) not in os.environ:
        # Anything else may be the secret itself, put in the wrong field.
        shown = name if _VARIABLE_NAME.fullmatch(name) else "it names"
        raise ConfigError(f"the variable {shown} is not set. Set it to the secret.")
    return os.environ[name]
