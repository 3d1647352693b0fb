"""Import time, in fresh interpreters."""

import compileall
import statistics
import subprocess
import sys

from benchmarks.timing import ROUNDS, show
from tests.support.processes import ROOT

BASELINE = (
    "cryptography.hazmat.primitives.asymmetric.rsa, "
    "cryptography.hazmat.primitives.serialization, starlette.requests"
)


def measure():
    compileall.compile_dir(ROOT / "sigguard", quiet=1)  # as an install does
    pairs = [(_seconds("sigguard.asgi"), _seconds(BASELINE)) for _ in range(ROUNDS)]
    ours, baseline = map(statistics.median, zip(*pairs, strict=True))
    what = "import sigguard.asgi / cryptography and Starlette"
    show(what, f"{ours * 1e3:.0f} ms", ours / baseline, at_most=1.5)


def _seconds(modules):
    code = f"import time; t = time.perf_counter(); import {modules}; print(time.perf_counter() - t)"
    return float(subprocess.check_output([sys.executable, "-c", code]))
