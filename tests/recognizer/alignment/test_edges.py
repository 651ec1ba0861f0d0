"""Where edges fall: at the centres of frames, at changes of the spectrum, and in repeated text."""

import numpy as np
import pytest
import torch

from asrkit import Recognizer
from asrkit.features.config import FeatureConfig
from asrkit.features.extractor import FeatureExtractor
from asrkit.io.audio import read_audio
from asrkit.lattice.header import Utterance
from asrkit.lattice.times import to_seconds
from asrkit.recognizer.alignment.refinement import Spectra, at_cuts, refined, trimmed
from asrkit.recognizer.alignment.repeats import best_places
from asrkit.recognizer.alignment.tokens import Variant, WrittenToken
from benchmarks.comparing import DIGITS
from benchmarks.repeats import errors

RATE = 16000


@pytest.mark.parametrize("snips", [True, False])
def test_a_click_is_in_the_middle_of_its_frames_time(snips):
    config = FeatureConfig("fbank", snip_edges=snips, dither=0.0, preemphasis=0.0)
    found = []
    for sample in range(4000, 4160, 8):
        waveform = torch.zeros(RATE).index_fill_(0, torch.tensor([sample]), 0.5)
        frame = np.array([int(FeatureExtractor(config)([waveform])[0].sum(1).argmax())])
        times = to_seconds(0.01, Utterance("", ""), frame, frame + 1, config.lead_seconds)
        found.append(np.mean(times) - sample / RATE)
    assert abs(np.mean(found)) < 0.001


def test_a_word_that_barely_crosses_a_cut_stops_at_it():
    utterance, edges = Utterance("", "", ((20.3, 5.0),)), np.array([10, 20, 30])
    starts, ends = to_seconds(0.01, utterance, edges[:-1], edges[1:], 0.0075)
    np.testing.assert_allclose([*starts, *ends], [0.1075, 5.2075, 0.203, 5.3075])
    moved = at_cuts(np.array([[0.1, 0.2], [0.2, 0.3]]), np.array([0.19, 0.25]))
    assert moved.tolist() == [[0.1, 0.19], [0.19, 0.3]]


@pytest.mark.parametrize("seed", range(5))
def test_edges_move_to_where_the_sound_changes(seed):
    random = np.random.default_rng(seed)
    sizes = random.integers(1200, 2400, 12)
    pitches = np.repeat([300, 2500, 900, 5000] * 3, sizes)
    levels = np.repeat([0, *[0.3] * 10, 0], sizes)
    samples = levels * np.sin(2 * np.pi * np.cumsum(pitches) / RATE)
    samples += 1e-3 * random.standard_normal(len(samples))
    true = np.cumsum(sizes)[:-1] / RATE
    rough = true + random.uniform(0.01, 0.02, 11) * random.choice([-1, 1], 11)
    spectra = Spectra(FeatureExtractor(FeatureConfig()))
    own = spectra(torch.tensor(samples, dtype=torch.float32))
    found = refined(
        np.column_stack([rough[:-1], rough[1:]]), own, spectra.step, len(samples) / RATE
    )
    assert abs(found - np.column_stack([true[:-1], true[1:]])).mean() < 0.004


@pytest.mark.parametrize("seed", range(20))
def test_refined_phones_keep_their_order_and_some_length_in_any_sound(seed):
    random = np.random.default_rng(seed)
    edges = np.cumsum(random.choice([0.01, 0.03, 0.4], 30)) - 0.01
    phones = np.column_stack([edges[:-1], edges[1:]])[random.random(29) < 0.8]
    spectra = random.normal(10, 4, (round(edges[-1] / 0.005), 16)).astype(np.float16)
    found = refined(phones, spectra, 0.005, edges[-1])
    assert (np.diff([0, *found.ravel(), edges[-1]]) >= -1e-9).all() and (
        np.diff(found) > 0.007
    ).all()
    assert ((found[1:, 0] == found[:-1, 1]) == (phones[1:, 0] == phones[:-1, 1])).all()


@pytest.mark.parametrize("seed", range(20))
def test_each_run_gets_its_own_repetition(seed):
    random = np.random.default_rng(seed)
    tokens = [WrittenToken("", (Variant((str(n % 10),) * 4, 1, 0.5),)) for n in range(80)]
    heard = np.flatnonzero(random.random(80) < 0.85)
    runs = np.cumsum(np.diff(heard, prepend=-2) > 1) - 1
    firsts, lasts = (np.array([end(heard[runs == run]) for run in set(runs)]) for end in (min, max))
    shifts = 10 * random.integers(-(firsts // 10), (79 - lasts) // 10 + 1)
    words = np.column_stack([heard + shifts[runs], 80 * heard, 80 * heard + 36])
    assert (best_places(words, tokens, np.arange(6400) % 80 < 36) == heard).all()


def test_a_pause_is_taken_back_from_a_words_edge_and_a_closure_is_not():
    levels = np.full((400, 16), 5.0)  # steps of 5 ms
    levels[80:140] = levels[160:300] = 12.0
    phones = np.array([[0.0, 0.5], [0.5, 0.7], [0.7, 0.9], [0.9, 1.9]])
    found = trimmed(phones, np.array([[0.0, 0.7], [0.7, 1.9]]), levels, 0.005)
    np.testing.assert_allclose(found, [[0.4, 0.5], [0.5, 0.7], [0.7, 0.9], [0.9, 1.5]], atol=0.02)


def test_a_chain_model_follows_a_list_that_it_barely_understands(corpora):
    """Few of this speaker's digits become anchors, so the speech between them must be counted."""
    paths = (f"digits/nicolas/{n}_nicolas_{take}.flac" for take in range(8) for n in range(10))
    clips = [(read_audio(corpora / x, 16000), DIGITS[n % 10]) for n, x in enumerate(paths)]
    assert errors(Recognizer.load("en-us"), clips, 8000).max() < 1
