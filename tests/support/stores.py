"""What the tests of the replay stores share."""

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
