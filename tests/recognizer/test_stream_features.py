import numpy as np
import pytest
import soxr
import torch

from asrkit.acoustic.streaming import RunningMean
from asrkit.features.config import FeatureConfig
from asrkit.features.extractor import FeatureExtractor
from asrkit.lattice.header import Utterance
from asrkit.lattice.times import to_seconds
from asrkit.recognizer.streaming.chunks import Blocks
from asrkit.recognizer.streaming.endpoints import Progress, is_over
from asrkit.recognizer.streaming.frames import Framer
from asrkit.speech.digital_silence import cut_digital_silence

RATE = 16000


@pytest.mark.parametrize("rate", [8000, 11025, 44100])
def test_blocks_are_the_audio_resampled_at_once(rate):
    samples = np.random.default_rng(0).uniform(-0.3, 0.3, rate + 17).astype(np.float32)
    blocks = Blocks(rate, RATE)
    found = [block for chunk in np.array_split(samples, 23) for block in blocks.completed_by(chunk)]
    expected = soxr.resample(samples, rate, RATE)
    np.testing.assert_allclose(np.concatenate([*found, blocks.rest()]), expected, atol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_frames_and_their_times_are_those_of_a_file(seed):
    random = np.random.default_rng(seed)
    lengths = random.choice([1, 170, 1600, 3999, 4000, 9001], 12)
    samples = random.uniform(0.01, 0.3, lengths.sum()).astype(np.float32)
    samples *= np.repeat(np.arange(12) % 2 == seed % 2, lengths)
    extractor = FeatureExtractor(FeatureConfig(dither=0.0))
    framer, (*blocks, last) = Framer(extractor), np.split(samples, range(1600, len(samples), 1600))
    found = np.concatenate([*map(framer.take, blocks), framer.take(last, last=True)])
    audible = cut_digital_silence(samples, RATE)
    np.testing.assert_allclose(found, extractor([torch.from_numpy(audible.samples)])[0], atol=1e-2)

    first, frames = len(found) // 3, np.arange(len(found) // 3, len(found))
    framer.forget_before(first)
    np.testing.assert_allclose(
        to_seconds(0.01, framer.utterance_from(first), frames - first, frames - first + 1),
        to_seconds(0.01, Utterance("", "", audible.gaps(RATE, 0.01)), frames, frames + 1),
    )


@pytest.mark.parametrize("settings", [{}, {"kind": "fbank"}, {"use_energy": True}])
@pytest.mark.parametrize("variance", [False, True])
def test_the_running_mean_is_the_plain_one_until_silence_prevails(settings, variance):
    config = FeatureConfig(normalize_variance=variance, **settings)
    random, silence = np.random.default_rng(0), np.full(config.dimension, -2.0)
    quiet = random.normal(5, 0.1, (2100, config.dimension))
    speech = random.normal(40, 3, (300, config.dimension))
    running = RunningMean(config, silence)
    running.add(quiet[:100])
    np.testing.assert_allclose(running.normalized(quiet[:100]).mean(0), silence, atol=1e-3)
    running.add(speech)
    normalized = running.normalized(np.concatenate([quiet[:100], speech]))
    np.testing.assert_allclose(normalized.mean(0), 0, atol=1e-3)
    assert np.allclose(normalized.std(0), 1, atol=1e-3) == variance
    running.add(quiet[100:])
    assert running.moments.mean.min() > (40 + 5) / 2


@pytest.mark.parametrize(
    ("seconds", "has_speech", "cost", "needed"),
    [
        (3, True, 0, 0.5),
        (3, True, 5, 1),
        (3, True, np.inf, 2),
        (20, True, 0, 0.2),
        (3, False, 0, 3),
    ],
)
def test_the_pause_that_ends_an_utterance(seconds, has_speech, cost, needed):
    assert not is_over(Progress(seconds, has_speech, needed - 0.01, cost), 0.5)
    assert is_over(Progress(seconds, has_speech, needed + 0.01, cost), 0.5)


def test_a_finished_sentence_ends_at_a_pause_that_the_search_does_not_hear():
    progress = Progress(1, True, 0.4, 5, is_finished=True)
    assert not is_over(progress, 0.5) and is_over(progress._replace(is_unheard=True), 0.5)
    assert not is_over(progress._replace(is_unheard=True, ending_cost=20), 0.5)
