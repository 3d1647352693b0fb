import re
import ssl
import time
from urllib.parse import quote

import pytest
import trustme

from tests.support import by_hand
from tests.support.gate import NOW, order, partner
from tests.support.processes import wait_until
from tests.support.redis_servers import RedisServer, cluster, sentinel_group, succeeds
from tests.support.relay import Relay

SENDER = partner("yo")
PASSWORD = "p@ss:/?#% ,word"


def once_then_replayed(gate, url, **fields):
    request = order(SENDER)
    return [gate(SENDER, replay_url=url, **fields)(request).outcome for _ in range(2)] == [
        "accept",
        "replayed",
    ]


def test_format_1_keys_expire_a_minute_after_the_window(gate, redis_server):
    assert once_then_replayed(gate, redis_server.url)
    client = redis_server.client
    claims = set(client.keys()) - {b"sigguard:1:marker"}
    assert [bool(re.fullmatch(rb"sigguard:1:[0-9a-f]{24}", name)) for name in claims] == [True] * 2
    assert all(110 < client.ttl(name) <= 120 for name in claims)
    fields = {name.partition(b":")[0] for name in client.hkeys("sigguard:1:marker")}
    cells = {name for name in fields if re.fullmatch(rb"[0-9a-f]{2,6}", name)}
    assert fields - cells == {b"epoch", b"count", b"born", b"lost", b"newest"}


def test_a_prefix_or_a_database_keeps_deployments_apart(gate, redis_server):
    request, url = order(SENDER), redis_server.url
    others = [
        {"replay_url": url},
        {"replay_url": url, "replay_prefix": "b"},
        {"replay_url": f"{url}/3"},
    ]
    assert [gate(SENDER, **fields)(request).outcome for fields in others] == ["accept"] * 3


def test_a_unix_socket_with_a_user_and_an_awkward_password(gate, caplog):
    with RedisServer("--unixsocket", "redis.sock") as server:
        rules = ["on", f">{PASSWORD}", "~sigguard:*", "+@all", "-config", "-info"]
        server.client.execute_command("ACL", "SETUSER", "shop", *rules)
        server.client.execute_command("ACL", "SETUSER", "default", "off")
        login = f"shop:{quote(PASSWORD, safe='')}"
        assert once_then_replayed(gate, f"unix://{login}@{server.folder}/redis.sock?db=2")
        assert "does not show its maxmemory-policy" in caplog.text
        wrong = f"redis://{login}x@127.0.0.1:{server.port}"
        assert gate(SENDER, replay_url=wrong)(order(SENDER)).outcome == "unavailable"
    assert "AuthenticationError" in caplog.text
    assert "p@ss" not in caplog.text
    assert "p%40ss" not in caplog.text


def test_tls_checks_the_certificate(gate, redis_server):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path("ca.pem")
    with Relay(redis_server.port, context) as relay:
        url = f"rediss://127.0.0.1:{relay.port}"
        assert once_then_replayed(gate, f"{url}?ssl_ca_certs=ca.pem")
        assert gate(SENDER, replay_url=url)(order(SENDER)).outcome == "unavailable"


def test_an_eviction_policy_gets_a_warning(gate, redis_server, caplog):
    gate(SENDER, replay_url=redis_server.url)
    assert not caplog.messages
    redis_server.client.config_set("maxmemory-policy", "volatile-lru")
    gate(SENDER, replay_url=redis_server.url)
    assert "volatile-lru" in caplog.text


@pytest.mark.parametrize(("dropped", "first"), [(1, "accept"), (2, "unavailable")])
def test_a_reply_lost_after_the_write_neither_repeats_nor_loses_the_request(
    gate, redis_server, dropped, first
):
    with Relay(redis_server.port) as relay:
        guarded, request = gate(SENDER, replay_url=f"redis://127.0.0.1:{relay.port}"), order(SENDER)
        relay.replies_to_drop = dropped
        assert (guarded(request).outcome, relay.replies_to_drop) == (first, 0)
        if first == "unavailable":
            wait_until(lambda: guarded(request).outcome == "accept", 5)
        assert guarded(request).outcome == "replayed"


