"""The fuzzer's seeds, and every input that has made it stop."""

import pytest

from tests.fuzzing import targets

FINDS = [
    # In upper case, this method is beyond Latin-1.
    (
        targets.pipeline,
        b"\xff /\nx-pay-authorization: p1\nx-pay-timestamp: 1800000000000\nx-pay-sign: AA",
    ),
    # JSON under an unknown label that yop signs: the bytes are covered, so it is no misreading.
    (targets.content, b'son\n\n{"a":1} '),
]
SEEDS = [(target, seed) for target, seeds in targets.SEEDS.items() for seed in seeds]


@pytest.mark.parametrize(
    ("target", "data"), FINDS + SEEDS, ids=lambda value: getattr(value, "__name__", "")
)
def test_the_target_holds(target, data):
    target(data)  # each target makes its own assertions
