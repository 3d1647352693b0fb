"""The folder of saved requests. Strangers can cause these, so everything about it is bounded.

A request only names its file and joins a queue. A thread writes the files, so a slow or full disk
holds up nobody. The rates hold for each process. The number and the size hold for the folder,
since each file's name says which sender it is from, and any process may delete it.
"""

import _thread
import atexit
import hashlib
import logging
import os
import re
import secrets
import sys
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from ipaddress import IPv6Address
from pathlib import Path
from typing import Any, NamedTuple

from sigguard._util.concurrency import PerProcess
from sigguard.errors import describe
from sigguard.pipeline.results import Diagnostics
from sigguard.reporting.capture import SavedRequest

logger = logging.getLogger("sigguard")

_MIB = 1024 * 1024
MOST_FILES = 1000
MOST_BYTES = 200 * _MIB
MOST_BODY = 2 * _MIB
MOST_HEAD = _MIB // 4
MOST_AGE = 30 * 86400
MOST_QUEUED_BYTES = 32 * _MIB  # beyond half of this, bodies are left out
SENDER_RATE = 20, 0.2  # how many at once, and how many more each second
OVERALL_RATE = 250, 2.0
RESERVE_RATE = 10, 1 / 600  # of each key, for when all senders together are over their rate

_MOST_SENDERS = 4096
_WRITES_BETWEEN_PRUNINGS = 10
_SECONDS_BETWEEN_ERRORS = 60
_SECONDS_TO_WAIT_AT_EXIT = 2
_NAME = re.compile(r"[0-9]{8}-[0-9]{6}-(?P<sender>[0-9a-f]{8})-[0-9a-f]{8}\.json(?:\.part)?")


class Sender(NamedTuple):
    """Whose allowance a capture uses. Only an id with a key counts: anyone can make one up."""

    network: str
    scheme: str
    key_id: str

    @classmethod
    def of(cls, diagnostics: Diagnostics) -> "Sender":
        """One IPv6 customer has a whole /64."""
        network = diagnostics.client
        with suppress(ValueError):
            if ":" in network and not (address := IPv6Address(network)).ipv4_mapped:
                network = address.packed[:8].hex()
        scheme, key = diagnostics.scheme, diagnostics.key
        return cls(network, scheme.name if scheme else "", key.id if key else "")

    @property
    def tag(self) -> str:
        """What stands for this sender in a file's name."""
        return hashlib.sha256(ascii(tuple(self)).encode()).hexdigest()[:8]


@dataclass
class _TokenBucket:
    """A rate limit that allows a burst."""

    most: float
    per_second: float
    used: float = 0
    judged_at: float = 0

    def has_room(self, now: float) -> bool:
        self.used = max(0, self.used - (now - self.judged_at) * self.per_second)
        self.judged_at = now
        return self.used + 1 <= self.most


