"""Saying in the OpenAPI document which operations need a signature, and how they refuse."""

import re
from collections.abc import Iterable, Mapping
from copy import deepcopy
from typing import Any

from sigguard.config.settings import Settings
from sigguard.integrations.listing import AppRoute, allowed, guarding
from sigguard.schemes.base import Scheme

_REFUSALS = {
    "400": "The signature's parts, or the body, cannot be read.",
    "401": "The signature is missing, wrong, too old or already used.",
    "403": "The key may not call this operation.",
    "413": "The body is too large.",
    "503": "The server cannot check signatures just now. Try again.",
}
_REASON = {"description": "Why the request was refused.", "schema": {"type": "string"}}
_PROBLEM = {
    "type": "object",
    "description": "Some schemes answer in their own JSON instead.",
    "properties": {
        "title": {"type": "string"},
        "status": {"type": "integer"},
        "reason": {"type": "string"},
        "detail": {"type": "string"},
    },
}


def add_security(
    document: dict[str, Any],
    routes: Iterable[AppRoute],
    front: str,
    settings: Settings,
    schemes: Mapping[str, Scheme],
) -> None:
    """Change the document in place. Doing so again changes nothing more.

    `front` is where the document's app is mounted, and `schemes` are those that have keys.
    """
    for route, guarded in guarding(list(routes), settings):
        path = re.sub(r":\w+\}", "}", route.path.removeprefix(front))
        operation = document.get("paths", {}).get(path, {}).get(route.method.lower())
        if operation is None or guarded == "no":
            continue
        named, _ = allowed(route.marks)
        usable = {f"sigguard-{n}": s for n, s in schemes.items() if named is None or n in named}
        components = document.setdefault("components", {})
        for name, scheme in usable.items():
            components.setdefault("securitySchemes", {})[name] = _security_scheme(scheme)
        # Each item is one way in, and all that it names is needed.
        ways = operation.get("security") or [{}]
        if usable and not any(name in way for way in ways for name in usable):
            operation["security"] = [{**way, name: []} for way in ways for name in usable]
        for status, description in _REFUSALS.items():
            operation.setdefault("responses", {}).setdefault(
                status, _refusal(description, components, settings)
            )


def _security_scheme(scheme: Scheme) -> dict[str, str]:
    """OpenAPI has no type for a signature. An API key in the signature's place comes nearest."""
    place, name = ("header", scheme.headers[0]) if scheme.headers else ("query", "sign")
    description = f"Sign each request under the {scheme.name} scheme. No fixed value will pass."
    return {"type": "apiKey", "in": place, "name": name, "description": description}


def _refusal(description: str, components: dict[str, Any], settings: Settings) -> dict[str, Any]:
    response = {"description": description, "headers": {"SigGuard-Reason": deepcopy(_REASON)}}
    if settings.on_refusal is None:
        components.setdefault("schemas", {})["SigGuardRefusal"] = deepcopy(_PROBLEM)
        schema = {"$ref": "#/components/schemas/SigGuardRefusal"}
        response["content"] = {"application/problem+json": {"schema": schema}}
    return response
