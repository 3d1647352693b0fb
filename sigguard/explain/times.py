"""Why a request's time is outside its window."""

from sigguard.explain.case import Case
from sigguard.explain.drafts import Finding
from sigguard.explain.dry_run import dry_run
from sigguard.keys.key import Key

_YEAR = 365 * 86400
_ZONE_TOLERANCE = 120


def _reads_local_time(case: Case, key: Key) -> bool:
    """Whether the key's `utc_offset` would move this request's time."""
    moved = key.changed(utc_offset="+00:01")
    credentials = dry_run(case.request, case.settings, [moved], case.now).trace.credentials
    return credentials is not None and credentials.timestamp != case.credentials.timestamp


def wrong_time(case: Case) -> Finding:
    signed_at, now = case.credentials.timestamp, case.now
    assert signed_at is not None  # a request with no time is never refused for its time
    for factor, sent, wanted in (
        (1000, "seconds", "milliseconds"),
        (0.001, "milliseconds", "seconds"),
    ):
        if abs(signed_at * factor - now) < _YEAR:
            return Finding("timestamp_unit", f"You sent the time in {sent}. Send it in {wanted}.")
    offset = signed_at - now
    hours, way = round(offset / 3600), "ahead of" if offset > 0 else "behind"
    if_fresh = "Please " if offset > 0 else "Unless this capture is simply old, "
    if 0 < abs(hours) <= 14 and abs(offset - hours * 3600) <= _ZONE_TOLERANCE:
        remedy = f"{if_fresh}check the zone that you write it in."
        key = case.trial.trace.key
        if key and _reads_local_time(case, key):
            zone = hours + int((key.utc_offset or "+00")[:3])
            remedy += f' If it is local time, we can set utc_offset = "{zone:+03d}:00" on your key.'
        return Finding("time_zone", f"The request's time is {abs(hours)} h {way} ours. {remedy}")
    return Finding(
        "clock",
        f"The request was signed {abs(offset):.0f} s {way} our time. {if_fresh}set your clock "
        "by NTP, and sign each request just before you send it.",
    )
