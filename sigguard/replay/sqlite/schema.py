"""The file's schema, and whether a change to it can be harmless.

SQLite adds one to the schema's version for each statement that changes it, and for each restore.
"""

from typing import NamedTuple

OWN_TABLES = frozenset({"claims", "events", "state", "texts"})
# SQLite makes these along with another table, by the same statement.
_BY_PRODUCTS = ("sqlite_autoindex_", "sqlite_sequence", "sqlite_stat4")


class Definition(NamedTuple):
    """A row of `sqlite_master`, less the root page, which `VACUUM` moves."""

    kind: str
    name: str
    sql: str | None


class Schema(NamedTuple):
    version: int
    definitions: frozenset[Definition]


def has_only_others_changes(before: Schema, after: Schema) -> bool:
    """Whether other programs' tables, indexes and views account for every step of the version."""
    changed = before.definitions ^ after.definitions
    if any(each.kind == "trigger" or each.name in OWN_TABLES for each in changed):
        return False
    names = {each.name for each in changed if not each.name.startswith(_BY_PRODUCTS)}
    return 0 < after.version - before.version <= len(names)
