"""Where the pipeline gets keys: the configured ones, or a store of the user's."""

import logging
import math
import threading
import time
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import InitVar, dataclass
from pathlib import Path
from typing import Protocol

from sigguard._util.concurrency import PerProcess
from sigguard._util.validators import Mistakes
from sigguard.config.key_file import Entry, read_key_file
from sigguard.config.keyring import Keyring
from sigguard.config.required_lines import check_declaration
from sigguard.errors import ConfigError, describe
from sigguard.keys.key import Key
from sigguard.schemes.base import Scheme
from sigguard.schemes.registry import all_schemes

logger = logging.getLogger("sigguard")

_CHECK_EVERY = 1.0
_STILL_FRESH = 3.0


class KeyStore(Protocol):
    """Keys kept somewhere of your own. Under ASGI, the methods may be `async`.

    A store may also have `get_for_path(scheme, path)`. That is asked in place of `get` when a
    request names no key, so that a callback costs only its own tenant's keys.
    """

    def get(self, scheme: str, key_id: str | None) -> Iterable[Key] | Awaitable[Iterable[Key]]:
        """Return the id's keys, or all of the scheme's where the request names no id."""


def vet_keys(found: Iterable[Key] | None, scheme: Scheme, key_id: str | None) -> Sequence[Key]:
    """Hold what a user's store returned to the rules of the key file.

    A key that breaks them comes back with its fault, and is never tried. It stops no other key.
    """
    # A database that ignores case would otherwise answer for another id.
    placed = (
        (f"the key store's {key.scheme} key {key.id}", key)
        for key in found or ()
        if key.scheme == scheme.name and key_id in (None, key.id)
    )
    keyring = Keyring(placed, {scheme.name: scheme})
    faults = keyring.faults
    return [key.changed(_fault=faults[key]) if key in faults else key for key in keyring.keys]


@dataclass(eq=False, repr=False)
class ConfiguredKeys:
    """The keys and schemes of the file, the environment and the code. Files are watched."""

    _file: Path | None
    _entries: Sequence[Entry]
    _given: Sequence[Key]
    _extra_schemes: Sequence[Scheme]
    _enabled: Collection[str] | None  # the schemes to recognise, or None for all
    _environ: Mapping[str, object]  # holds secrets
    mistakes: InitVar[Mistakes]

    def __post_init__(self, mistakes: Mistakes) -> None:
        """Read the keys, and add what is wrong with them to `mistakes`."""
        self._lock = PerProcess(threading.Lock)
        self._complaint = ""
        self._checked_at = time.monotonic()
        self._clock_then = math.nan
        self._stamps: dict[Path, object] = {}
        # Raises `ConfigError` for edited keys that do not fit the other settings.
        self.check_edited: Callable[[Sequence[Key]], None] = lambda keys: None
        self._use(self._load(mistakes))

    @property
    def files(self) -> list[Path]:
        return list(self._stamps)

    def is_due(self, now: float) -> bool:
        """Whether `refresh` should run before the next look-up."""
        return bool(self._stamps) and (
            time.monotonic() - self._checked_at > _CHECK_EVERY
            or not abs(now - self._clock_then) <= _STILL_FRESH
        )

    def refresh(self, now: float) -> None:
        """Read the keys again if a file changed. This blocks."""
        with self._lock.get():
            if not self.is_due(now):
                return
            started = time.monotonic()
            if started - self._checked_at < _STILL_FRESH:
                # Keys that were checked this recently are safe for other requests to use meanwhile.
                # Older ones may since have been revoked, so those requests wait for the lock.
                self._checked_at, self._clock_then = started, now
            if self._must_retry or any(_stamp(path) != old for path, old in self._stamps.items()):
                self._reload(now)
            self._checked_at, self._clock_then = time.monotonic(), now

    def _reload(self, now: float) -> None:
        mistakes = Mistakes()
        try:
            keyring = self._load(mistakes)
            mistakes.raise_any()
            self.check_edited(keyring.keys)
        except Exception as error:
            complaint = describe(error)
            if complaint != self._complaint:
                logger.error(
                    "The edited keys are not in use; the last good ones are. %s", complaint
                )
            self._complaint = complaint
            self._must_retry = any(map(_may_pass_by_itself, (error, *mistakes)))
            return
        keyring.inherit_windows(self.keyring, now)
        self._use(keyring)
        logger.info("Reloaded the keys: %d in all.", len(keyring.keys))
        for warning in keyring.warnings:
            logger.warning("%s", warning)

    def _use(self, keyring: Keyring) -> None:
        self.keyring, self._complaint, self._must_retry = keyring, "", False
        self.schemes = {
            name: scheme
            for name, scheme in keyring.schemes.items()
            if self._enabled is None or name in self._enabled
        }
        self.schemes_in_use = [s for s in keyring.schemes_with_keys if s.name in self.schemes]

    def _load(self, mistakes: Mistakes) -> Keyring:
        """Return the keys that can be read, and add what is wrong to `mistakes`."""
        # Each file is stamped before it is read, so an edit during the reading shows next time.
        # The stamps stay if the reading fails, so that a broken file is parsed only once.
        self._stamps = {self._file: _stamp(self._file)} if self._file else self._stamps
        written: Sequence[Entry] = ()
        declared: Sequence[Scheme] = ()
        if self._file:
            with mistakes.noted():
                written, declared = read_key_file(self._file)
        entries = [*written, *self._entries]
        named = {path: _stamp(path) for entry in entries for path in entry.files.values()}
        self._stamps = self._stamps | named

        placed = []
        slips: list[str] = []
        for entry in entries:
            with mistakes.noted():
                key = entry.load(self._environ)
                placed.append((entry.place, key))
                slips += entry.warnings(key, self._environ)
        for number, key in enumerate(self._given, 1):
            if not isinstance(key, Key):
                raise ConfigError("Settings.keys: give a path, or a list of sigguard.Key.")
            placed.append((f"Settings.keys, entry {number} ({key.id})", key))
        users_schemes = [*self._extra_schemes, *declared]
        keyring = Keyring(placed, all_schemes(users_schemes))
        for scheme in users_schemes:
            with mistakes.noted():
                check_declaration(scheme, keyring.as_written)
        with mistakes.noted():
            keyring.mistakes.raise_any(hints=slips)
        keyring.warnings += slips
        _ = keyring.routes  # Built now, so that no request waits for it.
        self.secret_files = [path for entry in entries for path in entry.secret_files]
        self.variables = [name for entry in entries for name in entry.secret_variables]
        if self._file and any(entry.holds_a_secret for entry in written):
            self.secret_files.append(self._file)
        return keyring


def _may_pass_by_itself(error: BaseException | None) -> bool:
    """Whether the fault is the machine's, such as too many open files, and not the file's."""
    lasting = FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError
    while error is not None:
        if isinstance(error, OSError | MemoryError) and not isinstance(error, lasting):
            return True
        error = error.__context__
    return False


def _stamp(path: Path) -> object:
    """What changes when a file is edited, or a symlink on the way to it is swapped."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
