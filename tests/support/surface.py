"""Everything that a user's program can name, one line for each. Run it to print the lines."""

import dataclasses
import importlib
import inspect

import click

import tests.support.frameworks  # noqa: F401 - sets Django up
from sigguard import Settings
from sigguard.cli import main

MODULES = ("", ".asgi", ".wsgi", ".client", ".testing", ".schemes", ".metrics")
MODULES += tuple(
    f".integrations.{name}" for name in ("django", "fastapi", "flask", "rest_framework")
)


def public_objects(modules=MODULES):
    """Yield each public name with its object, and each public member of a class."""
    for module in map(importlib.import_module, (f"sigguard{each}" for each in modules)):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path, value
            if inspect.isclass(value):
                for owner in value.__mro__:
                    if owner.__module__.startswith("sigguard"):
                        members = {*vars(owner), *vars(owner).get("__annotations__", ())}
                        for member in sorted(m for m in members if not m.startswith("_")):
                            yield f"{path}.{member}", getattr(value, member, None)


def lines():
    found = set()
    for path, value in public_objects():
        found.add(path)
        if _has_our_init(value) if inspect.isclass(value) else _is_function(value):
            found.update(_arguments(path, value))
    found.update(_flags("sigguard", main))
    settings = [each.name for each in dataclasses.fields(Settings) if each.init]
    found.update(f"Settings has {name}" for name in settings if not name.startswith("_"))
    return sorted(found)


def _is_function(value):
    """FastAPI's `signature_required` is an object that is called."""
    return inspect.isroutine(value) or type(value).__name__ == "_SignatureRequired"


def _has_our_init(value):
    return dataclasses.is_dataclass(value) or inspect.isfunction(value.__init__)


def _arguments(path, function):
    if not (inspect.isclass(function) or inspect.isroutine(function)):
        function = function.__call__
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name.startswith("_") or each.name in ("self", "args"):
            continue
        place = f" at {position}" if each.kind < each.VAR_POSITIONAL else ""
        need = (
            "requires" if each.default is each.empty and each.kind != each.VAR_KEYWORD else "takes"
        )
        yield f"{path} {need} {each.name}{place}"


def _flags(path, command):
    yield path
    for parameter in command.params:
        if isinstance(parameter, click.Option):
            yield from (f"{path} {flag}" for flag in (*parameter.opts, *parameter.secondary_opts))
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from _flags(f"{path} {name}", command.get_command(context, name))


if __name__ == "__main__":
    print("\n".join(lines()))