def test_after_a_flush_only_newly_signed_and_deliverable_requests_pass(gate, redis_server):
    notifier = partner("xpay", on_repeat="deliver")
    served, idle = (gate(SENDER, notifier, replay_url=redis_server.url) for _ in range(2))
    old, early, notice = order(SENDER), order(partner("yo", at=NOW + 50)), order(notifier)
    assert served.outcomes(old, early, notice) == ["accept"] * 3
    served.now = idle.now = NOW + 2
    redis_server.client.flushall()

    assert b"lost its records" in idle(old).body
    newcomer = gate(SENDER, replay_url=redis_server.url)
    assert [each(old).outcome for each in (served, newcomer)] == ["stale_timestamp"] * 2
    assert [each(early).outcome for each in (served, newcomer)] == ["replayed"] * 2
    assert served(notice).caller.repeated
    assert served(order(partner("yo", at=NOW + 3))).outcome == "accept"


def test_an_idle_worker_tells_one_that_started_after_the_flush(gate, redis_server):
    running, request = gate(SENDER, replay_url=redis_server.url), order(SENDER)
    assert running(request).outcome == "accept"
    redis_server.client.flushall()
    newcomer = gate(SENDER, replay_url=redis_server.url)
    wait_until(lambda: redis_server.client.hget("sigguard:1:marker", "lost") == b"1", 3)
    assert newcomer(request).outcome == "stale_timestamp"


@pytest.mark.parametrize(
    ("snapshot", "outcome"), [("before", "stale_timestamp"), ("after", "replayed")]
)
def test_a_restart_is_a_loss_only_if_writes_are_missing(gate, redis_server, snapshot, outcome):
    guarded, request = gate(SENDER, replay_url=redis_server.url), order(SENDER)
    redis_server.client.save()
    assert guarded(request).outcome == "accept"
    if snapshot == "after":
        redis_server.client.save()
    redis_server.kill()
    redis_server.start()
    assert guarded(request).outcome == outcome


def restart(server):
    server.kill()
    server.start()


def test_a_second_restart_from_one_snapshot_is_a_second_loss(gate, redis_server):
    guarded = gate(SENDER, replay_url=redis_server.url)
    redis_server.client.save()
    served = []
    for _ in range(2):
        guarded.now += 2
        served.append(order(partner("yo", at=guarded.now)))
        assert guarded(served[-1]).outcome == "accept"
        restart(redis_server)
        assert set(guarded.outcomes(*served)) == {"stale_timestamp"}


def test_another_workers_writes_do_not_hide_a_loss(gate, redis_server, monkeypatch):
    monkeypatch.setattr("sigguard.replay.patrol.PATROL_SECONDS", 60)
    guarded, request = gate(SENDER, replay_url=redis_server.url), order(SENDER)
    redis_server.client.save()
    assert guarded(request).outcome == "accept"
    restart(redis_server)
    redis_server.client.hincrby("sigguard:1:marker", "count", 5)
    assert guarded(request).outcome == "stale_timestamp"


def test_a_slow_clock_does_not_backdate_a_loss(gate, redis_server):
    guarded, slow = (gate(SENDER, replay_url=redis_server.url) for _ in range(2))
    request, slow.now = order(SENDER), NOW - 5
    assert guarded(request).outcome == "accept"
    redis_server.client.flushall()
    slow(order(SENDER))
    assert guarded(request).outcome == "stale_timestamp"


def test_waiting_for_a_replica(gate, redis_server):
    guarded = gate(SENDER, replay_url=redis_server.url, replay_replicas=1)
    assert guarded(order(SENDER)).outcome == "unavailable"
    with RedisServer("--replicaof", "127.0.0.1", redis_server.port) as replica:
        wait_until(lambda: guarded(order(SENDER)).outcome == "accept")
        assert replica.client.dbsize() >= 3


