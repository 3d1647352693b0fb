"""The URLs that users of other Redis clients already have."""

import pytest

from sigguard import ConfigError
from sigguard.replay.locations import parse_location
from tests.support.stores import once_then_replayed


def address(url):
    return parse_location(url, "sigguard", 0).redis


@pytest.mark.parametrize(
    ("url", "kind", "nodes", "options"),
    [
        ("redis://", "single", "localhost:6379", {}),
        ("valkey://:pw@h/2", "single", "h:6379", {"password": "pw", "db": 2}),
        ("redis://h?db=3&password=a%26b", "single", "h:6379", {"password": "a&b", "db": 3}),
        ("redis://u:p@ss@[::1]:7000/", "single", "::1:7000", {"username": "u", "password": "p@ss"}),
        ("redis://master/1,redis://replica/1", "single", "master:6379", {"db": 1}),
        ("unix:///run/r.sock?db=4", "single", "/run/r.sock", {"db": 4}),
        ("redis+socket:///run/r.sock?virtual_host=5", "single", "/run/r.sock", {"db": 5}),
        ("valkey+cluster://a:1,b", "cluster", "a:1 b:6379", {}),
        ("redis+sentinel://a,b:2/main/6", "sentinel", "a:26379 b:2", {"db": 6}),
        (
            "sentinel://a/7;sentinel://b/7?master_name=main",
            "sentinel",
            "a:26379 b:26379",
            {"db": 7},
        ),
    ],
)
def test_forms(url, kind, nodes, options):
    found = address(url)
    assert (found.kind, " ".join(map(str, found.nodes))) == (kind, nodes)
    assert dict(found.options) == {"db": 0} | options
    assert found.service == ("main" if kind == "sentinel" else "")


@pytest.mark.parametrize(
    ("url", "checks_certificate", "checks_name"),
    [
        ("rediss://h", True, True),
        ("valkeys://h?ssl_cert_reqs=CERT_REQUIRED", True, True),
        ("redis://h?ssl=true", True, True),
        ("rediss://h?ssl=false", True, True),
        ("rediss://h?ssl_cert_reqs=optional&ssl_check_hostname=False", True, False),
        ("rediss://h?ssl_cert_reqs=None", False, False),
        ("rediss://h?ssl_cert_reqs=ssl.CERT_NONE", False, False),
    ],
)
def test_tls_is_as_strict_as_was_asked(url, checks_certificate, checks_name):
    options = dict(address(url).options)
    assert (options["ssl"], options["ssl_check_hostname"]) == (True, checks_name)
    assert options["ssl_cert_reqs"] == ("required" if checks_certificate else "none")


@pytest.mark.parametrize(
    "url",
    [
        "rediss://h?ssl_validate_ocsp=true",
        "rediss://h?ssl_cert_reqs=maybe",
        "rediss://h?ssl_ca_certs=missing.pem",
        "redis://h?ssl_cert_reqs=required",
        "redis://h?tls=true",
        "redis://h?credential_provider=hunter2",
        "redis://:1?hunter2=x@h",
        "rediss://h;redis://:hunter2#@h",
    ],
)
def test_an_option_that_guards_the_connection_is_never_ignored(url):
    with pytest.raises(ConfigError) as caught:
        address(url)
    assert "hunter2" not in str(caught.value)


def test_other_options_are_named_in_a_warning(gate, redis_server, caplog):
    query = "socket_timeout=5&decode_responses=True&protocol=3&client_name=shop"
    assert once_then_replayed(gate, f"{redis_server.url}/0?{query}")
    assert "ignoring socket_timeout, decode_responses, protocol." in caplog.text
