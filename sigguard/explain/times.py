"""Why a request's time is outside its window."""

from sigguard.explain.case import Case
from sigguard.explain.dry_run import Trial, dry_run
from sigguard.explain.findings import Finding
from sigguard.keys.key import Key

_YEAR = 365 * 86400
_OLDEST_CAPTURE = 20 * _YEAR  # a time before that is in the wrong unit
_ZONE_TOLERANCE = 120


def earlier_arrival(trial: Trial) -> float | None:
    """Return the time to judge a capture at, if it may be old only because somebody kept it.

    That is the time it was signed, so that a key which has since expired is in force too.
    """
    diagnostics = trial.diagnostics
    signed_at = diagnostics.credentials.timestamp if diagnostics.credentials else None
    if (
        signed_at is None
        or not diagnostics.arrived_at - _OLDEST_CAPTURE < signed_at < diagnostics.arrived_at
    ):
        return None
    is_unknown = trial.failure and trial.failure.reason == "unknown_key"
    return (
        signed_at
        if trial.untimely or (is_unknown and diagnostics.arrived_at - signed_at > 60)
        else None
    )


def old_capture_note(age: float) -> str:
    """Say that a capture's time was not judged."""
    note = (
        f"This request was signed {duration(age)} ago, and was checked as if it had arrived at "
        "once. If it was refused as stale_timestamp, give the time that it arrived with --now."
    )
    if hours := _whole_hours(age):
        note += f" If it is in fact fresh, the partner's time zone is {hours} h off."
    return note


def duration(seconds: float) -> str:
    """Write a length of time in its most readable unit."""
    units = ((86400, "days"), (3600, "h"), (60, "min"))
    unit, name = next((each for each in units if seconds >= 2 * each[0]), (1, "s"))
    return f"{seconds / unit:.0f} {name}"


def _whole_hours(offset: float) -> int:
    """Return the hours, if this is the difference between two time zones, or else 0."""
    hours = round(offset / 3600)
    return hours if abs(hours) <= 14 and abs(offset - hours * 3600) <= _ZONE_TOLERANCE else 0


def _reads_local_time(case: Case, key: Key) -> bool:
    """Whether the key's `utc_offset` would move this request's time."""
    moved = key.changed(utc_offset="+00:01")
    credentials = dry_run(case.request, case.settings, [moved], case.now).diagnostics.credentials
    return credentials is not None and credentials.timestamp != case.credentials.timestamp


def wrong_time(case: Case) -> Finding:
    """Tell a wrong unit or zone from a wrong clock."""
    signed_at, now = case.credentials.timestamp, case.now
    assert signed_at is not None  # a request with no time is never refused for its time
    for factor, sent, wanted in (
        (1000, "seconds", "milliseconds"),
        (0.001, "milliseconds", "seconds"),
    ):
        if abs(signed_at * factor - now) < _YEAR:
            return Finding("timestamp_unit", f"You sent the time in {sent}. Send it in {wanted}.")
    offset = signed_at - now
    way = "ahead of" if offset > 0 else "behind"
    to_operator = (
        f"It was signed {duration(abs(offset))} {way} your server's clock. Check that clock."
    )
    if offset < 0:
        to_operator += " If it is right, this is a late or repeated copy of the callback."
    if hours := _whole_hours(offset):
        remedy = "Check the zone that you write it in."
        key = case.trial.diagnostics.key
        if key and _reads_local_time(case, key):
            zone = hours + int((key.utc_offset or "+00")[:3])
            remedy += f' If it is local time, we can set utc_offset = "{zone:+03d}:00" on your key.'
            to_operator += f' The time would fit with utc_offset = "{zone:+03d}:00" on the key.'
        sentence = f"The request's time is {abs(hours)} h {way} ours. {remedy}"
        return Finding("time_zone", sentence, to_operator=to_operator)
    return Finding(
        "clock",
        f"The request was signed {abs(offset):.0f} s {way} our time. Set your clock "
        "by NTP, and sign each request just before you send it.",
        to_operator=to_operator,
    )
