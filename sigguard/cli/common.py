"""What the commands share: errors without tracebacks, safe output, and the settings."""

import io
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import click

from sigguard.config.settings import Settings
from sigguard.config.signing_keys import PASSWORD_VARIABLE, naming_the_password
from sigguard.errors import SigGuardError, printable
from sigguard.keys.material import KeySource

T = TypeVar("T")

keys_option = click.option(
    "--keys",
    "key_file",
    type=click.Path(path_type=Path),
    help="The key file. Default: SIGGUARD_KEYS and the SIGGUARD_KEY_ variables.",
)


class Misuse(click.ClickException):
    """The arguments or their files are wrong."""

    exit_code = 2


class Commands(click.Group):
    """Turns a user's mistake into one line and exit status 2."""

    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        if os.environ.get("SIGGUARD_EXTRA_SCHEMES") and os.getcwd() not in sys.path:
            # Servers find the app's modules there. It goes last, so that it replaces no library.
            sys.path.append(os.getcwd())
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except SigGuardError as error:
            raise Misuse(printable(str(error), None)) from None
        except OSError as error:
            raise Misuse(printable(f"{error.filename or 'A file'}: {error.strerror}")) from None


def say(text: str = "", colour: str | None = None, *, err: bool = False) -> None:
    """Print one line with its control characters made visible. Only a terminal gets colour."""
    click.secho(printable(text, None), fg=colour, err=err)


def opened_key(data: KeySource, load: Callable[..., T]) -> T:
    """Read a key with this loader. If it is encrypted, the environment has its password."""
    password = os.fsencode(os.environ.get(PASSWORD_VARIABLE, "")) or None
    with naming_the_password(password):
        return load(data, password=password)


@contextmanager
def collected_log() -> Iterator[list[str]]:
    """Keep the library's log from the terminal, and give its messages."""
    messages: list[str] = []

    def divert(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return False

    logger = logging.getLogger("sigguard")
    logger.addFilter(divert)
    try:
        yield messages
    finally:
        logger.removeFilter(divert)


def settings_for_reading(key_file: Path | None, **overrides: Any) -> Settings:
    """The environment's settings, less the store and signing keys that reading does not need."""
    overrides |= {"keys": key_file} if key_file else {}
    with collected_log():
        return Settings.from_env(
            replay_url="memory://", replay_replicas=0, signing_key=None, signing_keys={},
            sign_responses="off", **overrides,
        )  # fmt: skip
