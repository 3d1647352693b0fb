"""What `manage.py check` reports."""

from collections.abc import Iterator
from typing import Any

from django.conf import settings as django_settings
from django.core import checks
from django.utils.module_loading import import_string

from sigguard.config.settings import loaded
from sigguard.errors import ConfigError
from sigguard.integrations.django.conf import read_configuration, unread_names
from sigguard.integrations.django.middleware import SigGuardMiddleware
from sigguard.integrations.django.urls import app_routes, views_by_path
from sigguard.integrations.django.views import api_setting, marks_of
from sigguard.integrations.listing import mismatches

_OURS = "sigguard.integrations.django.SigGuardMiddleware"
_BELONG_ABOVE = {
    "CorsMiddleware": "so preflights are refused, and refusals lack its headers",
    "UpdateCacheMiddleware": "so it would give one partner's response to another",
}
_BELONG_BELOW = {
    "CsrfViewMiddleware": "so it can refuse a signed request, and consume its body",
    "FetchFromCacheMiddleware": "so it can answer a request that was not verified",
}


def check_all(app_configs: Any = None, **_: Any) -> list[Any]:
    names = [_class_names(path) for path in django_settings.MIDDLEWARE or ()]
    ours = next((at for at, each in enumerate(names) if _OURS in each), None)
    if ours is None:
        return [_no_middleware()]
    return [*_wrong_order(names, ours), *_bad_settings(), *_open_api_views()]


def has_middleware() -> bool:
    return any(_OURS in _class_names(path) for path in django_settings.MIDDLEWARE or ())


def _class_names(path: str) -> set[str]:
    """Return the names of a middleware and of its bases, and ours in full if it is among them."""
    try:
        bases = getattr(import_string(path), "__mro__", ())
    except ImportError:
        bases = ()  # Django reports that when it starts
    names = {_OURS if base is SigGuardMiddleware else base.__name__ for base in bases}
    return {path.rpartition(".")[2], *names}


def _no_middleware() -> Any:
    hint = f'Add "{_OURS}" to MIDDLEWARE.'
    marked = (r.path for r in app_routes() if r.marks)
    if path := next(marked, None):
        text = f"The view of {path} is marked, but nothing verifies its requests."
        return checks.Error(text, hint, id="sigguard.E002")
    return checks.Warning("sigguard is installed, but guards nothing.", hint, id="sigguard.W001")


def _wrong_order(names: list[set[str]], ours: int) -> Iterator[Any]:
    for rules, others, place, remedy in (
        (_BELONG_ABOVE, names[ours + 1 :], "below", "above"),
        (_BELONG_BELOW, names[:ours], "above", "below"),
    ):
        for name, effect in rules.items():
            if any(name in each for each in others):
                text = f"{name} is {place} SigGuardMiddleware in MIDDLEWARE, {effect}."
                yield checks.Warning(text, f"Move {name} {remedy} it.", id="sigguard.W002")


def _bad_settings() -> Iterator[Any]:
    try:
        settings, key_store, _, _ = read_configuration(needs_keys=False)
    except ConfigError as error:
        yield checks.Error(str(error), id="sigguard.E001")
        return
    if key_store is None and not loaded(settings).keys.keyring.keys:
        yield checks.Warning(
            "sigguard has no keys, so the site will not start. In tests, guarded routes refuse.",
            'Write a key file, and name it in SIGGUARD = {"keys": ...} or in SIGGUARD_KEYS.',
            id="sigguard.W006",
        )
    for text in mismatches(app_routes(), settings, django_settings.FORCE_SCRIPT_NAME or ""):
        yield checks.Warning(text, id="sigguard.W003")
    for text in unread_names():
        yield checks.Warning(text, id="sigguard.W005")


def _open_api_views() -> Iterator[Any]:
    for path, view in views_by_path():
        marks, permissions = marks_of(view, "GET"), api_setting(view, "permission_classes")
        is_optional = marks and all(mark.is_optional for mark in marks)
        if is_optional and all(getattr(p, "__name__", "") == "AllowAny" for p in permissions):
            yield checks.Warning(
                f"The view of {path} has SignatureAuthentication beside other classes, and its "
                "permissions allow anyone, so it needs no signature.",
                "Add IsAuthenticated, or make SignatureAuthentication its only class.",
                id="sigguard.W004",
            )