def test_connections_to_a_demoted_master_are_dropped(gate, redis_server):
    with (
        Relay(redis_server.port) as relay,
        RedisServer("--replicaof", "127.0.0.1", redis_server.port) as heir,
    ):
        guarded = gate(SENDER, replay_url=f"redis://127.0.0.1:{relay.port}")
        assert guarded(order(SENDER)).outcome == "accept"
        wait_until(lambda: heir.client.dbsize() == 3)
        heir.client.replicaof("NO", "ONE")
        relay._target = heir.port  # as a DNS name or a virtual address would move
        redis_server.client.replicaof("127.0.0.1", heir.port)
        assert guarded(order(SENDER)).outcome == "accept"


@pytest.fixture(scope="module")
def a_cluster():
    with cluster() as (url, nodes):
        yield url, nodes


def test_one_partners_claims_spread_over_a_cluster(gate, interface, a_cluster):
    url, nodes = a_cluster
    guarded = gate(SENDER, replay_url=url, replay_prefix=interface)
    requests = [order(SENDER) for _ in range(150)]
    assert guarded.outcomes(*requests, *requests) == ["accept"] * 150 + ["replayed"] * 150
    held = [[k for k in node.client.keys(f"{interface}:*") if b"marker" not in k] for node in nodes]
    assert min(map(len, held)) > 50
    assert len({name.partition(b"}")[0] for names in held for name in names}) > 100

    guarded.now += 1
    nodes[1].client.flushall()
    assert set(guarded.outcomes(*requests)) == {"replayed", "stale_timestamp"}
    assert guarded(order(partner("yo", at=NOW + 2))).outcome == "accept"


def test_in_a_cluster_a_reused_nonce_leaves_nothing_behind(gate, interface, a_cluster):
    url, nodes = a_cluster
    guarded = gate(by_hand.key("yo"), replay_url=url, replay_prefix=f"nonce-{interface}")
    assert guarded.outcomes(by_hand.yo(""), by_hand.yo("a=1", '{"a":1}')) == ["accept", "replayed"]
    assert sum(len(node.client.keys(f"nonce-{interface}:*")) for node in nodes) == 256 + 2


@pytest.mark.slow
def test_logins_for_sentinel_and_cluster(gate):
    def require_login(servers, user):
        for server in servers:
            server.client.execute_command(
                "ACL", "SETUSER", user, "on", f">{PASSWORD}", "~*", "+@all"
            )
            server.client.execute_command("ACL", "SETUSER", "default", "off")

    password = quote(PASSWORD, safe="")
    with cluster() as (url, nodes):
        require_login(nodes, "shop")
        assert once_then_replayed(gate, url.replace("//", f"//shop:{password}@"))
        assert gate(SENDER, replay_url=url)(order(SENDER)).outcome == "unavailable"
    with sentinel_group(replicas=1) as (url, servers, sentinels):
        require_login(servers, "shop")
        require_login(sentinels, "watch")
        url = url.replace("//", f"//shop:{password}@")
        assert once_then_replayed(
            gate, f"{url}?sentinel_username=watch&sentinel_password={password}"
        )
        assert gate(SENDER, replay_url=url)(order(SENDER)).outcome == "unavailable"


@pytest.mark.slow
def test_a_worker_follows_a_planned_failover_before_the_old_master_knows(gate, caplog):
    with sentinel_group(replicas=1) as (url, (old, new), sentinels):
        guarded = gate(SENDER, replay_url=url)
        assert "SIGGUARD_REPLAY_REPLICAS" in caplog.text
        assert guarded(order(SENDER)).outcome == "accept"
        wait_until(
            lambda: succeeds(
                lambda: sentinels[0].client.execute_command("SENTINEL FAILOVER", "claims")
            )
        )
        wait_until(
            lambda: all(s.client.sentinel_master("claims")["port"] == new.port for s in sentinels)
        )
        time.sleep(1.5)
        before = new.client.dbsize()
        assert guarded(order(SENDER)).outcome == "accept"
        assert (new.client.dbsize(), old.client.info()["role"]) == (before + 2, "master")


@pytest.mark.slow
def test_sentinel_gets_past_a_frozen_first_sentinel(gate):
    with sentinel_group(replicas=1) as (url, _, sentinels), sentinels[0].frozen():
        started = time.monotonic()
        assert once_then_replayed(gate, url)
        assert time.monotonic() - started < 5
