"""The configuration: frozen, and checked whole when it is made."""

import logging
import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from sigguard._util import validators
from sigguard.config.environment import Environment, variable_of
from sigguard.config.key_file import entries_from_variables
from sigguard.config.key_stores import ConfiguredKeys
from sigguard.config.signing_keys import ServerKeys
from sigguard.errors import ConfigError
from sigguard.keys.key import Key
from sigguard.keys.material import FilePath, KeySource
from sigguard.messages.http import Request, Response
from sigguard.messages.limits import DEFAULT_MAX_BODY
from sigguard.replay.locations import Location, parse_location
from sigguard.routes.matching import Protected, Routes
from sigguard.routes.syntax import is_plain
from sigguard.schemes.base import Scheme
from sigguard.schemes.registry import load_extra_schemes, unknown_scheme

if TYPE_CHECKING:
    from httpx import BaseTransport


@dataclass(frozen=True, slots=True, kw_only=True)
class Decision:
    """The outcome for one guarded request. Its text is escaped and cut to length.

    `key_id`, `route` and `request_id` are what the request claims, so a stranger chooses them.
    """

    reason: str | None  # None where the request was accepted
    scheme: str | None
    key_id: str | None
    route: str
    request_id: str | None
    clock_offset: float | None  # the request's timestamp less the server's time, in seconds
    enforced: bool  # false in report mode
    verify_seconds: float
    store_seconds: float | None  # None where the replay store was not asked
    detail: str | None = None  # what the sender is told to fix


logger = logging.getLogger("sigguard")

_SIZE = re.compile(r"([0-9]{1,12}(?:\.[0-9]+)?) *(?:([kmg])(i?b)?|b)?", re.IGNORECASE)
_ORIGIN = re.compile(r"https?://[A-Za-z0-9._:\[\]-]+")
_ONE_PATH = (
    'SIGGUARD_PROTECT: "/" is one path, so all others would be open. Write /* for every path. If '
    'you mean that one, add its method, as in "POST /".'
)
# These fields of `Settings` have no variable of their own.
_IN_CODE_ONLY = {"signing_keys", "key_variables", "on_decision", "on_refusal", "key_transport"}
# GitHub sends up to 25 MB, and never retries.
_GITHUB_MAX_BODY = 25 * 1024 * 1024


class _DefaultSize(int):
    """A size that the user has not chosen, so that a sender's own needs may raise it."""


def _size(value: object) -> int:
    """Return a size in bytes, given as a number or with a unit."""
    if isinstance(value, str):
        match = _SIZE.fullmatch(value.strip())
        if not match:
            raise ConfigError("give a size in bytes, or with a unit, such as 512KiB or 10MiB.")
        number, multiple, suffix = (text.lower() for text in match.groups(""))
        power = " kmg".index(multiple or " ")
        value = int(float(number) * (1000 if suffix == "b" else 1024) ** power)
    return validators.whole_number(value)


def _seconds(value: Any) -> float:
    try:
        if 0 < (seconds := float(value)) < 10**6:
            return seconds
    except (TypeError, ValueError):
        pass
    raise ConfigError("give a number of seconds above zero, with no unit.")


def _routes(reader: type[Routes | Protected], value: object) -> tuple[str, ...]:
    reader(patterns := validators.text_list(value))
    return patterns


def _is_one_path(text: str) -> bool:
    return is_plain(text) and bool(re.fullmatch(r"[!-~]+", text)) and not re.search('["?#*]', text)


def _path_prefix(value: object) -> str:
    prefix = str(value).rstrip("/")
    if prefix and not _is_one_path(prefix):
        raise ConfigError("give the prefix as clients send it, with its first slash, such as /api.")
    return prefix


def _ready_path(value: object) -> str:
    path = str(value)
    if path and (not _is_one_path(path) or re.search("[,{<%]", path)):
        raise ConfigError("give one path with no method, such as /ready.")
    return path


