"""The added cost of a request, against that at an earlier commit. Both run in this process."""

import importlib
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from benchmarks.timing import BATCH, interleave, micro, show
from benchmarks.workload import INTERFACES, bare, clock, order, partner, through
from sigguard.testing import make_environ

ROOT = Path(__file__).parents[1]
LAST_RELEASE = "3961778"
ROUNDS = 90
# The most that each may cost under ASGI, against the last release.
TARGETS = {"xpay": 0.92, "yop": 0.95, "stripe": 0.95}


def measure(commit=LAST_RELEASE):
    contestants = {}
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "sigguard"])
        subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        for scheme in TARGETS:
            sender = partner(scheme)
            requests = [_signed(sender) for _ in range(BATCH * (ROUNDS + 1))]
            variables = make_environ(sender) | {"SIGGUARD_SIGN_RESPONSES": "off"}
            for interface in INTERFACES:
                apps = {"bare": bare(interface), "now": _guarded(interface, variables)}
                with _package_in(folder):
                    apps["then"] = _guarded(interface, variables)
                for name, app in apps.items():
                    send = through(interface, app, requests, rounds=ROUNDS)
                    contestants[interface, scheme, name] = send
        times = interleave(contestants, ROUNDS)

    for interface in INTERFACES:
        for scheme, target in TARGETS.items():
            now, then, alone = (times[interface, scheme, each] for each in ("now", "then", "bare"))
            show(
                f"{interface} {scheme}: added cost / {commit}'s {micro(then - alone)}",
                micro(now - alone),
                (now - alone) / (then - alone),
                at_most=target if commit == LAST_RELEASE else None,
            )


def _signed(sender):
    content = order()
    if sender.scheme.name == "stripe":
        content["id"] = content["order_no"]
    return sender.sign("POST", "https://api.example.test/pay", json=content)


def _guarded(interface, variables):
    """Build a middleware from whichever package `import sigguard` now finds."""
    settings = importlib.import_module("sigguard").Settings.from_env(variables)
    module = importlib.import_module(f"sigguard.{interface.lower()}")
    return module.SigGuardMiddleware(bare(interface), settings, clock=clock)


@contextmanager
def _package_in(folder):
    """Have `import sigguard` find the package in this folder, and afterwards ours again."""
    ours = _forget_package()
    sys.path.insert(0, folder)
    try:
        assert importlib.import_module("sigguard").__file__.startswith(folder)
        yield
    finally:
        sys.path.remove(folder)
        _forget_package()
        sys.modules.update(ours)


def _forget_package():
    names = [name for name in sys.modules if name.partition(".")[0] == "sigguard"]
    return {name: sys.modules.pop(name) for name in names}
