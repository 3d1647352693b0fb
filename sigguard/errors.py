"""Refusal reasons and the exception tree."""

from pathlib import PurePath
from typing import Literal

Reason = Literal[
    "missing_signature",
    "malformed",
    "unknown_key",
    "stale_timestamp",
    "future_timestamp",
    "too_large",
    "unsigned_content",
    "bad_signature",
    "forbidden",
    "replayed",
    "unavailable",
]

_STATUS_IF_NOT_401 = {"malformed": 400, "forbidden": 403, "too_large": 413, "unavailable": 503}


class SigGuardError(Exception):
    """The base of every exception that sigguard raises."""


class ConfigError(SigGuardError):
    """A setting or key is wrong. The message names the place and the remedy, never a secret."""


class NoCaller(SigGuardError):
    """The request was not verified, so nobody is known to have sent it."""


class CannotSign(SigGuardError):
    """The scheme has no way to cover this request."""


class BadResponseSignature(SigGuardError):
    """A response is wrongly signed, or is a success that carries no signature."""


class StoreError(SigGuardError):
    """A built-in store failed. The message is safe to log."""


class Refused(SigGuardError):
    """A request must not reach the app.

    Text from the request goes in `quoted`, with a `{}` for each item in `sentence`. The
    sender sees it escaped and cut to length, and the log does not see it at all.
    """

    def __init__(self, reason: Reason, sentence: str, *quoted: str) -> None:
        self.reason = reason
        self._sentence = sentence
        self._quoted = quoted

    @property
    def status(self) -> int:
        return _STATUS_IF_NOT_401.get(self.reason, 401)

    @property
    def detail(self) -> str:
        """What the sender should fix."""
        if not self._quoted:
            return self._sentence
        return self._sentence.format(*(f'"{printable(text)}"' for text in self._quoted))

    @property
    def summary(self) -> str:
        """`detail` without anything that came from the request."""
        return self._sentence.replace("{}", "(withheld)") if self._quoted else self._sentence

    def __str__(self) -> str:
        return f"{self.reason}: {self.detail}"


def printable(text: str, limit: int | None = 80) -> str:
    """Make a stranger's text safe for one line of a log, a terminal or an error body."""
    if limit is not None and len(text) > limit:
        text = text[:limit] + "..."
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def describe(error: BaseException) -> str:
    """Name an error for the log. Other code's messages can hold passwords, so they stay out."""
    if isinstance(error, SigGuardError):
        return printable(str(error), 500)
    frame = error.__traceback__
    if frame is None:
        return type(error).__name__
    while frame.tb_next:
        frame = frame.tb_next
    file = PurePath(frame.tb_frame.f_code.co_filename).name
    return f"{type(error).__name__} at {file}:{frame.tb_lineno}"
