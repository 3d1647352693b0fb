"""The ids under which a store keeps an event.

They are a stored format. If one changed, every remembered event would be new again.
"""

from collections.abc import Sequence
from hashlib import sha256

from sigguard.keys.key import Key

# All ids of one key start with this many equal digits, so a cluster can keep them on one node.
SENDER_DIGITS = 4

Part = str | bytes


def make_id(key: Key, kind: str, parts: Sequence[Part]) -> str:
    """Return the id of one record of this key. `kind` keeps apart ids of different meanings."""
    sender = _hash((key.scheme, key.id))[:SENDER_DIGITS]
    return sender + _hash((key.scheme, key.id, kind, *parts))


def companion_id(id_: str) -> str:
    """Return a second id that belongs to this one alone."""
    return id_[:SENDER_DIGITS] + _hash((id_,))


def _hash(parts: Sequence[Part]) -> str:
    """Hash a list. Each part follows its length, so no two lists give the same input."""
    digest = sha256()
    for part in parts:
        # An id from JSON may hold half of a surrogate pair.
        data = part.encode(errors="surrogatepass") if isinstance(part, str) else part
        digest.update(b"%d:%b" % (len(data), data))
    return digest.hexdigest()[:24]
