"""The ids under which a store keeps an event.

They are a stored format. If one changed, every remembered event would be new again. An id is a few
digits that stand for the key's id, followed by a hash of a list of parts. Each part follows its
length there, so no two lists give the same input.
"""

from collections.abc import Sequence
from functools import lru_cache
from hashlib import sha256
from typing import Any

from sigguard.keys.key import Key

# All ids of one key start with this many equal digits, so a cluster can keep them on one node.
SENDER_DIGITS = 4
_HASH_DIGITS = 24

Part = str | bytes


def make_id(key: Key, place: tuple[Part, ...], event: Sequence[Part]) -> str:
    """Return the id of one record of this key.

    `place` starts with the kind of record, and is the same for many events.
    """
    sender, hash_of_place = _start_of_ids(key.scheme, key.id, place)
    hasher = hash_of_place.copy()
    hasher.update(_encoded(event))
    digits: str = hasher.hexdigest()
    return sender + digits[:_HASH_DIGITS]


def companion_id(id_: str) -> str:
    """Return a second id that belongs to this one alone."""
    return id_[:SENDER_DIGITS] + sha256(_encoded([id_])).hexdigest()[:_HASH_DIGITS]


# An endpoint gets many events. Hashing its parts only once saves about 10 µs for each.
@lru_cache(maxsize=256)
def _start_of_ids(scheme: str, key_id: str, place: tuple[Part, ...]) -> tuple[str, Any]:
    """Return the sender's digits, and a hash that has been given all parts but the event's."""
    sender = sha256(_encoded([scheme, key_id])).hexdigest()[:SENDER_DIGITS]
    return sender, sha256(_encoded([scheme, key_id, *place]))


def _encoded(parts: Sequence[Part]) -> bytes:
    """Return the parts as bytes, each after its length and a colon."""
    encoded = b""
    for part in parts:
        # An id from JSON may hold half of a surrogate pair.
        data = part.encode("utf-8", "surrogatepass") if isinstance(part, str) else part
        encoded += b"%d:%b" % (len(data), data)
    return encoded
