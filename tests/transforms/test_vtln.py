import numpy as np
import pytest
import torch

from asrkit.features.batch import Batch
from asrkit.features.config import FeatureConfig
from asrkit.features.context import Deltas
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.front_end import FrontEnd
from asrkit.gmm.config import UpdateOptions
from asrkit.gmm.model import expand
from asrkit.gmm.update import single_gaussians
from asrkit.transforms.vtln import build_classifier, classify_warps, search_warps
from tests.oracles.gaussians import Entries

WARPS = [round(warp, 2) for warp in np.arange(0.84, 1.17, 0.02) if round(warp, 2) != 1]
FRONT_END = FrontEnd(FeatureExtractor(FeatureConfig(), WARPS), Deltas(order=0))
# Formants in Hz. The last sound is a pause.
SOUNDS = [(300, 2300, 3000), (700, 1200, 2600), (450, 900, 2400), (550, 1800, 2700), ()]
PLANTED = np.array([0.88, 0.94, 1.0, 1.06, 1.12])


def whispered(random, warp):
    """An utterance for each sound, from a vocal tract `warp` times as long."""
    hertz = np.fft.rfftfreq(16000, 1 / 16000) * warp
    for formants in SOUNDS:
        envelope = 0.02 + sum(1 / (1 + ((hertz - each) / 120) ** 2) for each in formants)
        noise = np.fft.irfft(np.fft.rfft(random.normal(size=16000)) * envelope)
        yield torch.tensor(0.1 * noise, dtype=torch.float32)


def speech(warps, seed):
    random = np.random.default_rng(seed)
    base, lengths = FRONT_END.extractor([each for w in warps for each in whispered(random, w)])
    speakers, sounds = np.divmod(np.arange(len(lengths)), len(SOUNDS))
    pdfs = np.repeat(sounds, lengths)
    return Batch(base, lengths, speakers), Entries(np.arange(len(pdfs)), pdfs, pdfs < 4)


@pytest.fixture(scope="module")
def moments():
    batch, entries = speech([1.0] * 3, seed=0)
    values = expand(FRONT_END(batch).features).double()
    return torch.stack([values[entries.pdfs == pdf].sum(0) for pdf in range(len(SOUNDS))])


def found_by(method, moments, batch, entries, by="speaker", min_frames=50):
    if method == "classifier":
        classifier = build_classifier(moments, np.array([not formants for formants in SOUNDS]))
        return classify_warps(FRONT_END, batch, classifier, by, min_frames)
    model = single_gaussians(moments, UpdateOptions())
    return search_warps(FRONT_END, batch, model, entries.posteriors(len(SOUNDS)), by, min_frames)


@pytest.mark.parametrize("method", ["search", "classifier"])
def test_planted_warps_are_recovered(method, moments):
    found = found_by(method, moments, *speech(PLANTED, seed=1))
    np.testing.assert_allclose(found.warps, PLANTED.repeat(len(SOUNDS)), atol=0.021)
    assert found.is_warped.all() and found.gain > found.frames


@pytest.mark.parametrize("method", ["search", "classifier"])
def test_each_utterance_can_have_its_own_and_a_pause_gets_none(method, moments):
    found = found_by(method, moments, *speech(PLANTED, seed=1), by="utterance")
    warps, is_warped = (each.reshape(len(PLANTED), -1) for each in found[:2])
    assert np.abs(warps[:, :4] - PLANTED[:, None]).mean() < 0.015
    assert (warps[:, 4] == 1).all() and (is_warped == [True] * 4 + [False]).all()


@pytest.mark.parametrize("method", ["search", "classifier"])
def test_too_little_speech_is_not_warped(method, moments):
    found = found_by(method, moments, *speech([0.88], seed=1), min_frames=1000)
    assert (found.warps == 1).all() and not found.is_warped.any() and found.gain == 0


def test_a_batch_with_no_speech_at_all(moments):
    batch, entries = speech([0.88], seed=1)
    found = found_by("search", moments, batch, entries._replace(weights=0 * entries.weights))
    assert (found.warps == 1).all() and found.frames == 0


def test_the_front_end_takes_each_utterances_own_copy():
    waveforms = list(whispered(np.random.default_rng(0), 1.0))[:2]
    batch = Batch(*FRONT_END.extractor(waveforms), np.arange(2))
    chosen = FRONT_END(batch, np.array([1.1, 0.9])).features.split(batch.lengths.tolist())
    for features, waveform, warp in zip(chosen, waveforms, (1.1, 0.9), strict=True):
        direct, _ = FeatureExtractor(FeatureConfig(warp=warp))([waveform])
        torch.testing.assert_close(features, direct - direct.mean(0), atol=1e-3, rtol=0)
