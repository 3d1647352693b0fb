"""Coverage-guided fuzzing of the parsers, with Atheris: scripts/fuzz [SECONDS]

The first byte of an input picks the target. A find is saved as crash-* in the current folder.
"""

import logging
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["sigguard", "http_sf"]):
    from tests.fuzzing.targets import SEEDS, TARGETS


def run_one(data):
    if data:
        TARGETS[data[0] % len(TARGETS)](data[1:])


def main(seconds, *flags):
    logging.disable(logging.CRITICAL)
    corpus = tempfile.mkdtemp(prefix="sigguard-corpus-")
    for number, target in enumerate(TARGETS):
        for index, seed in enumerate(SEEDS[target]):
            Path(corpus, f"{target.__name__}-{index}").write_bytes(bytes([number]) + seed)
    limits = [
        f"-max_total_time={int(seconds)}",
        "-max_len=4096",
        "-timeout=10",
        "-print_final_stats=1",
    ]
    atheris.Setup([sys.argv[0], corpus, *limits, *flags], run_one)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
