"""Key entries from the TOML file and from the environment."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sigguard.errors import ConfigError, printable
from sigguard.fields import blame, nearest
from sigguard.keys.key import KEY_FIELDS, Key
from sigguard.keys.material import decode_file, read_file

ENV_PREFIX = "SIGGUARD_KEY_"
_FILE_FIELDS = ("public_key_file", "secret_file")
_LONGEST_FIRST = sorted(KEY_FIELDS, key=len, reverse=True)


@dataclass(frozen=True)
class Entry:
    """A key's fields as written, and the place to name when they are wrong."""

    place: str
    values: Mapping[str, Any] = field(repr=False)
    folder: Path

    @property
    def files(self) -> dict[str, Path]:
        return {
            name: self.folder / self.values[name]
            for name in _FILE_FIELDS
            if isinstance(self.values.get(name), str)
        }

    def load(self) -> Key:
        with blame(self.place):
            for name in self.values:
                if name not in KEY_FIELDS:
                    raise ConfigError(
                        f"{printable(name, 40)} is not a key field. "
                        f"Did you mean {nearest(name, KEY_FIELDS)}?"
                    )
            for name in ("id", "scheme"):
                if name not in self.values:
                    raise ConfigError(f"{name} is missing. Add it.")
            return Key(**{**self.values, **self.files})


def read_key_file(path: Path) -> Iterator[Entry]:
    import tomllib

    with blame("SIGGUARD_KEYS"):
        data = read_file(path)
    with blame(str(path)):
        try:
            text = decode_file(data)
            document = tomllib.loads(text)
        except UnicodeDecodeError:
            raise ConfigError("this file is not UTF-8. Save it as UTF-8.") from None
        except tomllib.TOMLDecodeError as error:
            # The parser's own words can quote the line, and so a secret.
            where = re.search(r"line \d+, column \d+|end of document", str(error))
            raise ConfigError(
                f"this is not valid TOML, at {where[0] if where else 'some line'}. Text needs "
                "straight quotes, a PEM triple quotes, and a Windows path single quotes."
            ) from None
        # This is also how a file looks while it is being written.
        if not text.strip():
            raise ConfigError("this file is empty. Add a [[keys]] entry.")
        tables = document.pop("keys", [])
        if document or not isinstance(tables, list) or not all(isinstance(t, dict) for t in tables):
            raise ConfigError(
                "start each entry with [[keys]], and put nothing outside the entries."
            )
    for number, values in enumerate(tables, 1):
        named = f" ({printable(values['id'])})" if isinstance(values.get("id"), str) else ""
        yield Entry(f"{path}, entry {number}{named}", values, path.parent)


def split_variable(variable: str) -> tuple[str, str] | None:
    """Split `SIGGUARD_KEY_<NAME>_<FIELD>` at the longest field that ends it."""
    if variable.startswith(ENV_PREFIX):
        rest = variable.removeprefix(ENV_PREFIX)
        for name in _LONGEST_FIRST:
            if rest.endswith(f"_{name.upper()}"):
                return rest[: -len(name) - 1], name
    return None


def entries_from_variables(variables: Mapping[str, str]) -> list[Entry]:
    grouped: dict[str, dict[str, str]] = {}
    for variable, value in sorted(variables.items()):
        if split := split_variable(variable):
            grouped.setdefault(split[0], {})[split[1]] = value
    return [Entry(f"{ENV_PREFIX}{name}_*", values, Path.cwd()) for name, values in grouped.items()]
