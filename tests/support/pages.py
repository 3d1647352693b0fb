"""Reading the code blocks of the README and the docs, and running them as their reader would."""

import re
import subprocess
import sys
import tempfile
import zipfile
from functools import cache
from pathlib import Path

from tests.support.processes import ROOT, clean_environment

BLOCK = re.compile(r"(<!-- not run: [^\n]*? -->\n)?```(\w+)\n(.*?)```", re.DOTALL)

# An editable install puts a checkout on the path of every program in the virtualenv.
HIDE_CHECKOUTS = """
import os, sys
sys.path[:] = [each for each in sys.path if not os.path.isfile(f"{each}/examples/flask_app.py")]
"""


def blocks(page, language):
    found = BLOCK.findall(page.read_text())
    return [text for skip, kind, text in found if kind == language and not skip]


def steps(text):
    """Yield each block that is run: its language, its text, and the last file named before it."""
    for block in BLOCK.finditer(text):
        if not block[1]:
            prose = BLOCK.sub("", text[: block.start()])
            files = re.findall(r"`([\w/]+\.py)`", prose)
            yield block[2], block[3], files[-1] if files else None


def sections(page):
    """Return the text under each second-level heading. The text above the first is under ""."""
    opening, *parts = re.split(r"^## (.*)\n", page.read_text(), flags=re.MULTILINE)
    return {"": opening} | dict(zip(parts[::2], parts[1::2], strict=True))


def console_steps(session):
    """Yield each command of a console block, and the output that is shown for it."""
    for step in re.split(r"^\$ ", session, flags=re.MULTILINE)[1:]:
        command, output = re.fullmatch(r"((?:.*\\\n)*.*)\n((?s:.*))", step).groups()
        yield command, output.rstrip()


def from_the_wheel():
    """Return the variables under which a program imports the wheel, and nothing of a checkout."""
    return {"PYTHONPATH": _unpacked_wheel().name, "PYTHONDONTWRITEBYTECODE": ""}


@cache
def _unpacked_wheel():
    """Build the wheel once. The folder lasts as long as this process."""
    folder = tempfile.TemporaryDirectory(prefix="sigguard-wheel-")
    site = Path(folder.name)
    command = [sys.executable, "-m", "build", "--wheel", "--outdir", site, ROOT]
    result = subprocess.run(command, cwd=site, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    [wheel] = site.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    (site / "sitecustomize.py").write_text(HIDE_CHECKOUTS)
    return folder


def run_as_reader(*command, cwd=None, check=True, **variables):
    """Run a command against the wheel, and return all that it prints."""
    result = subprocess.run(
        command,
        cwd=cwd,
        env=clean_environment(**from_the_wheel(), **variables),
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    )
    assert result.returncode == 0 or not check, result.stdout
    return result.stdout
