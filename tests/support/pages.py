"""Reading the code blocks of the README and the docs."""

import re

BLOCK = re.compile(r"(<!-- not run: [^\n]*? -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


def blocks(page, language):
    found = BLOCK.findall(page.read_text())
    return [text for skip, kind, text in found if kind == language and not skip]


def console_steps(session):
    """Yield each command of a console block, and the output that is shown for it."""
    for step in re.split(r"^\$ ", session, flags=re.MULTILINE)[1:]:
        command, output = re.fullmatch(r"((?:.*\\\n)*.*)\n((?s:.*))", step).groups()
        yield command, output.rstrip()
