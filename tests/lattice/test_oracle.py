import numpy as np
import pytest
from rapidfuzz.distance import Levenshtein

from asrkit.lattice.word_paths import Oracle
from tests.lattice.samples import HEADER, every_path, sample_lattice


@pytest.mark.parametrize("seed", range(24))
def test_no_path_has_fewer_errors(seed):
    lattice, random = sample_lattice(seed, 1 + seed % 7), np.random.default_rng(seed)
    reference = random.choice(["A", "b", "CITTÀ", "other", "<noise>"], random.integers(9)).tolist()
    spoken = [word.lower() for word in reference if word != "<noise>"]

    def errors(path):
        return Levenshtein.distance(spoken, HEADER.spell(lattice.words[path]))

    found, paths = Oracle(HEADER)(lattice, reference), every_path(lattice)
    assert found.arcs.tolist() in paths
    assert found.errors == errors(found.arcs) == min(map(errors, paths))
