import numpy as np
import pytest

from asrkit.lattice.archive import pack_lattice, unpack_lattice
from asrkit.lattice.word_paths import prune
from tests.lattice.samples import (
    HEADER,
    WEIGHTING,
    assert_same,
    every_path,
    path_score,
    sample_lattice,
)


@pytest.mark.parametrize("beam", [0, 1.5, 4, np.inf])
@pytest.mark.parametrize(("seed", "states"), [(0, 1), (1, 7), (2, 7), (3, 7)])
def test_the_arcs_of_paths_within_the_beam_remain(seed, states, beam):
    lattice = sample_lattice(seed, states)
    paths = every_path(lattice)
    scores = np.array([path_score(lattice, path) for path in paths])
    kept = sorted({arc for i in np.flatnonzero(scores >= scores.max() - beam) for arc in paths[i]})
    pruned = prune(lattice, WEIGHTING, beam)
    assert pruned.lm_scores.tolist() == lattice.lm_scores[kept].tolist()
    rows = np.split(lattice.alignment, lattice.alignment_offsets[1:])
    assert pruned.alignment.tolist() == [each for arc in kept for each in rows[arc]]
    assert_same(unpack_lattice(HEADER, pack_lattice(HEADER, pruned)), pruned)  # is well formed