def _folder(value: object) -> FilePath:
    return value if isinstance(value, os.PathLike) else validators.text(value)


def _origin(value: object) -> str:
    origin = str(value).rstrip("/")
    if origin and not _ORIGIN.fullmatch(origin):
        raise ConfigError("give a scheme and host with no path, such as https://api.example.com.")
    return origin


def _replay_prefix(value: object) -> str:
    prefix, plain = validators.text(value), "[A-Za-z0-9_.:-]"
    if len(prefix) > 64 or not re.fullmatch(rf"{plain}*(\{{{plain}+\}}{plain}*)?", prefix):
        raise ConfigError("use at most 64 letters, digits and _.:- with at most one {tag}.")
    return prefix


_signature_kinds = partial(validators.choice, allowed=("both", "native", "xpay", "off"))


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """All of sigguard's settings.

    Each `SIGGUARD_` variable is a field here, and each field also takes its variable's text.
    """

    keys: FilePath | Sequence[Key] | None = None
    schemes: Annotated[Sequence[str] | None, validators.text_list] = None
    replay_url: Annotated[str | None, validators.text] = field(default=None, repr=False)
    replay_prefix: Annotated[str, _replay_prefix] = "sigguard"
    replay_replicas: Annotated[int, partial(validators.whole_number, least=0)] = 0
    signing_key: KeySource | None = field(default=None, repr=False)
    sign_responses: Annotated[str | None, _signature_kinds] = None
    protect: Annotated[Sequence[str], partial(_routes, Protected)] = ()
    exempt: Annotated[Sequence[str], partial(_routes, Routes)] = ()
    path_prefix: Annotated[str, _path_prefix] = ""
    public_origin: Annotated[str, _origin] = ""
    max_body: Annotated[int, _size] = _DefaultSize(DEFAULT_MAX_BODY)
    max_response: Annotated[int, _size] = 64 * 1024 * 1024
    body_timeout: Annotated[float, _seconds] = 30
    mode: Annotated[str, partial(validators.choice, allowed=("enforce", "report"))] = "enforce"
    debug: Annotated[bool, validators.boolean] = False
    ready_path: Annotated[str, _ready_path] = ""
    capture_dir: Annotated[FilePath | None, _folder] = None
    signing_password: str | bytes | None = field(default=None, repr=False)
    require_https: Annotated[bool | None, validators.boolean] = None
    check_routes: Annotated[bool, validators.boolean] = True

    signing_keys: Mapping[str, KeySource] = field(default_factory=dict, repr=False)
    key_variables: Mapping[str, Any] = field(default_factory=dict, repr=False)
    extra_schemes: Sequence[Scheme] = ()
    on_decision: Callable[[Decision], object] | None = None
    on_refusal: Callable[[Decision, Response], Response | None] | None = None
    key_transport: "BaseTransport | None" = field(default=None, repr=False)  # for `fetch_key`

    # Where a key's `secret_env` is looked for before the environment.
    _environ: Mapping[str, object] = field(default_factory=dict, repr=False)
    _loaded: "Loaded" = field(init=False, repr=False)

    def __post_init__(self) -> None:
        mistakes = validators.Mistakes()
        for name, check in validators.checks_of(Settings).items():
            # None, which `os.getenv` gives for an unset variable, stands for the default.
            given, value = getattr(self, name), getattr(Settings, name)
            if given is not None:
                with mistakes.noted(), validators.error_context(variable_of(name)):
                    value = check(given)
            object.__setattr__(self, name, value)
        if self.on_refusal is not None and not callable(self.on_refusal):
            mistakes.append(ConfigError("on_refusal: this must be a function."))
        if self.key_transport is not None and not hasattr(self.key_transport, "handle_request"):
            mistakes.append(
                ConfigError("key_transport: give an httpx transport that is not async.")
            )
        if "/" in self.protect and self.check_routes:
            mistakes.append(ConfigError(_ONE_PATH))
        with mistakes.noted():
            object.__setattr__(self, "extra_schemes", load_extra_schemes(self.extra_schemes))
            object.__setattr__(self, "_loaded", _load(self))
        mistakes.raise_any()
        for warning in (*_route_warnings(self), *loaded(self).keys.keyring.warnings):
            logger.warning("%s", warning)

    @classmethod
    def from_env(cls, environ: Mapping[str, Any] | None = None, /, **overrides: Any) -> "Settings":
        """Read the `SIGGUARD_` variables. A keyword replaces the variable of that name.

        `environ` may be any mapping, such as Flask's config, and its values need not be text.
        """
        environ = os.environ if environ is None else environ
        names = [each.name for each in fields(Settings) if each.name[0] != "_"]
        found = Environment(environ, set(names) - _IN_CODE_ONLY, overrides)
        mistakes = validators.Mistakes()
        secrets: Collection[str] = ()
        with mistakes.noted():
            result = cls(**found.values, _environ=environ)
            secrets = loaded(result).keys.variables
        hints = [*found.warnings] if mistakes else ()  # A slip in a variable is often the cause.
        for name in found.unknown:
            if name not in secrets:
                with mistakes.noted():
                    found.judge_unknown(name)
        mistakes.raise_any(hints)
        for warning in found.warnings:
            logger.warning("%s", warning)
        return result


