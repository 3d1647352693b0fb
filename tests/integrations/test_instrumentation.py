"""OpenTelemetry, Sentry and Prometheus record the same with sigguard as without."""

import json
import subprocess
import sys

import pytest

from tests.support.processes import clean_environment

BEFORE, AFTER = "instrument guard", "guard instrument"
# The orders in which the plain middleware works too. Flask's instrumentation must be inside it.
PLAIN = {
    "fastapi": ["instrument plain", "plain instrument"],
    "flask": ["instrument plain"],
    "django": ["instrument plain"],
}


@pytest.mark.parametrize("framework", PLAIN)
def test_the_route_status_and_duration_are_recorded(framework):
    orders = [BEFORE, AFTER, *PLAIN[framework]]
    command = [sys.executable, "-m", "tests.support.instrumented", framework, "instrument", *orders]
    result = subprocess.run(command, env=clean_environment(), capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    found = json.loads(result.stdout)
    served, refused = found["instrument: 502"], found["instrument: 401"]
    for name in ("spans", "durations", "sentry"):
        assert "orders/" in served[name][0][0] and "7" not in served[name][0][0]
    assert bool(served["prometheus"]) == (framework != "django")
    assert {order: found[f"{order}: 502"] for order in orders} == dict.fromkeys(orders, served)
    if framework == "django":
        # Its instrumentation is a middleware, which must be above ours to see a refusal.
        assert [status for _, status in found[f"{AFTER}: 401"]["durations"]] == [401]
        assert found[f"{AFTER}: 401"]["sentry"] == refused["sentry"]
    else:
        assert [found[f"{order}: 401"] for order in (BEFORE, AFTER)] == [refused] * 2
