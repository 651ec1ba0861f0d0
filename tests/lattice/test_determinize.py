from dataclasses import replace

import numpy as np
import pytest

from asrkit.errors import AsrkitError
from asrkit.lattice.words import determinize as module
from tests.lattice.samples import sample_lattice
from tests.oracles.word_lattices import (
    LM_WEIGHT,
    assert_is_determinized,
    assert_well_formed,
    determinize,
    readings,
)


@pytest.mark.parametrize("beam", [0.0, 8.0, np.inf])
@pytest.mark.parametrize("seed", range(12))
def test_each_sequence_within_the_beam_has_its_best_path_only(seed, beam):
    lattice = sample_lattice(seed)
    words = lattice.words % (2 + seed % 4)  # few words make for many paths of each sequence
    lattice = replace(lattice, words=words)
    if seed % 3 == 0:
        lattice = replace(lattice, alignment=lattice.alignment[:0])
    assert_is_determinized(determinize(lattice, LM_WEIGHT, beam), lattice, beam)


@pytest.mark.parametrize("states", [1, 2, 6])
def test_a_lattice_without_words_keeps_one_path(states):
    lattice = sample_lattice(0, states)
    result = determinize(replace(lattice, words=0 * lattice.words), LM_WEIGHT, 100.0)
    assert [words for words, _ in readings(result)] == [()]


@pytest.mark.parametrize("spread", [0.0, 0.05])
def test_a_lattice_that_would_explode_gets_a_narrower_beam(monkeypatch, spread):
    monkeypatch.setattr(module, "MAX_LINKS", 2000)
    lattice = sample_lattice(1, states=150)
    nothing = 0 * lattice.lm_scores
    scores = spread * lattice.lm_scores
    lattice = replace(lattice, lm_scores=scores, lexical_scores=nothing, acoustic_scores=nothing)
    result = determinize(lattice, LM_WEIGHT, np.inf)
    assert_well_formed(result)
    assert result.num_arcs <= 2000
    best = (determinize(each, LM_WEIGHT, 0.0).lm_scores.sum() for each in (lattice, result))
    assert next(best) == pytest.approx(next(best))


def test_impossible_arcs_are_dropped_and_impossible_requests_refused():
    lattice = sample_lattice(2)
    lattice.lm_scores[0] = -np.inf
    assert np.isfinite(determinize(lattice, LM_WEIGHT, np.inf).lm_scores).all()
    for lm_weight, beam, cause in (0.0, 1.0, "LM weight"), (1.0, -1.0, "beam"), (1, np.nan, "beam"):
        with pytest.raises(AsrkitError, match=cause):
            determinize(lattice, lm_weight, beam)
    lattice.lm_scores[:] = np.nan
    with pytest.raises(AsrkitError, match="no path"):
        determinize(lattice, LM_WEIGHT, 1.0)
