"""Small tools that know nothing of requests or keys. Those for zones, times and tables are here."""

import time
from collections.abc import Sequence
from datetime import UTC, timedelta, timezone

# A request may be signed this many seconds ahead of our clock, or its window if that is less.
MAX_AHEAD = 300


def zone_of(offset: str | None) -> timezone:
    """Return the zone of an offset such as `+08:00`. None is UTC."""
    if offset is None:
        return UTC
    size = timedelta(hours=int(offset[1:3]), minutes=int(offset[4:]))
    return timezone(-size if offset[0] == "-" else size)


def iso_time(seconds: float) -> str:
    """Write Unix seconds as a date and time in UTC (RFC 3339)."""
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return a table's rows as lines, with their columns aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
