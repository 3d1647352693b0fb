import subprocess
import sys

from tests.support.processes import ROOT

TAKE_A_PORT = "from tests.support.processes import free_port; print(free_port()); input()"


def test_two_runs_get_different_ports_before_either_has_started_its_server():
    command, pipe = [sys.executable, "-uc", TAKE_A_PORT], subprocess.PIPE
    with subprocess.Popen(command, cwd=ROOT, stdin=pipe, stdout=pipe) as first:
        held = int(first.stdout.readline())
        other = int(subprocess.check_output(command, cwd=ROOT, input=b"\n"))
        first.communicate(b"\n")
    assert other != held