class CaptureFolder:
    """One process's way into a folder. Get it from `capture_folder`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        new_lock = _unpatched("allocate_lock")
        self._admitting, self._writing = new_lock(), new_lock()
        self._senders: dict[Sender, _TokenBucket] = {}  # the most recent last
        # Strangers on many addresses cannot use up what is there for senders with a key.
        self._overall = {has_key: _TokenBucket(*OVERALL_RATE) for has_key in (False, True)}
        # Nor can those who give one partner's id use up what is there for another.
        self._reserves: dict[tuple[str, str], _TokenBucket] = {}
        self._queue: deque[tuple[Path, SavedRequest]] = deque()
        # Requests change only the first, and the writer only the second.
        self._bytes_queued = self._bytes_done = 0
        self._quiet_until = 0.0

    def save(self, sender: Sender, take: Callable[[], SavedRequest]) -> Path | None:
        """Return the file that the request is about to be saved in, or None if over a limit."""
        with self._admitting:
            if len(self._queue) >= MOST_FILES or not self._admit(sender):
                return None
        saved = take()
        moment = time.strftime("%Y%m%d-%H%M%S", time.gmtime())
        file = self._path / f"{moment}-{sender.tag}-{secrets.token_hex(4)}.json"
        with self._admitting:
            waiting = self._bytes_queued - self._bytes_done
            if saved.head_size > min(MOST_HEAD, MOST_QUEUED_BYTES - waiting):
                return None
            if saved.body and len(saved.body) > min(MOST_BODY, MOST_QUEUED_BYTES // 2 - waiting):
                saved = replace(saved, body=b"", body_is_saved=False)
            self._bytes_queued += saved.head_size + len(saved.body)
            self._queue.append((file, saved))
        if not self._writing.locked():
            _unpatched("start_new_thread")(self._write_all, ())
        return file

    def flush(self, seconds: float = _SECONDS_TO_WAIT_AT_EXIT) -> None:
        """Wait that long at most for what is queued to be written."""
        deadline = time.monotonic() + seconds
        while (self._queue or self._writing.locked()) and time.monotonic() < deadline:
            time.sleep(0.005)

    def _admit(self, sender: Sender) -> bool:
        own = self._senders.pop(sender, _TokenBucket(*SENDER_RATE))
        self._senders[sender] = own
        if len(self._senders) > _MOST_SENDERS:
            del self._senders[next(iter(self._senders))]
        shared, now = [self._overall[bool(sender.key_id)]], time.monotonic()
        key = sender.scheme, sender.key_id
        if sender.key_id and (key in self._reserves or len(self._reserves) < _MOST_SENDERS):
            shared.append(self._reserves.setdefault(key, _TokenBucket(*RESERVE_RATE)))
        with_room = next((each for each in shared if each.has_room(now)), None)
        if not (own.has_room(now) and with_room):
            return False
        own.used += 1
        with_room.used += 1
        return True

    def _write_all(self) -> None:
        # The queue is looked at after each release, for a request that saw the lock still held.
        while self._queue and self._writing.acquire(False):
            try:
                for _ in range(min(len(self._queue), _WRITES_BETWEEN_PRUNINGS)):
                    file, saved = self._queue.popleft()
                    self._attempt(_write, file, saved)
                    self._bytes_done += saved.head_size + len(saved.body)
                self._attempt(_prune, self._path)
            finally:
                self._writing.release()

    def _attempt(self, work: Callable[..., None], *arguments: object) -> None:
        try:
            work(*arguments)
        except Exception as error:
            if (now := time.monotonic()) >= self._quiet_until:
                self._quiet_until = now + _SECONDS_BETWEEN_ERRORS
                why = error.strerror if isinstance(error, OSError) else describe(error)
                logger.error("Refused requests cannot be saved in %s: %s.", self._path, why)


def capture_folder(path: Path) -> CaptureFolder:
    """Return this process's one writer for a folder. A forked worker gets its own."""
    return _writers(path).get()


def make_folder(path: Path) -> None:
    """Make the folder for its owner alone. One that exists keeps its permissions."""
    path.mkdir(0o700, parents=True, exist_ok=True)


@cache
def _writers(path: Path) -> PerProcess[CaptureFolder]:
    writers = PerProcess(partial(CaptureFolder, path))
    atexit.register(lambda: writers.get().flush())
    return writers


def _unpatched(name: str) -> Any:
    """Under gevent a thread would be a greenlet, and its wait for the disk would stop them all."""
    monkey = sys.modules.get("gevent.monkey")
    return monkey.get_original("_thread", name) if monkey else getattr(_thread, name)


def _write(file: Path, saved: SavedRequest) -> None:
    """The file appears whole or not at all."""
    make_folder(file.parent)
    part = file.with_name(f"{file.name}.part")
    with open(part, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as stream:
        try:
            stream.write(saved.to_bytes())
            stream.close()
            part.replace(file)
        except OSError:
            part.unlink()
            raise


class _File(NamedTuple):
    written_at: float
    size: int
    path: str


def _prune(folder: Path) -> None:
    """Delete what is too old, and then the oldest files of whichever sender holds the most."""
    by_sender: dict[str, list[_File]] = {}
    with os.scandir(folder) as entries:
        for entry in entries:
            if match := _NAME.fullmatch(entry.name):
                with suppress(FileNotFoundError):  # another worker was first
                    facts = entry.stat(follow_symlinks=False)
                    file = _File(facts.st_mtime, facts.st_size, entry.path)
                    by_sender.setdefault(match["sender"], []).append(file)
    groups = [sorted(files) for files in by_sender.values()]
    # Ages are taken from the newest file, since a network disk has a clock of its own.
    newest = max((files[-1].written_at for files in groups), default=0)
    for files in groups:
        while files and files[0].written_at < newest - MOST_AGE:
            Path(files.pop(0).path).unlink(missing_ok=True)
    for weigh, limit in ((len, MOST_FILES), (_total_size, MOST_BYTES)):
        while sum(map(weigh, groups)) > limit:
            heaviest = max(filter(None, groups), key=lambda g: (weigh(g), -g[0].written_at))
            Path(heaviest.pop(0).path).unlink(missing_ok=True)


def _total_size(files: list[_File]) -> int:
    return sum(file.size for file in files)
