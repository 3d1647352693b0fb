import gc
import os
import threading
from functools import partial

import pytest
from hypothesis import HealthCheck, settings

from tests.support.gate import Gate
from tests.support.redis_servers import RedisServer

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("TEST_EXAMPLES", "150")),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def isolated(monkeypatch, tmp_path):
    """No test sees the developer's settings or proxy, or leaves files in the checkout."""
    for name in list(os.environ):
        if name.startswith("SIGGUARD_") or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def own_log(caplog):
    """An earlier test's store runs until it is collected, and may report that test's faults."""
    earlier = {thread for thread in threading.enumerate() if thread.name == "sigguard-maintenance"}
    with caplog.filtering(lambda record: threading.current_thread() not in earlier):
        yield


@pytest.fixture(params=["asgi", "wsgi"])
def interface(request):
    return request.param


@pytest.fixture
def gate(interface):
    """Makes a middleware of each interface in turn."""
    return partial(Gate, interface)


@pytest.fixture
def redis_server():
    with RedisServer() as server:
        yield server
    gc.collect()  # ends the threads of the stores that used it
