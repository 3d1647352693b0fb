"""Noticing a mark in an annotation that FastAPI does not honour.

FastAPI takes a parameter for a query parameter if it cannot evaluate the annotation, or if the
`Depends` is not at its top. With a default, the operation then runs, and the mark never does.
"""

import inspect
import re
from typing import Any, ForwardRef, get_args

from fastapi import params
from pydantic.fields import FieldInfo

from sigguard.errors import ConfigError
from sigguard.integrations.fastapi.dependency import Requirement, signature_required
from sigguard.integrations.fastapi.internals import dependency_tree, plain_parameters

# A name may be an alias of `Annotated[...]`. A union or a list of anything is no dependency.
_MAY_BE_ANNOTATED = re.compile(r"[\w.]+|([\w.]+\.)?Annotated\[.*", re.DOTALL)


def refuse_lost_marks(operation: Any) -> None:
    """Raise `ConfigError` if a parameter may hold a mark that will never run."""
    for dependant in dependency_tree(operation):
        for name, annotation in plain_parameters(dependant).items():
            if _holds_a_mark(annotation) or _may_hide_a_mark(annotation, dependant.call, name):
                function = getattr(dependant.call, "__qualname__", "a dependency")
                raise ConfigError(
                    f"FastAPI does not see a dependency in the annotation of {name} in {function}, "
                    "so a mark there would guard nothing. Define its names at the top of the "
                    f"module, or write {name}: Caller = Depends(signature_required())."
                )


def _holds_a_mark(annotation: object) -> bool:
    if isinstance(annotation, params.Depends):
        dependency: object = annotation.dependency
        return isinstance(dependency, Requirement) or dependency is signature_required
    return any(map(_holds_a_mark, get_args(annotation)))


def _may_hide_a_mark(annotation: object, function: Any, name: str) -> bool:
    if not isinstance(annotation, ForwardRef):
        return False
    text = annotation.__forward_arg__
    if "signature_required" in text:
        return True
    # With no default the operation cannot run. With one such as `Query()`, it is no dependency.
    parameter = inspect.signature(function).parameters.get(name)
    if parameter is None or parameter.default is parameter.empty:
        return False
    return not isinstance(parameter.default, FieldInfo) and bool(_MAY_BE_ANNOTATED.fullmatch(text))
