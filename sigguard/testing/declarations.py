"""Declared schemes as names that can be imported, for `make_environ`.

A variable cannot hold a declaration, but `SIGGUARD_EXTRA_SCHEMES` can name one. The name holds
the whole declaration, as JSON in hex, so it also works in another process.
"""

import json

from sigguard.schemes.declared import DeclaredScheme

_PREFIX = "declared_"


def import_name(scheme: DeclaredScheme) -> str:
    """Return the `module:name` that gives a scheme like this one."""
    text = json.dumps([scheme.name, scheme._fields], default=dict)
    return f"{__name__}:{_PREFIX}{text.encode().hex()}"


def __getattr__(attribute: str) -> DeclaredScheme:
    if not attribute.startswith(_PREFIX):
        raise AttributeError(attribute)
    name, fields = json.loads(bytes.fromhex(attribute.removeprefix(_PREFIX)))
    return DeclaredScheme(name, **fields)
