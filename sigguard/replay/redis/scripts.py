"""The scripts that run inside Redis, put together from the files in `lua/`."""

from hashlib import sha1
from importlib.resources import files


class Script:
    """Comments and indentation are left out, since the text may have to go with every call."""

    def __init__(self, *parts: str, lets_in: bool = False) -> None:
        folder = files("sigguard.replay.redis") / "lua"
        lines = [
            line.strip()
            for part in parts
            for line in (folder / f"{part}.lua").read_text("ascii").splitlines()
        ]
        self.text = "\n".join(line for line in lines if line and not line.startswith("--"))
        self.sha = sha1(self.text.encode(), usedforsecurity=False).hexdigest()
        self.lets_in = lets_in  # whether its answer can let a request reach the app


VISIT = Script("marker", "visit")
CLAIM = Script("marker", "index", "claim", lets_in=True)
RELEASE = Script("marker", "index", "release")
BEGIN = Script("marker", "index", "begin", lets_in=True)
FINISH = Script("marker", "index", "finish")

# A claim's answers. Any other, such as that for an evicted claim, refuses the request too.
NEW, REPLAY, BEFORE_LOSS = "n", "r", "l"
# Any script's answers when the marker has changed: to the first worker, and to the others.
LOSS_FOUND, LOSS_KNOWN = "!", "?"
