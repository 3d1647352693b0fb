"""Schemes that look for their signature in one place. Only their keys' routes tell them apart."""

from collections.abc import Mapping, Sequence
from itertools import combinations, product

from sigguard.errors import ConfigError
from sigguard.keys.key import Key
from sigguard.routes.syntax import may_overlap, parse_route
from sigguard.schemes.base import Scheme
from sigguard.schemes.declared import DeclaredScheme
from sigguard.schemes.registry import is_built_in


def check_shared_places(keys: Mapping[Scheme, Sequence[Key]]) -> list[str]:
    """Raise `ConfigError` if two schemes would both claim a request. Return the warnings.

    Users' schemes come first in `keys`, and win over the built-in ones.
    """
    warnings = []
    for first, second in combinations(keys, 2):
        shared = _places_of(first) & _places_of(second)
        declared = [each for each in (first, second) if isinstance(each, DeclaredScheme)]
        if not (shared and declared and _routes_overlap(keys[first], keys[second])):
            continue
        place = min(shared).partition(":")[2]
        if is_built_in(first):
            raise ConfigError(
                f"routes: {first.name} and {second.name} both sign in {place}, so their keys need "
                f'routes that do not overlap, such as routes = ["POST /hooks/{second.name}"].'
            )
        if is_built_in(second):
            warnings.append(
                f"{first.name} takes each request with {place} from the {second.name} keys, "
                "where their routes overlap."
            )
        elif len(declared) == 2:
            field = "signature_header" if second.headers else "signature"
            raise ConfigError(
                f"[schemes.{second.name}]: {field}: {first.name} has {place} too, so their "
                "requests could not be told apart. Give their keys routes that do not overlap. "
                "If they sign alike, declare one scheme and give it both keys."
            )
    return warnings


def _places_of(scheme: Scheme) -> set[str]:
    """`Authorization` is left out, since there the format tells schemes apart."""
    if isinstance(scheme, DeclaredScheme) and not scheme.headers:
        return {f"body:{scheme._declaration.signatures[0].name}"}
    return {f"header:{name}" for name in scheme.headers if name != "authorization"}


def _routes_overlap(first: Sequence[Key], second: Sequence[Key]) -> bool:
    ours, theirs = (map(parse_route, _routes_of(keys)) for keys in (first, second))
    return any(may_overlap(one, other) for one, other in product(ours, theirs))


def _routes_of(keys: Sequence[Key]) -> set[str]:
    lists = (("/*",) if key.routes is None else key.routes for key in keys if not key.disabled)
    return {route for routes in lists for route in routes}
