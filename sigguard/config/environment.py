"""Reading the fields of `Settings` from variables.

Env files, systemd and Kubernetes each have their own idea of quotes, comments and line endings, so
a file written for one arrives with leftovers under another. A leftover is taken off where only one
thing can have been meant. Otherwise it stays, and a warning names it, or start-up stops if a
safeguard would be lost. No message quotes a value.
"""

import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from difflib import SequenceMatcher
from itertools import product
from typing import Any

from sigguard.config.signing_keys import signing_key_variable
from sigguard.errors import ConfigError, printable
from sigguard.keys.key import KEY_FIELDS
from sigguard.keys.secrets import BYTE_ORDER_MARK, QUOTES
from sigguard.schemes.registry import all_schemes, load_extra_schemes

PREFIX = "SIGGUARD_"
ENV_PREFIX = "SIGGUARD_KEY_"

_LONGEST_FIRST = sorted(KEY_FIELDS, key=len, reverse=True)
# Only a mapping such as Flask's config can hold these.
_HOOKS = {f"{PREFIX}ON_DECISION": "on_decision", f"{PREFIX}ON_REFUSAL": "on_refusal"}
_TAKEN_EXACTLY = ("signing_password", "secret", "decryption_key")
# Loaders of JSON and YAML turn such text into numbers.
_MAY_BE_DIGITS = ("id", "secret", "decryption_key", "signing_password", "replay_prefix")
_OTHER_WORDS = {"expir": "not_after", "enabled": "disabled", "paths": "routes"}
_OTHER_NAMES = {
    r"(REDIS|REPLAY|STORE|REPLAY_STORE|REPLAY_REDIS)(_UR[LI]|_DSN)?": "replay_url",
    r"PROTECT\w*|ROUTES": "protect",
    r"(FORCE_)?HTTPS(_ONLY)?": "require_https",
}
# Kubernetes sets these for each service whose name starts with ours.
_SERVICE = re.compile(r"_(SERVICE_HOST|SERVICE_PORT\w*|PORT|PORT_\d+_(TCP|UDP|SCTP)\w*)\Z")
# How alike two names must be, from 0 to 1, for one to be a typo of the other.
_NEAR = 0.75


def variable_of(field: str) -> str:
    """Return the variable for a field of `Settings`."""
    return PREFIX + field.upper()


def split_variable(variable: str) -> tuple[str, str] | None:
    """Split `SIGGUARD_KEY_<NAME>_<FIELD>` at the longest field that ends it."""
    if variable.startswith(ENV_PREFIX):
        rest = variable.removeprefix(ENV_PREFIX)
        for name in _LONGEST_FIRST:
            if rest.endswith(f"_{name.upper()}"):
                return rest[: -len(name) - 1], name
    return None


def one_setting(field: str, environ: Mapping[Any, object]) -> Any:
    """Return the tidied variable for one field of `Settings`, without reading the others."""
    name = variable_of(field)
    return _tidied(name, find_variable(name, environ), []) or ()


