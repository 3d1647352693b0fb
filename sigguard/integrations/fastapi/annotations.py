"""Noticing a mark in a function's signature that FastAPI does not honour.

FastAPI takes a parameter for a query parameter if it cannot evaluate the annotation, or if the
`Depends` is not at its top. Of several items in `Annotated`, it keeps the last. The operation then
runs, and the mark never does.
"""

import inspect
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any, ForwardRef, get_args

import fastapi
from fastapi import params
from pydantic.fields import FieldInfo

from sigguard.errors import ConfigError
from sigguard.integrations.fastapi.dependency import MarkDependency, signature_required
from sigguard.integrations.fastapi.internals import dependency_tree, plain_parameters
from sigguard.pipeline.marks import Mark


def refuse_lost_marks(operation: Any, honoured: Collection[Mark]) -> None:
    """Raise `ConfigError` if an operation or its dependencies may hold a mark that never runs."""
    for dependant in dependency_tree(operation):
        refuse_marks_in_signature(dependant.call, honoured)
        for name, annotation in plain_parameters(dependant).items():
            if isinstance(annotation, ForwardRef):
                if _may_hide_a_mark(annotation.__forward_arg__, dependant.call, name):
                    raise _lost(dependant.call, name)


def refuse_marks_in_signature(function: Any, honoured: Collection[Mark]) -> None:
    """Raise `ConfigError` if a parameter holds a mark that is not among these."""
    for name, parameter in _parameters(function).items():
        for mark in (*_marks_in(parameter.annotation), *_marks_in(parameter.default)):
            if mark not in honoured:
                raise _lost(function, name)


def _parameters(function: Any) -> dict[str, inspect.Parameter]:
    """Return the parameters, with their annotations evaluated if that can be done."""
    for evaluates in (True, False):
        with suppress(Exception):
            return dict(inspect.signature(function, eval_str=evaluates).parameters)
    return {}


def _marks_in(value: object) -> Iterator[Mark]:
    if isinstance(value, params.Depends):
        dependency: object = value.dependency
        if isinstance(dependency, MarkDependency):
            yield dependency.mark
        elif dependency is signature_required:
            yield Mark()
    for each in get_args(value):
        yield from _marks_in(each)


def _may_hide_a_mark(text: str, function: Any, name: str) -> bool:
    """Judge an annotation that FastAPI could not evaluate."""
    if re.search(r"signature_required|\bDepends\(", text):
        return True
    # With no default the operation cannot run. With one such as `Query()`, it is no dependency.
    parameter = _parameters(function).get(name)
    if parameter is None or parameter.default is parameter.empty:
        return False
    if isinstance(parameter.default, FieldInfo):
        return False
    is_one_name = re.fullmatch(r"[\w.]+", text) is not None
    if "Annotated[" in text or (is_one_name and not hasattr(fastapi, text)):
        return True
    # Inside a union, only an alias that this module defines is suspect.
    with suppress(OSError, TypeError):
        source = inspect.getsource(inspect.getmodule(function) or function)
        aliases = re.findall(r"(\w+)(?:: \w+)? = \(?\s*(?:\w+\.)?Annotated\[", source)
        return not set(aliases).isdisjoint(re.findall(r"\w+", text))
    return False


def _lost(function: Any, name: str) -> ConfigError:
    place = getattr(function, "__qualname__", "a dependency")
    return ConfigError(
        f"FastAPI does not see a dependency in the annotation of {name} in {place}, so a mark "
        "there would guard nothing. Define its names at the top of the module, or give an "
        f"operation the parameter {name}: Caller = Depends(signature_required())."
    )
