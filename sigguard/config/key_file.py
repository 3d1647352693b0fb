"""The key file, with the schemes that it declares, and the key entries of the environment."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sigguard._util.validators import error_context, nearest
from sigguard.config.environment import ENV_PREFIX, find_variable, one_setting, split_variable
from sigguard.errors import ConfigError, printable
from sigguard.keys.formats import decode_file
from sigguard.keys.key import KEY_FIELDS, Key, is_cipher_key
from sigguard.keys.material import read_file
from sigguard.keys.secrets import decode_secret, invisible_end, refuse_placeholder, typo_in
from sigguard.routes.matching import Routes
from sigguard.schemes.base import Scheme
from sigguard.schemes.declared import declared_in
from sigguard.schemes.registry import all_schemes, find_scheme, is_provider, load_extra_schemes

_SECRETS = ("secret", "decryption_key")
_FILE_FIELDS = ("public_key_file", "secret_file", "decryption_key_file")
# An empty variable is the only way to write an empty list.
_LISTS = ("routes", "allow_unsigned", "ignore_params", "require_components")
# The fields that restrict a key, so that it may do more if one is not read.
RESTRICTIONS = (
    "disabled", "routes", "not_before", "not_after", "window", "allow_unsigned",
    "require_components", "nonce_length",
)  # fmt: skip


@dataclass(frozen=True)
class Entry:
    """A key's fields as written, and the place to name when they are wrong."""

    place: str
    values: Mapping[str, Any] = field(repr=False)
    folder: Path
    variable_stem: str = ""  # how their names start, for an entry made of variables

    @property
    def files(self) -> dict[str, Path]:
        """The files that the entry names, by field. A relative path starts at `folder`."""
        return {
            name: self.folder / self.values[name]
            for name in _FILE_FIELDS
            if isinstance(self.values.get(name), str)
        }

    @property
    def secret_files(self) -> list[Path]:
        return [path for name, path in self.files.items() if name != "public_key_file"]

    @property
    def secret_variables(self) -> list[str]:
        return [self.values[f"{name}_env"] for name in _SECRETS if self.values.get(f"{name}_env")]

    @property
    def holds_a_secret(self) -> bool:
        return any(name in self.values for name in _SECRETS)

    def load(self, environ: Mapping[str, object]) -> Key:
        """Build the key. A variable is looked for in `environ`, and then in the environment."""
        with error_context(self.place):
            for name in self.values:
                if name not in KEY_FIELDS:
                    raise ConfigError(
                        f"{printable(name, 40)} is not a key field. "
                        f"Did you mean {nearest(name, KEY_FIELDS)}?"
                    )
            for name in ("id", "scheme"):
                if name not in self.values:
                    raise ConfigError(f"{name} is missing. Add it.")
            values = {**self.values, **self.files}
            for name in _SECRETS:
                variable, secret = self._in_variable(name, environ)
                if secret is None:
                    continue
                if name == "secret" or is_cipher_key(secret):
                    with error_context(variable):
                        refuse_placeholder(secret)
                        decode_secret(secret)
                if name not in values:
                    values |= {name: secret, f"{name}_env": None}
            key = Key(**values)
            # In TOML, all that follows a [keys.metadata] line belongs to that table.
            for name in () if self.variable_stem else RESTRICTIONS:
                if name in key.metadata and name not in self.values:
                    raise ConfigError(
                        f"{name} is inside metadata, so it does not restrict the key. Move it "
                        "above the metadata. If it is meant for your app, rename it."
                    )
            return key.changed(_variable_stem=self.variable_stem) if self.variable_stem else key

    def warnings(self, key: Key, environ: Mapping[str, object]) -> Iterator[str]:
        """Yield what looks like a typo in an entry that has loaded as this key."""
        if key.routes == ():
            yield f"{self.place}: routes is empty, so this key may call no route."
        for warning in Routes(key.routes or ()).warnings:
            yield f"{self.place}: routes: {warning}"
        variable, secret = self._in_variable("secret", environ)
        # Both sides may have read the same file, and so may really sign with the leftover.
        if self.values.get("secret_encoding", "utf-8") == "utf-8":
            typo = typo_in(secret) if variable else invisible_end(key.material)
            if typo:
                subject = variable or f"{self.place}: the secret"
                yield (
                    f"{subject} {typo}. A secret is taken exactly as given, so "
                    "requests get bad_signature unless the partner's secret has that too."
                )

    def _in_variable(self, name: str, environ: Mapping[str, object]) -> tuple[str, object]:
        """Return the variable that holds a secret, and its value. That is None if none does."""
        variable = self.values.get(f"{name}_env")
        if isinstance(variable, str):
            secret = find_variable(variable, environ, os.environ)
            return printable(variable), str(secret) if type(secret) is int else secret
        if self.variable_stem:
            return printable(f"{self.variable_stem}_{name.upper()}"), self.values.get(name)
        return "", None


