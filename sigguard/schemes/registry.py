"""The schemes that exist: built in, installed by other packages, or given in the settings."""

import pkgutil
import re
from collections.abc import Iterable, Sequence
from functools import cache

from sigguard._util import validators
from sigguard._util.validators import nearest
from sigguard.errors import ConfigError, describe, printable
from sigguard.keys.algorithms import ALGORITHMS
from sigguard.schemes.base import Scheme
from sigguard.schemes.certified import PayPal, Sns
from sigguard.schemes.declared import DeclaredScheme, built_in_senders
from sigguard.schemes.etc import Etc
from sigguard.schemes.rfc9421 import Rfc9421
from sigguard.schemes.rsa2 import Rsa2
from sigguard.schemes.twilio import Twilio
from sigguard.schemes.webhooks import StandardWebhooks
from sigguard.schemes.wechatpay import DouyinPay, WeChatPay
from sigguard.schemes.xpay import XPay
from sigguard.schemes.yo import Yo
from sigguard.schemes.yop import Yop
from sigguard.schemes.yop_notify import YopNotify

ENTRY_POINT_GROUP = "sigguard.schemes"
_MOST_OFFERED = 10

_GENERAL = (Yop(), Rsa2(), Yo(), Etc(), XPay(), Rfc9421(), StandardWebhooks())
_PROVIDERS = (WeChatPay(), DouyinPay(), YopNotify(), Twilio(), PayPal(), Sns(), *built_in_senders())
# Where parameters decide, the first to recognise a request gets it.
BUILT_IN: tuple[Scheme, ...] = (*_GENERAL, *_PROVIDERS)
_OUR_CLASSES = frozenset(map(type, BUILT_IN))
# The first signs a response's bare body, so text echoed to its callers could pass for a message
# of the second if one key signed for both.
CONFUSABLE_RESPONSES = (Yop.name, Rsa2.name)


def all_schemes(extra: Iterable[Scheme] = ()) -> dict[str, Scheme]:
    """Users' schemes come first, and take the place of a built-in one of the same name."""
    schemes: dict[str, Scheme] = {}
    for scheme in (*extra, *_installed()):
        _check(scheme)
        if type(schemes.setdefault(scheme.name, scheme)) is not type(scheme):
            raise ConfigError(f"Two schemes are named {scheme.name}. Rename one of them.")
    return schemes | {each.name: each for each in BUILT_IN if each.name not in schemes}


def find_scheme(scheme: str | Scheme, extra: Iterable[Scheme] = ()) -> Scheme:
    """Return the scheme of that name, or the one that is given, checked."""
    if not isinstance(scheme, str):
        _check(scheme)
        return scheme
    schemes = all_schemes(extra)
    if scheme not in schemes:
        raise unknown_scheme(scheme, schemes)
    return schemes[scheme]


def unknown_scheme(name: str, known: Iterable[str]) -> ConfigError:
    """Return the error for a name that no scheme has. There are too many to list."""
    return ConfigError(
        "scheme must be one of the built-in schemes, or one that you have declared. "
        f"Did you mean {nearest(name.lower(), known)}?"
    )


def names_to_offer(schemes: Sequence[Scheme]) -> list[str]:
    """Return a few names for an unsigned request. A provider needs no such advice."""
    if len(schemes) > _MOST_OFFERED:
        schemes = [each for each in schemes if each not in _PROVIDERS] or schemes
    return [each.name for each in schemes[:_MOST_OFFERED]]


def runs_our_code(scheme: Scheme) -> bool:
    """Whether a scheme is built in or declared, and so not programmed by a user."""
    return type(scheme) in _OUR_CLASSES


def is_built_in(scheme: Scheme) -> bool:
    """Whether a scheme comes with sigguard."""
    return scheme in BUILT_IN if isinstance(scheme, DeclaredScheme) else runs_our_code(scheme)


def is_provider(scheme: Scheme) -> bool:
    """Whether this is the built-in scheme of one provider's callbacks."""
    return scheme in _PROVIDERS


def gives_way(scheme: Scheme, earlier: Scheme) -> bool:
    """Whether a request may have the headers of both, and then goes to the one listed earlier.

    A user's scheme may know a built-in provider by another of its headers.
    """
    knows_it = is_provider(scheme) and not is_built_in(earlier)
    return knows_it or not set(scheme.headers).isdisjoint(earlier.headers)


@cache
def _installed() -> tuple[Scheme, ...]:
    from importlib.metadata import entry_points

    cure = "Repair or uninstall the package that registers this scheme."
    entries = entry_points(group=ENTRY_POINT_GROUP)
    return tuple(_import(f"{entry.module}:{entry.attr}", cure) for entry in entries)


def _check(scheme: object) -> None:
    if not isinstance(scheme, Scheme):
        raise ConfigError("A scheme must be an instance of a sigguard.schemes.Scheme subclass.")
    place = type(scheme).__name__
    if not re.fullmatch(r"[a-z0-9][a-z0-9-]*", getattr(scheme, "name", "")):
        raise ConfigError(f"{place}.name: use lower-case letters, digits and hyphens.")
    if (window := getattr(scheme, "window", 0)) is not None and window <= 0:
        raise ConfigError(
            f"{place}.window: give the seconds for which a request is good, or None if no time "
            "is signed."
        )
    algorithms = getattr(scheme, "algorithms", ())
    is_declared = isinstance(scheme, DeclaredScheme)
    known = [name for name in ALGORITHMS if is_declared or name != "hmac-md5"]
    if not algorithms or not set(algorithms) <= set(known):
        raise ConfigError(f"{place}.algorithms: give a tuple of {', '.join(known)}.")
    if any(header != header.lower() for header in scheme.headers):
        raise ConfigError(f"{place}.headers: write the names in lower case.")


def load_extra_schemes(given: str | Iterable[Scheme | str]) -> tuple[Scheme, ...]:
    """Return the schemes, importing those that are given by name."""
    items = validators.text_list(given) if isinstance(given, str) else given
    cure = "Write module:Class, and put the module where Python can import it."
    with validators.error_context("SIGGUARD_EXTRA_SCHEMES"):
        return tuple(_import(item, cure) if isinstance(item, str) else item for item in items)


def _import(name: str, cure: str) -> Scheme:
    try:
        found = pkgutil.resolve_name(name)
        scheme = found() if isinstance(found, type) and issubclass(found, Scheme) else found
    except Exception as error:
        raise ConfigError(f"{printable(name)} does not load ({describe(error)}). {cure}") from None
    if not isinstance(scheme, Scheme):
        raise ConfigError(
            f"{printable(name)} is no scheme. Name a sigguard.schemes.Scheme subclass."
        )
    return scheme