@dataclass(frozen=True)
class Loaded:
    """What the settings name, read and parsed."""

    keys: ConfiguredKeys
    server_keys: ServerKeys
    replay: Location

    @property
    def schemes(self) -> Mapping[str, Scheme]:
        """Those that are enabled. The key file declares some, so they change when it does."""
        return self.keys.schemes


def loaded(settings: Settings) -> Loaded:
    """Return what the settings name, read and parsed. It is no public member of `Settings`."""
    return settings._loaded


def chosen_max_body(settings: Settings) -> int | None:
    """Return the body limit if the user has set one."""
    return None if isinstance(settings.max_body, _DefaultSize) else settings.max_body


def widen_max_body(head: Request, scheme: Scheme, settings: Settings) -> None:
    """Raise a request's default limit to what its scheme needs, once that has a key for it."""
    if scheme.name == "github" and chosen_max_body(settings) is None:
        head.max_body = max(head.max_body, _GITHUB_MAX_BODY)


def _load(settings: Settings) -> Loaded:
    """Read the keys and the server's signing keys, and parse the store's URL."""
    mistakes = validators.Mistakes()
    with mistakes.noted(), validators.error_context("SIGGUARD_REPLAY_URL"):
        replay = parse_location(
            settings.replay_url, settings.replay_prefix, settings.replay_replicas
        )
    file, given = None, settings.keys or ()
    if isinstance(given, str | os.PathLike):
        file, given = Path(given).absolute(), ()
    keys = ConfiguredKeys(
        file,
        entries_from_variables(settings.key_variables),
        tuple(given),
        settings.extra_schemes,
        settings.schemes or None,
        settings._environ,
        mistakes,
    )
    known = keys.keyring.schemes
    for name in settings.schemes or ():
        if name not in known:
            mistakes.append(ConfigError(f"SIGGUARD_SCHEMES: {unknown_scheme(name, known)}"))
    with mistakes.noted():
        server_keys = ServerKeys(
            settings.signing_key,
            settings.signing_keys,
            settings.sign_responses,
            known,
            settings.signing_password,
        )
        keys.check_edited = partial(server_keys.check_keys, settings.schemes or known)
        keys.check_edited(keys.keyring.keys)
    mistakes.raise_any()
    return Loaded(keys, server_keys, replay)


def _route_warnings(settings: Settings) -> list[str]:
    return [
        *(f"SIGGUARD_PROTECT: {each}" for each in Protected(settings.protect).warnings),
        *(f"SIGGUARD_EXEMPT: {each}" for each in Routes(settings.exempt).warnings),
    ]
