"""What the operator's hooks are told of a request."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True, kw_only=True)
class Decision:
    """The outcome for one guarded request. Its text is escaped and cut to length.

    `key_id`, `route` and `request_id` are what the request claims, so a stranger chooses them.
    """

    reason: str | None  # None where the request was accepted
    scheme: str | None
    key_id: str | None
    route: str
    request_id: str | None
    clock_offset: float | None  # the request's timestamp less the server's time, in seconds
    enforced: bool  # false in report mode
    verify_seconds: float
    store_seconds: float | None  # None where the replay store was not asked
    detail: str | None = None  # what the sender is told to fix
