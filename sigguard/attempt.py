"""What the pipeline has learnt of one request."""

from sigguard.caller import Caller
from sigguard.errors import Refused
from sigguard.keys.key import Key
from sigguard.messages.http import Request
from sigguard.replay.claims import Claim
from sigguard.schemes.base import Credentials, Reading, Scheme

STEPS = ("credentials", "key", "time", "content", "signature", "coverage", "route", "replay")


class Attempt:
    """Filled in step by step. It ends with either a `caller` or a `refusal`."""

    step = STEPS[0]
    scheme: Scheme | None = None
    credentials: Credentials | None = None
    key: Key | None = None  # the one that verified, or else one of the id's
    reading: Reading | None = None  # the one that verified, or else the likeliest
    claim: Claim | None = None  # to release if the app fails and the key says so
    caller: Caller | None = None
    refusal: Refused | None = None
    note = ""  # for the operator's log, not for the sender
    waiting_seconds = 0.0
    store_seconds: float | None = None

    def __init__(self, request: Request, now: float) -> None:
        self.request = self.for_app = request
        self.now = now
