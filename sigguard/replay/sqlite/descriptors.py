"""A descriptor of the database file, with which to flush it while claims go on.

POSIX drops all of a process's locks on a file when any descriptor of that file is closed. So the
connections of a process share one descriptor, which is closed only after the last of them.
"""

import os
import threading
from collections import Counter, deque
from contextlib import suppress

# Taken only by a thread that has its turn at a connection, so a fork never finds it held.
_lock = threading.Lock()
_by_inode: dict[tuple[int, int], int] = {}
_users: Counter[int] = Counter()
_given_back: deque[int] = deque()


def borrow(path: str) -> int:
    """Return the file's shared descriptor. Call this before connecting.

    A missing file is made, for this user alone.
    """
    try:
        with _lock:
            descriptor = None
            with suppress(FileNotFoundError):
                descriptor = _by_inode.get(_inode(path))
            if descriptor is None:
                descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
                _by_inode[_inode(descriptor)] = descriptor
            _users[descriptor] += 1
            return descriptor
    finally:
        _close_unused()


def give_back(descriptor: int) -> None:
    """End one use of a descriptor. Call this once the connection is closed.

    The garbage collector may call it at any point, even inside `borrow`. So it never waits for the
    lock, and leaves the rest to whoever holds that.
    """
    _given_back.append(descriptor)
    _close_unused()


def _close_unused() -> None:
    """Close the descriptors whose last user has gone, unless someone holds the lock."""
    while _given_back and _lock.acquire(blocking=False):
        try:
            while _given_back:
                descriptor = _given_back.popleft()
                _users[descriptor] -= 1
                if not _users[descriptor]:
                    _by_inode.pop(_inode(descriptor), None)
                    os.close(descriptor)
        finally:
            _lock.release()


def _inode(file: str | int) -> tuple[int, int]:
    """Return what identifies a file, given its path or a descriptor."""
    status = os.stat(file)
    return status.st_dev, status.st_ino
