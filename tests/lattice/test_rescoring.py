from dataclasses import replace

import numpy as np
import pytest

from asrkit.errors import AsrkitError
from asrkit.hmm.alignment import convert_alignment
from asrkit.lattice import expansion
from asrkit.lattice.best_path import Weighting
from asrkit.lattice.conversion import convert_lattice
from asrkit.lattice.expansion import Expansion
from asrkit.lattice.rescoring import rescore_acoustics, rescore_lm
from asrkit.lattice.word_paths import best_word_paths
from asrkit.lm.lookup import lm_table
from asrkit.search.native import NativeEngine
from tests.graph.test_decoding import WORDS, random_ngrams
from tests.lattice.samples import sample_lattice
from tests.lm.models import model_of
from tests.oracles.paths import batch_of, positive
from tests.oracles.systems import random_transitions
from tests.oracles.word_lattices import (
    LANGUAGE,
    LM_WEIGHT,
    LOOP_SCALE,
    alignment_of,
    assert_well_formed,
    system,
    word_paths,
)
from tests.recipes.harness import asrkit


def table_of(ngrams):
    return lm_table(model_of(ngrams), LANGUAGE.lexicon)


def backed_off(ngrams, ngram):
    if ngram in ngrams:
        return ngrams[ngram][0]
    return ngrams.get(ngram[:-1], (0, 0))[1] + backed_off(ngrams, ngram[1:])


def apart_from_lm(lattice):
    columns = lattice.words, lattice.word_frames, lattice.acoustic_scores, lattice.lexical_scores
    return sorted(
        ([column[arcs].tolist() for column in columns], alignment_of(lattice, arcs))
        for arcs in word_paths(lattice)
    )


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("seed", range(3))
def test_every_path_gets_its_sentences_probability(seed, order):
    ngrams = random_ngrams(np.random.default_rng(seed), order)
    lattice = replace(sample_lattice(seed), complete=seed > 0)
    result = rescore_lm(lattice, table_of(ngrams))
    assert_well_formed(result)
    assert apart_from_lm(result) == apart_from_lm(lattice)
    for arcs in word_paths(result):
        words = [WORDS[word - 1] for word in positive(result.words[arcs])]
        text = "<s>", *words, *["</s>"] * lattice.complete
        expected = sum(backed_off(ngrams, text[: end + 1]) for end in range(1, len(text)))
        assert result.lm_scores[arcs].sum() == pytest.approx(expected, abs=1e-4)


def test_rescoring_grows_up_to_a_limit_and_needs_the_same_lexicon(monkeypatch):
    table, lattice = table_of(random_ngrams(np.random.default_rng(0), 5)), sample_lattice(0, 100)
    assert_well_formed(rescore_lm(lattice, table))
    with pytest.raises(AsrkitError, match="lexicon lacks"):
        rescore_lm(replace(lattice, words=lattice.words + 50), table)
    monkeypatch.setattr(expansion, "MAX_LINKS", 100)
    with pytest.raises(AsrkitError, match="Prune it first"):
        rescore_lm(lattice, table)


def decoded(chosen):
    lattice, matrix = chosen.decode(NativeEngine(), 0, frames=12, lattice_beam=4.0)
    return chosen.aligner(lattice, LM_WEIGHT, 4.0), matrix


def test_acoustic_scores_are_summed_along_each_alignment():
    (lattice, matrix), pdfs = decoded(system()), system().transitions.pdfs
    scores = batch_of(np.zeros_like(matrix[:5]), 2 * matrix)
    result = rescore_acoustics(lattice, scores, 5, pdfs)
    np.testing.assert_allclose(result.acoustic_scores, 2 * lattice.acoustic_scores, rtol=1e-5)
    for cause, arguments in {
        "no alignment": (replace(lattice, alignment=lattice.alignment[:0]), scores, 5, pdfs),
        "another tree": (lattice, scores, 5, pdfs[:3]),
        "have fewer": (lattice, scores, 6, pdfs),
    }.items():
        with pytest.raises(AsrkitError, match=cause):
            rescore_acoustics(*arguments)


@pytest.mark.parametrize("context", [(1, 0), (2, 0), (3, 1), (3, 2), (5, 2)], ids=str)
@pytest.mark.parametrize(
    "settings", [(1, 0, (1, 1)), (3, 1, "irregular"), (3, 1, "branching")], ids=str
)
def test_conversion_to_another_tree_converts_every_path(settings, context):
    (lattice, _), old = decoded(system(*settings)), system(*settings).transitions
    new = random_transitions(np.random.default_rng(1), LANGUAGE.phones, *context, settings[2])
    result = convert_lattice(lattice, old, new, LOOP_SCALE)
    assert_well_formed(result)
    found = {positive(result.words[arcs]): arcs for arcs in word_paths(result)}
    assert len(word_paths(result)) == len(word_paths(lattice)) > 1
    for arcs in word_paths(lattice):
        before, twin = np.array(alignment_of(lattice, arcs)), found[positive(lattice.words[arcs])]
        after = convert_alignment(before, np.array([len(before)]), old, new)
        assert alignment_of(result, twin) == tuple(after)
        gain = new.scores(LOOP_SCALE)[after].sum() - old.scores(LOOP_SCALE)[before].sum()
        expected = lattice.lexical_scores[arcs].sum() + gain
        assert result.lexical_scores[twin].sum() == pytest.approx(expected, abs=1e-4)


def test_conversion_needs_the_same_topologies():
    other = system(3, 1, (2, 3)).transitions
    with pytest.raises(AsrkitError, match="topologies"):
        convert_lattice(decoded(system())[0], system().transitions, other, LOOP_SCALE)


def with_homophones(lattice, gain):
    """Each arc of word 1 gets a later twin of word 2, and other words become 3."""
    words = np.where(lattice.words > 1, 3, lattice.words).astype(np.int32)
    arcs = np.repeat(np.arange(lattice.num_arcs), 1 + (words == 1))
    ends = lattice.sources[arcs], lattice.destinations[arcs]
    result = Expansion(*ends, arcs, np.arange(lattice.num_states)).apply(lattice)
    is_twin = np.append(False, arcs[1:] == arcs[:-1])
    scores = result.lm_scores + np.float32(gain) * is_twin
    return replace(result, words=words[arcs] + is_twin, lm_scores=scores)


@pytest.mark.parametrize("gain", [-0.1, 0.0, 0.1])
def test_homophones_that_come_to_tie_keep_their_order(gain):
    lattice = sample_lattice(0)
    lattice = with_homophones(replace(lattice, words=lattice.words.clip(max=1)), gain)
    even = table_of({(word,): (-1.0, 0.0) for word in [*WORDS, "<s>", "</s>"]})
    result = rescore_lm(lattice, even)
    [path] = best_word_paths(result, [Weighting(LM_WEIGHT, 0.0)])
    assert set(positive(result.words[path])) == {2 if gain > 0 else 1}


def test_tied_homophones_survive_acoustic_rescoring(an4_run, tmp_path):
    source, cuts = an4_run / "tri3/decode/test", an4_run / "data/test.cuts.jsonl"
    flags = "--model", an4_run / "tri3/model", "--cuts", cuts, "--out", tmp_path / "out"
    asrkit("lattice", "rescore", source, *flags).succeeded()
    words = asrkit("lattice", "best", tmp_path / "out").succeeded().output.split()
    assert "O" in words and "OH" not in words  # as in decoding
