"""The schemes that exist: built in, installed by other packages, or given in the settings."""

import re
from collections.abc import Iterable
from functools import cache

from sigguard.errors import ConfigError, describe
from sigguard.keys.algorithms import ALGORITHMS
from sigguard.schemes.base import Scheme
from sigguard.schemes.etc import Etc
from sigguard.schemes.rfc9421 import Rfc9421
from sigguard.schemes.rsa2 import Rsa2
from sigguard.schemes.webhooks import StandardWebhooks
from sigguard.schemes.xpay import XPay
from sigguard.schemes.yo import Yo
from sigguard.schemes.yop import Yop

ENTRY_POINT_GROUP = "sigguard.schemes"

# Where parameters decide, the first to recognise a request gets it.
BUILT_IN: tuple[Scheme, ...] = (Yop(), Rsa2(), Yo(), Etc(), XPay(), Rfc9421(), StandardWebhooks())
# The first signs a response's bare body, so text echoed to its callers could pass for a message
# of the second if one key signed for both.
CONFUSABLE_RESPONSES = (Yop.name, Rsa2.name)


def all_schemes(extra: Iterable[Scheme] = ()) -> dict[str, Scheme]:
    """Users' schemes come first, since they are often narrower variants of a built-in one."""
    schemes: dict[str, Scheme] = {}
    for scheme in (*extra, *_installed(), *BUILT_IN):
        _check(scheme)
        if type(schemes.setdefault(scheme.name, scheme)) is not type(scheme):
            raise ConfigError(f"Two schemes are named {scheme.name}. Rename yours.")
    return schemes


def find_scheme(scheme: str | Scheme) -> Scheme:
    if not isinstance(scheme, str):
        _check(scheme)
        return scheme
    schemes = all_schemes()
    if scheme not in schemes:
        raise ConfigError(f"scheme must be one of {', '.join(schemes)}.")
    return schemes[scheme]


def is_built_in(scheme: Scheme) -> bool:
    return type(scheme).__module__.startswith("sigguard.")


@cache
def _installed() -> tuple[Scheme, ...]:
    from importlib.metadata import entry_points

    schemes = []
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        try:
            loaded = entry.load()
            schemes.append(loaded() if isinstance(loaded, type) else loaded)
        except Exception as error:
            raise ConfigError(
                f"The installed scheme {entry.value} does not load ({describe(error)}). "
                "Repair or uninstall its package."
            ) from None
    return tuple(schemes)


def _check(scheme: object) -> None:
    if not isinstance(scheme, Scheme):
        raise ConfigError("A scheme must be an instance of a sigguard.schemes.Scheme subclass.")
    place = type(scheme).__name__
    if not re.fullmatch(r"[a-z0-9][a-z0-9-]*", getattr(scheme, "name", "")):
        raise ConfigError(f"{place}.name: use lower-case letters, digits and hyphens.")
    if getattr(scheme, "window", 0) <= 0:
        raise ConfigError(f"{place}.window: give the seconds for which a request is good.")
    algorithms = getattr(scheme, "algorithms", ())
    if not algorithms or not set(algorithms) <= set(ALGORITHMS):
        raise ConfigError(f"{place}.algorithms: give a tuple of {', '.join(ALGORITHMS)}.")
    if any(header != header.lower() for header in scheme.headers):
        raise ConfigError(f"{place}.headers: write the names in lower case.")
