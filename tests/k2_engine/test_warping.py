"""Against torchaudio's Kaldi functions. It comes with k2's environment."""

import os

import numpy as np
import pytest
import torch

from asrkit.features.config import FeatureConfig
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.filters import mel_filters
from asrkit.installation import load_torchaudio
from tests.oracles.front_end import speech_like

WARPS = [0.8, 0.9, 1.0, 1.06, 1.2]


@pytest.fixture(scope="module")
def kaldi():
    if (torchaudio := load_torchaudio()) is None:
        assert not os.environ.get("ASRKIT_REQUIRE_K2")
        pytest.skip("needs torchaudio: run `make test-k2`")
    return torchaudio.compliance.kaldi


@pytest.mark.parametrize("warp", WARPS)
@pytest.mark.parametrize(
    ("rate", "bins", "high"), [(16000, 23, 0), (16000, 40, -400), (8000, 15, 3800)]
)
def test_warped_filters_are_torchaudios(kaldi, rate, bins, high, warp):
    config = FeatureConfig(sample_rate=rate, mel_bins=bins, high_frequency=high)
    expected, _ = kaldi.get_mel_banks(bins, config.fft_samples, rate, 20, high, 100, -500, warp)
    # torchaudio finds the corners in float32, and the triangles are steep.
    np.testing.assert_allclose(mel_filters(config, warp)[:-1].T, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(("kind", "tolerance"), [("fbank", 2e-4), ("mfcc", 1e-3)])
def test_warped_features_are_torchaudios(kaldi, kind, tolerance):
    waveform = torch.from_numpy(speech_like(16000))
    features, _ = FeatureExtractor(FeatureConfig(kind=kind, dither=0.0), WARPS)([waveform])
    for warp, found in zip([1.0, *WARPS], features.chunk(1 + len(WARPS), dim=1), strict=True):
        expected = getattr(kaldi, kind)(32768 * waveform[None], vtln_warp=warp)
        np.testing.assert_allclose(found, expected, atol=tolerance, rtol=0)
