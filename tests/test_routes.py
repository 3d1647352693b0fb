import pytest

from sigguard import ConfigError
from sigguard.routes import Coverage, Routes
from tests.support.gate import partner, raw

AMBIGUOUS = ["", "pay", "/open/../pay", "/open/./x", "/open//x", "//open", "/open/.."]


@pytest.mark.parametrize(
    ("method", "path", "matches"),
    [
        ("GET", "/health", True),
        ("HEAD", "/health", False),
        ("get", "/health", False),
        ("GET", "/health/", False),
        ("PUT", "/open", True),
        ("PUT", "/open/", True),
        ("PUT", "/open/a/b", True),
        ("PUT", "/opened", False),
        *(("GET", path, False) for path in AMBIGUOUS),
    ],
)
def test_exempt_and_key_routes_match_exactly(method, path, matches):
    patterns = ["GET /health", "/open/*"]
    assert Routes(patterns).allow(method, path) == matches
    assert Coverage((), patterns, "").guards(method, path, "") != matches


@pytest.mark.parametrize(
    ("method", "path", "root", "guarded"),
    [
        ("get", "/pay", "", True),
        ("HEAD", "/pay/", "", True),
        ("GET", "/pay\n", "", True),
        ("POST", "/pay", "", False),
        ("GET", "/payment", "", False),
        ("PUT", "/refund", "/api", True),
        ("PUT", "/refund", "", False),
        ("GET", "/apipay", "/api", True),
        ("PUT", "/slash", "", True),
        *(("GET", path, "", True) for path in AMBIGUOUS),
    ],
)
def test_protect_matches_generously(method, path, root, guarded):
    assert Coverage(["GET /pay", "/api/*", "/slash/"], (), "").guards(method, path, root) == guarded


def test_the_root_patterns():
    assert Routes(["/*"]).allow("GET", "/")
    assert Routes(["OPTIONS /*"]).allow("OPTIONS", "/a/b")
    assert not Routes(["/"]).allow("GET", "/a")
    assert Coverage(["/"], (), "").guards("GET", "/", "")


@pytest.mark.parametrize("pattern", ["pay", "/pay*", "*", "GET", "/a?b", "/a/../b", "", "/a//*"])
def test_bad_patterns(pattern):
    with pytest.raises(ConfigError, match="not a route"):
        Routes([pattern])


def test_an_exempt_route_has_no_caller_and_is_matched_decoded(gate):
    guarded = gate(partner("xpay"), exempt=["/健康/*"])
    reply = guarded(raw("POST", "/%E5%81%A5%E5%BA%B7", body="{"))
    assert (reply.status, reply.caller, reply.seen.body) == (200, None, b"{")
    assert guarded(raw("GET", "/%E5%81%A5%E5%BA%B7/%2e%2e/pay")).outcome == "missing_signature"
