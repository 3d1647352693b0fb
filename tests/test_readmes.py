"""Each README is followed from top to bottom, in an empty folder, as its reader would."""

import re
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support.pages import console_steps, from_the_wheel, run_as_reader, steps
from tests.support.processes import ROOT, Process, free_port, wait_until

READMES = [ROOT / "README.md", ROOT / "README.zh-CN.md"]


@pytest.mark.parametrize("readme", READMES, ids=lambda path: path.name)
def test_the_quick_starts_work_as_shown(readme):
    ports, kinds = {shown: free_port() for shown in ("8000", "8001")}, set()
    with ExitStack() as servers:
        for kind, shown, file in steps(readme.read_text()):
            kinds.add(kind)
            text = re.sub(r"\b800[01]\b", lambda port: str(ports[port[0]]), shown)
            if kind == "python":
                Path(file).write_text(text)
            elif kind == "sh":
                port, logged = int(text.split()[-1]), f"exec >server.log 2>&1\n{text}"
                server = Process(
                    ["sh", "-ec", logged], port=port, cwd=Path.cwd(), **from_the_wheel()
                )
                servers.enter_context(server)
            elif kind == "console":
                for command, output in console_steps(text):
                    assert run_as_reader("sh", "-c", command, check=False).rstrip() == output
            else:
                line = re.escape(text.strip()).replace("FILE", r"(\S+)")
                saved = Path(re.search(line, Path("server.log").read_text())[1])
                wait_until(saved.exists)
    assert kinds == {"python", "sh", "console", "text"}


def test_both_languages_show_the_same_steps():
    english, chinese = ([*steps(readme.read_text())] for readme in READMES)
    assert english == chinese
