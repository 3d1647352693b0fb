"""A user's own schemes, given as objects or named as `module:Class`."""

import pkgutil
from collections.abc import Iterable

from sigguard._util import validators
from sigguard.errors import ConfigError, describe, printable
from sigguard.schemes.base import Scheme


def load_extra_schemes(given: str | Iterable[Scheme | str]) -> tuple[Scheme, ...]:
    """Return the schemes, importing those that are given by name."""
    items = validators.text_list(given) if isinstance(given, str) else given
    with validators.error_context("SIGGUARD_EXTRA_SCHEMES"):
        return tuple(_import(item) if isinstance(item, str) else item for item in items)


def _import(name: str) -> Scheme:
    try:
        found = pkgutil.resolve_name(name)
        scheme = found() if isinstance(found, type) and issubclass(found, Scheme) else found
    except Exception as error:
        raise ConfigError(
            f"{printable(name)} does not load ({describe(error)}). Write module:Class, and put "
            "the module where Python can import it."
        ) from None
    if not isinstance(scheme, Scheme):
        raise ConfigError(
            f"{printable(name)} is no scheme. Name a sigguard.schemes.Scheme subclass."
        )
    return scheme