class Environment:
    """What the variables say. Making one raises `ConfigError` if a safeguard would be lost."""

    def __init__(
        self, environ: Mapping[Any, object], fields: Iterable[str], overrides: Mapping[str, Any]
    ) -> None:
        """`fields` are those that have a variable. One that is overridden is not read."""
        if "extra_schemes" in overrides:
            extra = load_extra_schemes(overrides["extra_schemes"])
        else:
            extra = load_extra_schemes(one_setting("extra_schemes", environ))
        self._settings = {variable_of(name): name for name in fields}
        self._signing = {signing_key_variable(name): name for name in all_schemes(extra)}
        self._overrides = overrides
        self.values: dict[str, Any] = {"key_variables": {}, "signing_keys": {}}  # by field
        self.warnings: list[str] = []
        self.unknown: list[str] = []  # each name with our prefix that is no setting
        self._mistakes: list[str] = []
        for name, given in self._our_variables(environ).items():
            try:
                self._read(name, given)
            except ConfigError as error:
                self._mistakes += error.mistakes
        if self._mistakes:
            raise ConfigError(*self._mistakes)
        self.values |= {**overrides, "extra_schemes": extra}

    def _read(self, name: str, given: object) -> None:
        if key_field := split_variable(name):
            # Unset allows more than empty does, so a name with no value must not vanish.
            value = _value(name, key_field[1], "" if given is None else given, self.warnings)
            self.values["key_variables"][name] = value
        elif name in _HOOKS and not isinstance(given, str):
            self.values[_HOOKS[name]] = given
        elif name in self._signing:
            if value := _tidied(name, given, self.warnings):
                self.values["signing_keys"][self._signing[name]] = value
        elif name not in self._settings:
            if not _SERVICE.search(name):
                self.unknown.append(name)
        elif (field := self._settings[name]) not in self._overrides:
            if (value := _value(name, field, given, self.warnings)) not in (None, ""):
                self.values[field] = value

    def _is_known(self, name: str) -> bool:
        return name in self._settings or name in self._signing or bool(split_variable(name))

    def _our_variables(self, environ: Mapping[Any, object]) -> dict[str, object]:
        """Return all variables with our prefix or a typo of it, under the names that were meant."""
        found = {}
        for given, value in environ.items():
            name = _bare_name(given)
            if not self._is_known(name) and self._is_known(name.upper()):
                name = name.upper()
            ours = _OUR_NAME.search(name)
            if not self._is_known(name) and ours and ours[0] != name:
                is_commented_out = "#" in name[: ours.start()]
                is_safeguard = self._is_known(ours[0]) and _SAFEGUARD.fullmatch(ours[0])
                is_lost = is_safeguard and not is_commented_out
                # The rest may be the value, as from a line with a colon for its equals sign.
                (self._mistakes if is_lost else self.warnings).append(
                    f"{printable(ours[0])} has a comment or other text in its name, so it is "
                    f"ignored. Write {printable(ours[0])}=value."
                )
                continue
            if not (name.upper().startswith(PREFIX) or self._is_known(_with_our_prefix(name))):
                continue
            if name == given or not self._is_known(name):
                found[name] = value
                continue
            typo = next(typo for sign, typo in _NAME_TYPOS.items() if re.search(sign, given))
            is_ignored = name in _LOOSENING or name in environ
            # With no other PROTECT beside it, one that is ignored leaves every route guarded.
            is_lost = _SAFEGUARD.fullmatch(name) and environ.get(name, value) != value
            effect = "so it is ignored" if is_ignored else "but it is used"
            (self._mistakes if is_lost else self.warnings).append(
                f"{printable(name)} has {typo} in its name, {effect}. Correct the name."
            )
            if not is_ignored:
                found[name] = value
        return found

    def judge_unknown(self, name: str) -> None:
        """Warn of an unknown variable, or raise `ConfigError` if it was meant as one of ours.

        To ignore that could leave a view open, or let a key do more than its owner thinks.
        """
        spelled = _with_our_prefix(name)
        likeness, meant = max(
            *_settings_like(spelled, [*self._settings, *self._signing]),
            *_key_variables_like(spelled, self.values["key_variables"]),
        )
        text = (
            f"{printable(name)} is not a setting, so it has no effect. "
            f"Did you mean {printable(meant, 120)}?"
        )
        if likeness >= _NEAR:
            raise ConfigError(f"{text} If not, rename it.")
        self.warnings.append(text)


def _key_variables_like(name: str, key_variables: Iterable[str]) -> Iterator[tuple[float, str]]:
    """Yield the variables of the key that this name may be about, each after its likeness."""
    words = re.split(r"[_.-]", name)[1:]
    key_names = {split[0] for each in key_variables if (split := split_variable(each))}
    owner = max((each for each in key_names if f"_{each}_" in name), key=len, default=None)
    if owner or (words[0] in ("KEY", "KEYS") and len(words) > 1):
        endings = ["_".join(words[-count:]).lower() for count in (1, 2, 3)]
        endings += [field for word, field in _OTHER_WORDS.items() if word in endings[1]]
        for ending, field in product(endings, KEY_FIELDS):
            yield _likeness(ending, field), f"{ENV_PREFIX}{owner or '<NAME>'}_{field.upper()}"


def _settings_like(name: str, known: Iterable[str]) -> Iterator[tuple[float, str]]:
    """Yield the settings' variables, each after its likeness to this name."""
    ending = name.removeprefix(PREFIX)
    for other, field in _OTHER_NAMES.items():
        if re.fullmatch(other, ending):
            yield 1, variable_of(field)
    for each in known:
        yield _likeness(ending, each.removeprefix(PREFIX)), each


def _likeness(one: str, other: str) -> float:
    return SequenceMatcher(None, one, other).ratio()


def _value(name: str, field: str, given: object, warnings: list[str]) -> object:
    if field in _MAY_BE_DIGITS and type(given) is int:
        return str(given)
    if field == "sign_responses" and given is False:  # YAML's reading of "off"
        return "off"
    if field in _TAKEN_EXACTLY:
        _refuse_run_on(name, given)
        return given
    return _tidied(name, given, warnings)


# Leftovers


