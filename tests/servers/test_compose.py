"""docker-compose.yml, parsed by a Compose parser and then run as plain processes."""

import re
import shlex
import subprocess
import tomllib

import httpx
import pytest
import yaml
from compose_spec import PyCompose

from sigguard.client import SigGuardAuth, sign_request
from tests.support.gate import JSON
from tests.support.pages import BLOCK
from tests.support.processes import ROOT, Process, clean_environment, free_port
from tests.support.redis_servers import RedisServer

TEXT = (ROOT / "docker-compose.yml").read_text()
SERVICES = yaml.safe_load(TEXT)["services"]


def test_the_file_is_valid_and_locked_down():
    PyCompose.from_yaml(TEXT).validate()
    with pytest.raises(ValueError, match="replicsa"):
        PyCompose.from_yaml(TEXT.replace("replicas:", "replicsa:"))
    assert "ports" not in SERVICES["redis"]
    assert [service["user"] for service in SERVICES.values()] == ["redis", "10001", "10001"]


def test_the_image_installs_the_extra_for_metrics():
    [extra] = re.findall(r'pip install .*"\.\[(\w+)\]"', (ROOT / "Dockerfile").read_text())
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert any("prometheus-client" in each for each in project["optional-dependencies"][extra])


def documented_request():
    """Return the command that the docs run inside a replica."""
    page = (ROOT / "docs/operations.md").read_text()
    [script] = [text for _, _, text in BLOCK.findall(page) if "docker compose" in text]
    [command] = re.findall("docker compose exec app (.*)", script.replace("\\\n", ""))
    return shlex.split(command)


def run_inside(replica, keys, command):
    """Run a command as if in this replica's container, with its port and its volume."""
    words = [
        word.replace(":8000", f":{replica.port}").replace("/keys/", f"{keys}/") for word in command
    ]
    return subprocess.run(words, env=clean_environment(), capture_output=True, text=True)


def test_its_commands_and_variables_work_as_plain_processes(tmp_path):
    keys, app = tmp_path / "keys", SERVICES["app"]
    keys.mkdir()
    contents = []
    for _ in range(2):
        subprocess.run(SERVICES["keys"]["command"], cwd=keys, env=clean_environment(), check=True)
        contents.append({path.name: path.read_bytes() for path in keys.iterdir()})
    assert contents[0] == contents[1]

    def replica(redis):
        port = free_port()
        command = [
            {"0.0.0.0": "127.0.0.1", "8000": port}.get(word, word) for word in app["command"]
        ]
        variables = {
            name: value.replace("/keys/", f"{keys}/").replace("redis://redis:6379", redis.url)
            for name, value in app["environment"].items()
        }
        return Process(command, port=port, SIGGUARD_EXEMPT="GET /redoc", **variables)

    with (
        RedisServer(*SERVICES["redis"]["command"][1:]) as redis,
        replica(redis) as first,
        replica(redis) as second,
    ):
        config = redis.client.config_get("*")
        assert (config["appendonly"], config["maxmemory-policy"]) == ("yes", "noeviction")
        auth = SigGuardAuth(
            "xpay",
            "demo",
            private_key=keys / "demo.private.pem",
            server_public_key=keys / "server.public.pem",
        )
        assert httpx.post(f"{second.url}/orders", json={}, auth=auth).status_code == 200
        signed = sign_request(auth, "POST", "/orders", JSON, b"{}")
        replies = [
            httpx.post(f"{each.url}/orders", headers=signed.headers, content=signed.body)
            for each in (first, second)
        ]

        request = run_inside(first, keys, documented_request())
        assert '"partner":"demo"' in request.stdout, request.stderr
        for path in ("/health", "/docs", "/redoc"):
            assert httpx.get(second.url + path).status_code == 200
        metrics = httpx.get(f"{second.url}/metrics", follow_redirects=True).text
        assert 'sigguard_requests_total{outcome="replayed",scheme="xpay"} 1.0' in metrics
        assert 'sigguard_key_expiry_seconds{key_id="demo",scheme="xpay"}' in metrics
        assert re.search(r"\d\d:\d\d:\d\d,\d+ WARNING sigguard: Refused POST", second.output)

        kind, *health_check = app["healthcheck"]["test"]
        assert kind == "CMD"
        assert run_inside(first, keys, health_check).returncode == 0
        with redis.frozen():
            failed = run_inside(second, keys, health_check)
        assert failed.returncode == 1
        assert "503" in failed.stderr
    assert [reply.headers.get("sigguard-reason") for reply in replies] == [None, "replayed"]
    assert app["deploy"]["replicas"] == len(replies)
