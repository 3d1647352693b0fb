"""A worker of the first release and one of today share a store, as in a rolling upgrade."""

import os
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from sigguard import Claim
from sigguard.replay.claims import Forgotten
from sigguard.replay.locations import open_store, parse_location
from sigguard.replay.redis.shards import Shards
from tests.support.gate import NOW

SCRIPT = Path(__file__).with_name("claim_of_0_1_0.lua").read_text()


def fresh(signed_at=NOW):
    ids = (os.urandom(12).hex(), os.urandom(12).hex())
    return Claim(ids, signed_at, signed_at + 120, os.urandom(8).hex())


def copy_of(claim):
    return replace(claim, token="another")


def today(url):
    return open_store(parse_location(url, "sigguard", 0), lambda: NOW)


class OldRedisWorker:
    def __init__(self, client):
        self._client, self._seen = client, ["", 0, 0]

    def claim(self, claim):
        keys = [f"sigguard:1:{name}" for name in ("marker", *claim.ids)]
        described = f"{len(claim.ids)} {claim.signed_at} 120000 {claim.token}"
        arguments = [*self._seen, NOW, "count:old", NOW, os.urandom(8).hex(), described]
        *self._seen, _, outcome = self._client.eval(SCRIPT, len(keys), *keys, *arguments).split()
        return self.claim(claim) if outcome == b"!" else outcome.decode()


@pytest.mark.parametrize("first", ["old", "new"])
def test_on_redis_each_refuses_the_others_replays_and_hears_of_its_loss(redis_server, first):
    old, ours, theirs = OldRedisWorker(redis_server.client), fresh(), fresh()
    if first == "old":
        assert old.claim(fresh()) == "n"
    new = today(redis_server.url)
    assert (new.claim(ours), old.claim(theirs)) == (True, "n")
    assert (new.claim(copy_of(theirs)), old.claim(copy_of(ours))) == (False, "r")

    new.close()
    redis_server.client.flushall()
    if first == "old":
        assert old.claim(copy_of(ours)) == "l"
    with pytest.raises(Forgotten):
        (today(redis_server.url) if first == "old" else new).claim(copy_of(theirs))
    assert OldRedisWorker(redis_server.client).claim(copy_of(ours)) == "l"
    assert (new.claim(fresh(NOW + 1)), old.claim(fresh(NOW + 1))) == (True, "n")


def test_where_ids_live_in_a_cluster_is_a_stored_format():
    shards = Shards(parse_location("redis+cluster://h", "sigguard", 0).redis, None)
    steps = shards.claim(Claim(("40901a5a3af1ed7cb356d05f", "f41645213ff4b1be78fc5fbe"), 0, 0, ""))
    assert [(step.shard.marker, *step.keys) for step in steps] == [
        ("sigguard:1:{97}marker", "sigguard:1:{97}40901a5a3af1ed7cb356d05f"),
        ("sigguard:1:{47}marker", "sigguard:1:{47}f41645213ff4b1be78fc5fbe"),
    ]


def test_in_sqlite_each_refuses_the_others_replays():
    def old_claim(claim):
        rows = [(id_, claim.signed_at, claim.expires_at, claim.token) for id_ in claim.ids]
        with closing(sqlite3.connect("replay.db")) as db, db:
            db.executemany("INSERT INTO claims VALUES (?, ?, ?, ?)", rows)

    new, ours, theirs = today("sqlite:///replay.db"), fresh(), fresh()
    old_claim(theirs)
    assert (new.claim(ours), new.claim(copy_of(theirs))) == (True, False)
    with pytest.raises(sqlite3.IntegrityError):
        old_claim(copy_of(ours))