_PADDING = rf"(?:[\s\u200b]|{BYTE_ORDER_MARK})"
_NAME = re.compile(
    rf"(?:{_PADDING}|[{QUOTES}]|#[^\r\n]*[\r\n])*(?:(?:export|set|ENV)\s+|- +)?"
    rf"([\w.-]+)(?:{_PADDING}|[{QUOTES}])*(?:#.*)?"
)
_OUR_NAME = re.compile(rf"(?<![A-Za-z0-9_]){PREFIX}[\w.-]*")
_NAME_TYPOS = {
    BYTE_ORDER_MARK: "a byte-order mark",
    "#": "a comment",
    f"[{QUOTES}]": "quotes",
    r"(export|set|ENV)\s": "a shell command",
    "- ": "a list's dash",
    r"[\r\n]": "a line break",
    r"[\s\u200b]": "white space",
    "": "lower-case letters",
}
_QUOTED = re.compile(
    r"""("[^"]*"|'[^']*'|\u201c[^\u201d]*\u201d|\u2018[^\u2019]*\u2019)(\s*#[^\r\n]*)?"""
)
_COMMENT = re.compile(r"(?:^|[ \t]+)#[^\r\n]*", re.MULTILINE)
_ODDITIES = {
    r",\Z": "ends in a comma, so it may have been cut off at a space. Put the value in quotes.",
    rf"\A\[?[{QUOTES}]|[{QUOTES}]\]?\Z": "still has quotes on it. Remove them.",
    rf"\A\[[^{QUOTES}]*\]\Z": "still has brackets around it. Remove them.",
    r"\$\{\w|\$\(\w+\)|(\A|/)\$[A-Z_]{2,}\b": (
        "holds a variable that was not expanded. Give its value."
    ),
    r"\A[^{].*\s#": "seems to end in a comment, which is taken as part of it. Move the comment.",
}
# These let requests through, so they count only under their exact names.
_LOOSENING = tuple(PREFIX + name for name in ("PROTECT", "EXEMPT", "MODE", "DEBUG", "CHECK_ROUTES"))
# If one of these is not read, a view may be open, a key may do more, or a replay may go unnoticed.
_SAFEGUARD = re.compile(
    rf"{PREFIX}(PROTECT|REPLAY_\w+|REQUIRE_HTTPS|PUBLIC_ORIGIN|SCHEMES|KEY_\w+)", re.IGNORECASE
)
_ANY_PREFIX = re.compile(r"(S[A-Z]+(?:_GUARD)?)[_.-]+(\w+)")


def find_variable(name: str, *sources: Mapping[Any, object]) -> object:
    """Return the value in the first source that has one, also under a name with leftovers."""
    for source in sources:
        spellings = [name] if name in source else [n for n in source if _bare_name(n) == name]
        if spellings and source[spellings[0]] is not None:
            return source[spellings[0]]
    return None


def _with_our_prefix(name: str) -> str:
    """Return a name in upper case, and with our prefix in place of a typo of it."""
    name = name.upper()
    match = _ANY_PREFIX.fullmatch(name)
    if match and _likeness(match[1], PREFIX.rstrip("_")) >= 0.85:
        return PREFIX + match[2]
    return name


def _refuse_run_on(name: str, value: object) -> None:
    """Raise `ConfigError` if a value has swallowed the next of our variables."""
    other = re.search(rf"({PREFIX}\w+)=", value) if isinstance(value, str) else None
    if other:
        raise ConfigError(
            f"{printable(name)} has run into {printable(other[1])}, which is therefore not set. "
            "Put each variable on a line of its own."
        )


def _tidied(name: str, value: object, warnings: list[str]) -> object:
    """Return a value without padding, quotes and comments. This is not for secrets."""
    if not isinstance(value, str):
        return value
    text = _unpadded(value)
    if os.path.exists(text):
        return text
    quoted = _QUOTED.fullmatch(text)
    text = _unpadded(quoted[1][1:-1]) if quoted else _uncommented(name, text)
    if not text.startswith("{"):
        _refuse_run_on(name, text)
    if name == f"{PREFIX}PROTECT" and text.endswith(","):
        raise ConfigError(
            f"{name} ends in a comma, so routes may have been cut off at a space. Put the value in "
            f'quotes and end it with a route, as in {name}="/pay, /refund".'
        )
    for sign, oddity in _ODDITIES.items():
        if re.search(sign, text):
            warnings.append(f"{printable(name)} {oddity}")
    return text


def _bare_name(name: object) -> str:
    """Return a variable's name without the leftovers around it."""
    if not isinstance(name, str):
        return ""
    match = _NAME.fullmatch(name)
    return match[1] if match else name


def _unpadded(text: str) -> str:
    return re.sub(rf"\A{_PADDING}+|{_PADDING}+\Z", "", text)


def _uncommented(name: str, text: str) -> str:
    """Return a value without its comments, wherever a `#` can only start one."""
    if text.startswith("{"):
        with suppress(ValueError):
            end = json.JSONDecoder().raw_decode(text)[1]
            return text[:end] + _COMMENT.sub("", text[end:])
    # An id may hold a "#". So may a file's name, and a replay store must not move in silence.
    if name.endswith("_ID") or text.startswith("sqlite:"):
        return "" if re.match(r"#\s", text) else text
    if name == f"{PREFIX}PROTECT" and re.search(r"#.*,\s*([A-Za-z]+ +)?/", text):
        raise ConfigError(
            f"{name}: a route follows a comment, so it is unclear whether to guard it. "
            "Remove the comment."
        )
    return _unpadded(_COMMENT.sub("", text))
