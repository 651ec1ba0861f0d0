from dataclasses import replace

import numpy as np
import pytest

from asrkit.errors import AsrkitError
from asrkit.lattice.confidence import (
    arc_posteriors,
    frame_posteriors,
    state_confidences,
    word_confidences,
)
from tests.lattice.samples import WEIGHTING, sample_lattice
from tests.oracles.word_lattices import alignment_of, path_posteriors

STATES = (np.arange(9) + 1) // 2


def by_frame(lattice, arcs):
    """[3, frames] of the word, the word with its pronunciation, and the state."""
    rows = np.zeros((3, lattice.frames[-1]), int)
    for arc in arcs:
        frames = lattice.frames[lattice.sources[arc]] + np.arange(lattice.word_frames[arc])
        rows[0, frames] = lattice.words[arc]
        rows[1, frames] = 10 * lattice.words[arc] + lattice.pronunciations[arc]
    rows[2] = STATES[list(alignment_of(lattice, arcs))]
    return rows


@pytest.mark.parametrize("seed", range(8))
def test_confidences_are_sums_over_the_paths_that_agree(seed):
    random, lattice = np.random.default_rng(seed), sample_lattice(seed, states=6)
    lattice.pronunciations[:] = random.integers(2, size=lattice.num_arcs)
    paths, weights = (
        path_posteriors(lattice, WEIGHTING, 0.7),
        arc_posteriors(lattice, WEIGHTING, 0.7),
    )
    expected = sum(p * np.bincount(arcs, minlength=lattice.num_arcs) for arcs, p in paths)
    np.testing.assert_allclose(weights, expected, atol=1e-6)

    path = paths[random.integers(len(paths))][0]
    sums = sum(p * (by_frame(lattice, arcs) == by_frame(lattice, path)) for arcs, p in paths)
    spoken = path[lattice.words[path] > 0]
    spans = list(
        zip(lattice.frames[lattice.sources[spoken]], lattice.word_frames[spoken], strict=True)
    )
    peaks = [[row[start : start + length].max() for start, length in spans] for row in sums[:2]]
    np.testing.assert_allclose(word_confidences(lattice, weights, path), peaks, atol=1e-6)
    np.testing.assert_allclose(
        state_confidences(lattice, weights, path, STATES), sums[2], atol=1e-6
    )

    found, dense = frame_posteriors(lattice, weights, STATES), np.zeros((lattice.frames[-1], 5))
    dense[found.frames, found.pdfs] = found.weights
    expected = sum(p * np.eye(5)[by_frame(lattice, arcs)[2]] for arcs, p in paths)
    np.testing.assert_allclose(dense, expected, atol=1.1e-3)


def test_without_times_or_alignment_a_word_has_its_arcs_posterior():
    lattice = sample_lattice(1)
    weights, path = arc_posteriors(lattice, WEIGHTING), path_posteriors(lattice, WEIGHTING)[0][0]
    lattice = replace(lattice, alignment=lattice.alignment[:0])
    with pytest.raises(AsrkitError, match="no alignment"):
        state_confidences(lattice, weights, path, STATES)
    lattice = replace(lattice, frames=0 * lattice.frames, word_frames=0 * lattice.word_frames)
    expected = weights[path[lattice.words[path] > 0]]
    np.testing.assert_allclose(word_confidences(lattice, weights, path).words, expected)
