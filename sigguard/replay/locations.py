"""`SIGGUARD_REPLAY_URL`, and the store that it names.

A store's module is imported only when it is named, so that no worker loads a client in vain.
"""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from sigguard.errors import ConfigError, StoreError
from sigguard.replay.memory import DEFAULT_CAPACITY, MemoryStore
from sigguard.replay.sqlite.paths import why_not_writable
from sigguard.replay.stores import BuiltInStore

if TYPE_CHECKING:
    from sigguard.replay.redis.address import RedisAddress

logger = logging.getLogger("sigguard")

_DEFAULT_URL = "sqlite:///.sigguard/replay.db"
_MEMORY = re.compile(r"memory://(?:\?max_claims=([1-9][0-9]{0,11}))?")


@dataclass(frozen=True)
class Location:
    """Where claims are kept: a SQLite file, a Redis, or with neither, this process's memory."""

    path: Path | None = None
    redis: "RedisAddress | None" = None
    capacity: int = DEFAULT_CAPACITY


def parse_location(url: str | None, prefix: str, replicas: int) -> Location:
    """Parse `SIGGUARD_REPLAY_URL`, where None means the default. Raise `ConfigError` if bad."""
    is_default = url is None
    url = url or _DEFAULT_URL
    if url.lower().startswith(("redis", "valkey", "sentinel", "unix:")):
        from sigguard.replay.redis.address import parse_address

        return Location(redis=parse_address(url, prefix, replicas))
    if replicas:
        raise ConfigError("SIGGUARD_REPLAY_REPLICAS needs a Redis here. Name one, or unset that.")
    match = _MEMORY.fullmatch(url)
    if match:
        return Location(capacity=int(match[1] or DEFAULT_CAPACITY))
    path = url.removeprefix("sqlite:///")
    if path != url and _is_file_path(path):
        file = Path(path).absolute()
        # The default is checked when it is opened, since the user may bring a store instead.
        problem = None if is_default else why_not_writable(file)
        if problem:
            raise ConfigError(problem)
        return Location(path=file)
    raise ConfigError(
        "write sqlite:///relative.db, sqlite:////absolute.db, memory://, or a redis://, rediss://, "
        "unix://, redis+cluster:// or redis+sentinel:// URL."
    )


def _is_file_path(path: str) -> bool:
    """Whether SQLite would take this for a file, which several workers can share."""
    return path.isprintable() and path.strip("/") != "" and ":memory:" not in path


def make_store(location: Location, clock: Callable[[], float]) -> BuiltInStore:
    """Return the store, without reaching it."""
    if location.redis:
        from sigguard.replay.redis.store import RedisStore

        return RedisStore(location.redis, clock)
    if location.path:
        problem = why_not_writable(location.path)
        if problem:
            raise ConfigError(f"SIGGUARD_REPLAY_URL: {problem}")
        from sigguard.replay.sqlite.store import SqliteStore

        return SqliteStore(location.path, clock)
    return MemoryStore(location.capacity, clock)


def open_store(location: Location, clock: Callable[[], float]) -> BuiltInStore:
    """Return the store after a first look at it. One that is down does not stop start-up."""
    store = make_store(location, clock)
    try:
        warnings = store.inspect()
    except StoreError as error:
        warnings = list(location.redis.warnings if location.redis else ())
        warnings.append(f"Requests get 503 until the replay store answers: {error}")
    for warning in warnings:
        logger.warning("%s", warning)
    return store