def read_key_file(path: Path) -> tuple[Sequence[Entry], Sequence[Scheme]]:
    """Parse the key file into its entries and its declared schemes. No key is loaded yet."""
    with error_context("SIGGUARD_KEYS"):
        data = read_file(path)
    with error_context(str(path)):
        try:
            # TOML allows a carriage return only before a line feed, so this changes no value.
            text = re.sub(r"\r+\n?", "\n", decode_file(data))
            document = tomllib.loads(text)
        except UnicodeDecodeError:
            raise ConfigError("this file is not UTF-8. Save it as UTF-8.") from None
        except tomllib.TOMLDecodeError as error:
            raise ConfigError(_why_not_toml(text, error)) from None
        # This is also how a file looks while it is being written.
        if not text.strip():
            raise ConfigError("this file is empty. Add a [[keys]] entry.")
        tables = document.get("keys", [])
        is_list = isinstance(tables, list) and all(isinstance(table, dict) for table in tables)
        if not is_list or document.keys() - {"keys", "schemes"}:
            raise ConfigError(
                "start each entry with [[keys]] and each declaration with [schemes.<name>], and "
                "put nothing outside them."
            )
        schemes = declared_in(document)
    entries = []
    for number, values in enumerate(tables, 1):
        named = f" ({printable(values['id'])})" if isinstance(values.get("id"), str) else ""
        entries.append(Entry(f"{path}, entry {number}{named}", values, path.parent))
    return entries, schemes


def _why_not_toml(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Describe a syntax error. The parser's own words can quote the line, and so a secret."""
    where = re.search(r"line (\d+), column \d+|end of document", str(error))
    problem = f"this is not valid TOML, at {where[0] if where else 'some line'}."
    line = text.split("\n")[int(where[1]) - 1] if where and where[1] else ""
    if str(error).startswith(("Cannot overwrite a value", "Cannot declare")):
        return f"{problem} That field or table is there twice. Keep one."
    if re.search(r"[\xa0\u2000-\u200b\u202f\u3000\ufeff]", line):
        return (
            f"{problem} That line has a non-breaking space or another invisible character, as "
            "text copied from a web page often does. Replace each with a plain space."
        )
    return (
        f"{problem} Text needs straight quotes, a PEM triple quotes, and a Windows path single "
        "quotes."
    )


def entries_from_variables(variables: Mapping[str, Any]) -> list[Entry]:
    """Group the `SIGGUARD_KEY_<NAME>_<FIELD>` variables into an entry for each name."""
    grouped: dict[str, dict[str, Any]] = {}
    for variable, value in sorted(variables.items()):
        split = split_variable(variable)
        if split:
            entry_name, field_name = split
            if value == "" and field_name not in _LISTS:
                # To take it as unset could lift a limit, such as a date or a window.
                raise ConfigError(f"{printable(variable)} is empty. Give it a value, or remove it.")
            grouped.setdefault(ENV_PREFIX + entry_name, {})[field_name] = value
    return [Entry(f"{stem}_*", values, Path.cwd(), stem) for stem, values in grouped.items()]


# Finding a scheme by name for signing, where no `Settings` are loaded


def configured_scheme(name: str, key_file: Path | None = None) -> Scheme:
    """Return the scheme that a server with this environment and key file knows by that name."""
    path = key_file or one_setting("keys", os.environ)
    declared = _declared_in(Path(path)) if path else ()
    extra = load_extra_schemes(one_setting("extra_schemes", os.environ))
    return find_scheme(name, [*extra, *declared])


def scheme_to_sign_with(scheme: str | Scheme) -> Scheme:
    """Return the scheme that a client names.

    A user may have a scheme of their own under a provider's name, and then it wins. Otherwise a
    program that names a built-in scheme does not depend on a server's settings.
    """
    if not isinstance(scheme, str):
        return find_scheme(scheme)
    known = all_schemes().get(scheme)
    if known is None:
        return configured_scheme(scheme)
    if is_provider(known):
        with suppress(ConfigError):
            return configured_scheme(scheme)
    return known


def _declared_in(path: Path) -> Sequence[Scheme]:
    """Return the schemes that a key file declares.

    The file may be missing or empty, as it is while `keys new` writes its first entry.
    """
    try:
        text = decode_file(path.read_bytes())
    except (OSError, ValueError):
        return ()
    return read_key_file(path)[1] if "schemes" in text else ()
