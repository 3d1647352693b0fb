"""Each README is followed from top to bottom, in an empty folder, as its reader would."""

import re
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support.pages import BLOCK, console_steps
from tests.support.processes import ROOT, Process, clean_environment, free_port, wait_until

READMES = [ROOT / "README.md", ROOT / "README.zh-CN.md"]


def steps(readme):
    """Yield each block that is run, after the last file name that the text has given."""
    text = readme.read_text()
    for block in BLOCK.finditer(text):
        if not block[1]:
            yield block[2], block[3], re.findall(r"`(\w+\.py)`", text[: block.start()])[-1]


def output_of(command):
    return subprocess.run(
        ["sh", "-c", command], env=clean_environment(), text=True,
        stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
    ).stdout.rstrip()  # fmt: skip


@pytest.mark.parametrize("readme", READMES, ids=lambda path: path.name)
def test_the_quick_starts_work_as_shown(readme):
    ports, kinds = {shown: free_port() for shown in ("8000", "8001")}, set()
    with ExitStack() as servers:
        for kind, shown, file in steps(readme):
            kinds.add(kind)
            text = re.sub(r"\b800[01]\b", lambda port: str(ports[port[0]]), shown)
            if kind == "python":
                Path(file).write_text(text)
            elif kind == "sh":
                port, logged = int(text.split()[-1]), f"exec >server.log 2>&1\n{text}"
                servers.enter_context(Process(["sh", "-ec", logged], port=port, cwd=Path.cwd()))
            elif kind == "console":
                for command, output in console_steps(text):
                    assert output_of(command) == output
            else:
                line = re.escape(text.strip()).replace("FILE", r"(\S+)")
                saved = Path(re.search(line, Path("server.log").read_text())[1])
                wait_until(saved.exists)
    assert kinds == {"python", "sh", "console", "text"}


def test_both_languages_show_the_same_steps():
    english, chinese = ([*steps(readme)] for readme in READMES)
    assert english == chinese
