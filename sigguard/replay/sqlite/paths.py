"""Whether a path will do for the store. Settings ask this without loading SQLite."""

import os
from pathlib import Path

ADVICE = (
    "If the app is serverless or runs on several hosts, name a Redis: with a temporary folder, "
    "each instance would have a store of its own. Name a file in a folder that this user can "
    "write to only if all workers run on one host."
)


def why_not_writable(file: Path) -> str | None:
    """Return why the store cannot be at this path, or None if it can.

    SQLite writes to the file, and makes two more beside it.
    """
    folder = next(each for each in file.parents if os.path.exists(each))
    if os.path.isdir(file):
        return f"cannot write {file}, which is a folder. Name a file."
    needed = [each for each in (folder, file) if os.path.exists(each)]
    if not folder.is_dir() or not all(os.access(each, os.W_OK) for each in needed):
        return f"cannot write {file}. {ADVICE}"
    return None
