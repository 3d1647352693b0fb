import subprocess
import sys
import zipfile

import pytest

from tests.support.processes import ROOT, clean_environment


def run(*command):
    result = subprocess.run(
        command, env=clean_environment(PYTHONPATH=""), capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_plain_install_runs_the_demo(tmp_path, source):
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
        [requirement] = tmp_path.glob("*.whl")
        assert "sigguard/py.typed" in zipfile.ZipFile(requirement).namelist()
    run(sys.executable, "-m", "venv", "venv")
    run("venv/bin/python", "-m", "pip", "install", "--quiet", requirement)
    assert "23 of 23" in run("venv/bin/sigguard", "demo")


def test_importing_the_middleware_loads_only_what_it_needs():
    loaded = run(sys.executable, "-c", "import sigguard.asgi, sys; print(*sys.modules)").split()
    heavy = {
        "redis",
        "httpx",
        "click",
        "werkzeug",
        "sqlite3",
        "http_sf",
        "sigguard.explain",
    }
    assert heavy.intersection(loaded) == set()


def test_only_an_integration_imports_its_framework():
    code = """
import importlib, pkgutil, sys
import sigguard
sys.modules.update(dict.fromkeys(["fastapi", "flask", "django", "rest_framework", "requests"]))
for module in pkgutil.walk_packages(sigguard.__path__, "sigguard.", onerror=lambda name: None):
    if not module.name.endswith("__main__"):
        try:
            importlib.import_module(module.name)
        except ImportError:
            print(module.name.removeprefix("sigguard.integrations."))
"""
    failed = run(sys.executable, "-c", code).split()
    assert failed == ["django", "fastapi", "flask", "rest_framework"]
