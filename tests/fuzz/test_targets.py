"""The fuzzer's checks, on its seeds and on small edits of them. This needs no atheris."""

import random

import pytest

from tests.fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_a_parser_withstands_edits_of_its_seeds(name):
    check, seeds, words = TARGETS[name]
    rng = random.Random(0)
    for seed in seeds:
        check(seed)
        for _ in range(100):
            at = rng.randrange(len(seed))
            piece = rng.choice([rng.randbytes(1), rng.choice(words.split(" ")).encode()])
            check(seed[:at] + piece + seed[at + rng.randrange(3) :])
