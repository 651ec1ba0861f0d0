"""L, G, training graphs and lattices as `k2.Fsa`s, judged by k2's own algorithms."""

import math
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from asrkit import AsrkitError, Recognizer
from asrkit.lm.lookup import end_score, step
from tests.recipes.harness import audio_of, said


@pytest.fixture(scope="module")
def recognizer(k2):
    return Recognizer.load(Path(__file__).parents[1] / "recognizer/stored/v2")


@pytest.fixture(scope="module")
def spoken(recognizer, tiny_corpus):
    """The scores of two utterances, their frames and their texts."""
    texts = dict(list(said(tiny_corpus, "test").items())[:2])
    audio = [soundfile.read(audio_of(tiny_corpus, name), dtype="float32")[0] for name in texts]
    padded = torch.nn.utils.rnn.pad_sequence(list(map(torch.from_numpy, audio)), batch_first=True)
    scores, frames = recognizer.acoustic_model(padded, list(map(len, audio)))
    return scores, frames, list(texts.values())


def best_of(k2, fsa, labels):
    """The best path of `fsa` that has these labels."""
    both = k2.intersect(k2.arc_sort(fsa), k2.linear_fsa(labels), treat_epsilons_specially=True)
    both = k2.top_sort(k2.connect(both))
    return k2.shortest_path(k2.create_fsa_vec([both]), True)[0] if both.num_arcs else None


def test_l_spells_words(k2, recognizer):
    phones, words = recognizer.phone_ids(), recognizer.word_ids()
    entry = next(x for x in recognizer._language.lexicon.pronunciations if len(x.phones) == 3)
    spelt = [phones[f"{phone}_{place}"] for phone, place in zip(entry.phones, "BIE", strict=True)]
    path = best_of(k2, recognizer.k2_lexicon(), [*spelt, phones["SIL"], *spelt])
    assert [each for each in path.aux_labels.tolist() if each > 0] == [words[entry.word]] * 2
    assert best_of(k2, recognizer.k2_lexicon(), spelt[:2]) is None


def test_g_scores_sentences_as_the_ngram_model_does(k2, recognizer, spoken):
    trigrams = recognizer.with_text(spoken[2])
    table, ids = trigrams._space.lm, trigrams.word_ids()
    words = spoken[2][0].split()
    for sentence in words, words[::-1]:
        state, expected = table.start, 0.0
        for word in sentence:
            score, state = step(table, state, ids[word])
            expected += score
        path = best_of(k2, trigrams.k2_grammar(), [ids[word] for word in sentence])
        assert float(path.scores.sum()) == pytest.approx(
            expected + end_score(table, state), abs=1e-3
        )


def test_g_comes_back_as_a_grammar(recognizer, spoken):
    scores, frames, _ = spoken
    expected = [each.text for each in recognizer.decode(scores, frames)]
    again = recognizer.with_k2_grammar(recognizer.k2_grammar())
    assert [each.text for each in again.decode(scores, frames)] == expected


def test_g_of_a_grammar(k2, recognizer):
    ids, grammar = recognizer.word_ids(), recognizer.k2_grammar("public <s> = YES | STOP [YES];")
    assert float(best_of(k2, grammar, [ids["YES"]]).scores.sum()) == pytest.approx(-math.log(2))
    assert best_of(k2, grammar, [ids["STOP"], ids["YES"]]) is not None
    assert best_of(k2, grammar, [ids["YES"], ids["STOP"]]) is None
    with pytest.raises(AsrkitError, match="no word ids"):
        recognizer.k2_grammar("public <s> = YES $NAME;")


def test_k2_aligns_through_the_training_graphs(k2, recognizer, spoken):
    (scores, frames, texts), ids = spoken, recognizer.word_ids()
    graphs, expected = recognizer.k2_training_graphs(texts), recognizer.align_pdfs(*spoken)
    for row, text in enumerate(texts):
        padded = torch.nn.functional.pad(0.1 * scores[row : row + 1], (1, 0), value=-math.inf)
        dense = k2.DenseFsaVec(padded, torch.tensor([[0, 0, frames[row]]], dtype=torch.int32))
        lattice = k2.intersect_dense(k2.create_fsa_vec([graphs[row]]), dense, output_beam=10)
        path = k2.shortest_path(lattice, True)[0]
        assert (path.labels[:-1] - 1).tolist() == expected[row, : frames[row]].tolist()
        assert [x for x in path.aux_labels.tolist() if x > 0] == [ids[w] for w in text.split()]


def test_the_lattices_best_paths_are_the_transcripts(k2, recognizer, spoken):
    (scores, frames, _), tuned = spoken, recognizer.with_search(lm_weight=9.0, word_penalty=0.5)
    lattices, ids = tuned.k2_lattices(scores, frames), tuned.word_ids()
    parts = lattices.lm_scores + lattices.am_scores / 9 - 0.5 * (lattices.labels > 0)
    np.testing.assert_allclose(lattices.scores, parts, atol=1e-3)
    best = k2.shortest_path(lattices, True)
    for row, transcript in enumerate(tuned.decode(scores, frames)):
        labels = [each for each in best[row].labels.tolist() if each > 0]
        assert labels == [ids[word.text] for word in transcript.words] != []
        assert best[row].end_frames.max() == frames[row]


def test_a_users_own_graph_is_saved_as_such(recognizer, spoken, tmp_path):
    (scores, frames, _), with_slot = spoken, recognizer.with_grammar("public <s> = YES $NAME;")
    bare = recognizer.k2_graph()
    del bare.transition_ids
    grammar = recognizer.k2_grammar()
    for name, own in (
        ("g", with_slot.with_k2_grammar(grammar)),
        ("h", recognizer.with_k2_graph(bare)),
    ):
        own.save(tmp_path / name)
        loaded = Recognizer.load(tmp_path / name)
        assert loaded._decoder.takes_whole_recordings
        assert loaded.decode(scores, frames) == own.decode(scores, frames)
