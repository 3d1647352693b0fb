"""What the tests of the replay stores share."""

from dataclasses import astuple

from tests.support.gate import order, partner

SENDER = partner("yo")
PASSWORD = "p@ss:/?#% ,word"


def once_then_replayed(gate, url, **fields):
    """Return whether one worker accepts a request, and a second then refuses it."""
    request = order(SENDER)
    outcomes = [gate(SENDER, replay_url=url, **fields)(request).outcome for _ in range(2)]
    return outcomes == ["accept", "replayed"]


def losses_logged(caplog):
    return sum("has lost replay claims" in message for message in caplog.messages)


class UsersStore:
    """A user's store, with the rules for events as they were first documented.

    It notes each outcome, and fails on demand.
    """

    def __init__(self):
        self.claims, self.events, self.texts = set(), {}, {}
        self.outcomes, self.failing = [], None

    def claim(self, claim):
        is_new = self.claims.isdisjoint(claim.ids)
        self.claims.update(claim.ids)
        return is_new

    def release(self, claim):
        self.claims.difference_update(claim.ids)

    def begin(self, delivery):
        if self.failing == "begin":
            raise OSError
        event, text, token, started_at, _ = astuple(delivery)
        self.texts.setdefault(text, set()).add(event)
        state, _, since = self.events.get(event, (None, None, None))
        if state == "succeeded":
            return "duplicate"
        if state == "running" and started_at - since < 300:
            return "in_progress"
        self.events[event] = "running", token, started_at
        return "repeated" if state or len(self.texts[text]) > 1 else "new"

    def finish(self, delivery, succeeded):
        if self.failing == "finish":
            raise OSError
        self.outcomes.append(succeeded)
        state, token, since = self.events[delivery.event]
        if succeeded or (state == "running" and token == delivery.token):
            self.events[delivery.event] = "succeeded" if succeeded else "failed", token, since
