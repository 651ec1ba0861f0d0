"""Removing epsilons moves word labels, which must still find their words."""

import pytest

from asrkit.search.k2_engine import K2Engine
from asrkit.search.native import NativeEngine
from tests.oracles.word_lattices import LM_WEIGHT, assert_is_determinized, system


@pytest.mark.parametrize(
    "settings", [(1, 0, (1, 1)), (3, 0, (1, 1)), (3, 1, (1, 1)), (3, 1, (2, 3))], ids=str
)
def test_both_engines_give_the_same_words(k2, settings):
    chosen = system(*settings)
    for seed in range(3):
        lattice, _ = chosen.decode(K2Engine(memory_mb=100), seed, frames=9, lattice_beam=3.0)
        result = chosen.aligner(lattice, LM_WEIGHT, 2.5)
        chosen.assert_words_are_aligned(result, 2.5)
        assert_is_determinized(result, lattice, 2.5)
        native, _ = chosen.decode(NativeEngine(), seed, frames=9, lattice_beam=3.0)
        assert_is_determinized(result, native, 2.5)
