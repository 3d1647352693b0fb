"""The app that `INSTALLED_APPS` names, and what is checked at start-up and by `manage.py check`."""

from typing import Any

from django.apps import AppConfig
from django.conf import settings as django_settings
from django.core import checks
from django.utils.module_loading import import_string

from sigguard.config.settings import Settings, loaded
from sigguard.config.startup import startup_warnings
from sigguard.errors import ConfigError
from sigguard.integrations.django.conf import Configuration, read_configuration, unread_names
from sigguard.integrations.django.views import app_routes, lets_anyone_in
from sigguard.integrations.listing import AppRoute, Findings, guarding, mismatches, names_routes

_OURS = "sigguard.integrations.django.SigGuardMiddleware"
# Each middleware's proper side of ours, what happens on the other, and whether that is a leak.
_PLACES = {
    "CorsMiddleware": ("above", "preflights are refused, and refusals lack its headers", False),
    "UpdateCacheMiddleware": ("above", "it would give one partner's response to another", True),
    "CsrfViewMiddleware": ("below", "it can refuse a signed request, and consume its body", False),
    "FetchFromCacheMiddleware": ("below", "it can answer a request that was not verified", True),
}


def check_at_start_up(configuration: Configuration) -> None:
    """Log the warnings, and raise `ConfigError` with all the mistakes."""
    found = Findings()
    for each in _findings(configuration, with_routes=names_routes(configuration.settings)).values():
        found.mistakes += each.mistakes
        found.warnings += each.warnings
    found.stop_or_warn()


def check_all(app_configs: Any = None, **_: Any) -> list[Any]:
    """The system check. What stops start-up is an error."""
    try:
        configuration = read_configuration(needs_keys=False)
    except ConfigError as error:
        return [checks.Error(text, id="sigguard.E001") for text in error.mistakes]
    level, messages = checks.ERROR, []
    if configuration.key_store is None and not loaded(configuration.settings).keys.keyring.keys:
        level = checks.WARNING  # so that `migrate` works in a site that is still being set up
        text = "sigguard has no keys, so the site will not start. In tests, guarded routes refuse."
        hint = 'Write a key file, and name it in SIGGUARD = {"keys": ...} or in SIGGUARD_KEYS.'
        messages.append(checks.Warning(text, hint, id="sigguard.W006"))
    for number, found in _findings(configuration, with_routes=True).items():
        for text in found.mistakes:
            messages.append(checks.CheckMessage(level, text, id=f"sigguard.E{number}"))
        for text in found.warnings:
            messages.append(checks.Warning(text, id=f"sigguard.W{number}"))
    return messages


def check_for_production(app_configs: Any = None, **_: Any) -> list[Any]:
    """The system check of `--deploy`: what start-up will warn of."""
    try:
        configuration = read_configuration()
    except ConfigError:
        return []  # `check_all` reports it.
    texts = startup_warnings(configuration.settings, own_keys=configuration.key_store is not None)
    return [checks.Warning(text, id="sigguard.W007") for text in texts]


def _findings(configuration: Configuration, *, with_routes: bool) -> dict[str, Findings]:
    """Return what each check finds, by its number. Only `with_routes` imports the URLconf."""
    settings = configuration.settings
    found = {"002": _wrong_order(), "005": unread_names(configuration)}
    if with_routes:
        routes = app_routes()
        found["003"] = mismatches(routes, settings, django_settings.FORCE_SCRIPT_NAME or "")
        found["004"] = _open_api_views(routes, settings)
    return found


def _class_names(path: str) -> set[str]:
    """Return the names of a middleware and of its bases, alone and with their modules."""
    try:
        bases = getattr(import_string(path), "__mro__", ())
    except ImportError:
        bases = ()  # Django reports that when it starts
    names = {name for b in bases for name in (b.__name__, f"{b.__module__}.{b.__name__}")}
    return {path.rpartition(".")[2], *names}


def _wrong_order() -> Findings:
    found = Findings()
    stack = [_class_names(path) for path in django_settings.MIDDLEWARE or ()]
    ours = next((at for at, each in enumerate(stack) if _OURS in each), None)
    for name, (side, effect, leaks) in _PLACES.items() if ours is not None else ():
        wrong_side = stack[ours:] if side == "above" else stack[:ours]
        if any(name in each for each in wrong_side):
            text = f"Move {name} {side} SigGuardMiddleware in MIDDLEWARE. Where it is, {effect}."
            (found.mistakes if leaks else found.warnings).append(text)
    return found


def _open_api_views(routes: list[AppRoute], settings: Settings) -> Findings:
    """Find the REST framework views that take a signature, and by an oversight need none."""
    found = Findings()
    optional = [route for route, guarded in guarding(routes, settings) if guarded == "if signed"]
    for path in dict.fromkeys(route.path for route in optional if lets_anyone_in(route.view)):
        found.add_open_route(
            f"The view of {path} has SignatureAuthentication beside other classes, and no "
            "permissions, so anyone may call it. Give it permission_classes = "
            "[IsAuthenticated], or [AllowAny] if it should be open.",
            settings,
        )
    return found


class SigGuardConfig(AppConfig):  # type: ignore[misc]
    name = "sigguard.integrations.django"
    label = "sigguard"

    def ready(self) -> None:
        """Raise `ConfigError` without our middleware. That is here, as a server runs no checks."""
        paths = django_settings.MIDDLEWARE or ()
        if _OURS not in paths and not any(_OURS in _class_names(path) for path in paths):
            raise ConfigError(
                f'sigguard is in INSTALLED_APPS, but guards nothing. Add "{_OURS}" to MIDDLEWARE. '
                "If the site is guarded in another way, take sigguard out of INSTALLED_APPS."
            )
        checks.register(check_all, checks.Tags.security)
        checks.register(check_for_production, checks.Tags.security, deploy=True)
