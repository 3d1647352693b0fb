"""Child processes on the loopback interface, each stopped by its own id."""

import itertools
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections import deque
from contextlib import contextmanager, suppress
from pathlib import Path

ROOT = Path(__file__).parents[2]

# Below the range that the kernel hands out, and apart for each test worker.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
_PORTS = itertools.cycle(range(12000 + _WORKER % 16 * 1200, 13200 + _WORKER % 16 * 1200))
_reservations = deque()
_MOST_RESERVED = 100


def free_port():
    """Return a TCP port that no other test run is given, though nothing listens on it yet.

    A server may take seconds to bind it, and a second run has the same range. So each run holds
    the UDP port of that number, which only one socket can.
    """
    if len(_reservations) >= _MOST_RESERVED:
        _reservations.popleft().close()
    for port in _PORTS:
        reservation = socket.socket(type=socket.SOCK_DGRAM)
        with socket.socket() as probe, suppress(OSError):
            reservation.bind(("127.0.0.1", port))
            probe.bind(("127.0.0.1", port))
            _reservations.append(reservation)
            return port
        reservation.close()


def wait_until(condition, seconds=30, what="the condition"):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        if result := condition():
            return result
        time.sleep(0.03)
    raise AssertionError(f"timed out waiting for {what}")


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def clean_environment(**variables):
    """This process's variables, less any that would configure sigguard or name a proxy."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("SIGGUARD_", "DJANGO_")) and not name.lower().endswith("_proxy")
    }
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return (
        kept | {"PATH": path, "PYTHONPATH": str(ROOT)} | {k: str(v) for k, v in variables.items()}
    )


class Process:
    """A command in a process group of its own, so that its workers end with it."""

    def __init__(self, command, *, port=None, cwd=ROOT, **variables):
        self.port, self.url = port, f"http://127.0.0.1:{port}"
        self._log = tempfile.TemporaryFile("a+b")  # noqa: SIM115
        self.popen = subprocess.Popen(
            [str(word) for word in command],
            cwd=cwd,
            env=clean_environment(**variables),
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )

    def __enter__(self):
        try:
            return self.ready()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_):
        self.kill()
        self._log.close()

    @property
    def output(self):
        return os.pread(self._log.fileno(), 10**8, 0).decode(errors="replace")

    def ready(self):
        if self.port:
            wait_until(lambda: is_listening(self.port) or self.popen.poll() is not None, 60)
            assert self.popen.poll() is None, self.output
        return self

    def signal(self, number):
        if self.popen.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self.popen.pid, number)

    @contextmanager
    def frozen(self):
        self.signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.signal(signal.SIGCONT)

    def kill(self):
        self.signal(signal.SIGKILL)
        self.popen.wait()
