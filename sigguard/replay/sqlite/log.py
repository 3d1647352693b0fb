"""SQLite's write-ahead log, the `-wal` file, for what SQL cannot do with it.

SQLite locks the database and the `-shm` file, but never the log. So unlike those two, it can be
opened and closed without dropping this process's locks.
"""

import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# The page size and the salts.
_HEADER = struct.Struct(">8xI4x8s8x")
# The page's number, a size if the frame ends a transaction, the salts, and page 1's schema version.
_FRAME = struct.Struct(">II8s8x40xI")
_FRAME_HEADER_BYTES = 24


def sync(database: Path) -> None:
    """Put the log on the disk. A checkpoint does so only if it has something to copy."""
    with suppress(FileNotFoundError), open(_name(database), "r+b", buffering=0) as log:
        os.fsync(log.fileno())


def transactions(database: Path) -> Iterator[tuple[int, set[int]]]:
    """Yield the schema version and the written pages of each transaction that wrote page 1."""
    with suppress(FileNotFoundError), open(_name(database), "rb", buffering=0) as log:
        header = log.read(_HEADER.size)
        if len(header) < _HEADER.size:
            return
        page_size, salts = _HEADER.unpack(header)
        pages: set[int] = set()
        version = 0
        while True:
            frame = log.read(_FRAME.size)
            if len(frame) < _FRAME.size:
                return
            page, is_commit, frame_salts, page_version = _FRAME.unpack(frame)
            if frame_salts != salts:  # The rest is from before the log started over.
                return
            pages.add(page)
            if page == 1:
                version = page_version
            if is_commit:
                if 1 in pages:
                    yield version, pages
                pages = set()
            log.seek(_FRAME_HEADER_BYTES + page_size - _FRAME.size, os.SEEK_CUR)


def _name(database: Path) -> str:
    """Return the log's path. SQLite follows a symlink to the database first."""
    return os.path.realpath(database) + "-wal"
