import inspect
from pathlib import Path

import pytest

from sigguard import Settings
from tests.support import surface

RELEASED = Path(__file__).with_name("released_names.txt").read_text().splitlines()
VARIABLES = {
    "SCHEMES": ("yo", ("yo",)),
    "REPLAY_URL": ("memory://", "memory://"),
    "REPLAY_PREFIX": ("shop", "shop"),
    "REPLAY_REPLICAS": ("0", 0),
    "SIGN_RESPONSES": ("off", "off"),
    "PROTECT": ("/a", ("/a",)),
    "EXEMPT": ("/b", ("/b",)),
    "PATH_PREFIX": ("/api", "/api"),
    "PUBLIC_ORIGIN": ("https://api.example.test", "https://api.example.test"),
    "MAX_BODY": ("1", 1),
    "MAX_RESPONSE": ("2", 2),
    "BODY_TIMEOUT": ("3", 3),
    "MODE": ("report", "report"),
    "DEBUG": ("1", True),
}


def test_every_released_name_argument_and_flag_is_still_there():
    now = set(surface.lines(shown_only=False))
    optional = {line.replace(" takes ", " requires ") for line in now}
    assert [line for line in RELEASED if line not in now | optional] == []


def test_nothing_released_requires_a_new_argument():
    required = [line for line in surface.lines() if " requires " in line]
    assert [line for line in required if line.split()[0] in RELEASED and line not in RELEASED] == []


@pytest.mark.parametrize("name", VARIABLES)
def test_every_released_variable_is_still_read(name, caplog):
    text, value = VARIABLES[name]
    assert getattr(Settings.from_env({f"SIGGUARD_{name}": text}), name.lower()) == value
    assert not caplog.messages


def test_every_public_function_and_class_has_a_docstring():
    def lacks_one(value):
        # A dataclass with no docstring is given its signature as one.
        text = inspect.getdoc(value) if not inspect.isclass(value) else vars(value).get("__doc__")
        return not text or text.startswith(f"{getattr(value, '__name__', '')}(")

    public = [
        (path, value)
        for path, value in surface.public_objects()
        if inspect.isclass(value) or inspect.isroutine(value) or isinstance(value, property)
    ]
    assert [path for path, value in public if lacks_one(value)] == []
