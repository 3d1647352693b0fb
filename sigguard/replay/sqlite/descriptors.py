"""A descriptor of the database file, with which to flush it while claims go on.

POSIX drops all of a process's locks on a file when any descriptor of that file is closed. So the
connections of a process share one descriptor, which is closed only after the last of them.
"""

import os
import threading
from collections import Counter
from contextlib import suppress

_lock = threading.RLock()  # The collector can close a connection at any point.
_by_inode: dict[tuple[int, int], int] = {}
_users: Counter[int] = Counter()


def borrow(path: str) -> int:
    """Call this before connecting. A missing file is made, for this user alone."""
    with _lock:
        descriptor = None
        with suppress(FileNotFoundError):
            descriptor = _by_inode.get(_inode(path))
        if descriptor is None:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
            _by_inode[_inode(descriptor)] = descriptor
        _users[descriptor] += 1
        return descriptor


def give_back(descriptor: int) -> None:
    """Call this once the connection is closed."""
    with _lock:
        _users[descriptor] -= 1
        if not _users[descriptor]:
            _by_inode.pop(_inode(descriptor), None)
            os.close(descriptor)


def _inode(file: str | int) -> tuple[int, int]:
    status = os.stat(file)
    return status.st_dev, status.st_ino
