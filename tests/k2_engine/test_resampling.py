import numpy as np
import pytest
import soxr
import torch

from asrkit.features import resampling
from asrkit.features.resampling import reading_rate, to_model

pytestmark = pytest.mark.usefixtures("k2")  # torchaudio comes with k2's environment

RATES = [22050, 32000, 44100, 48000]


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def resample(request):
    device = torch.device(request.param)
    return lambda samples, rate: to_model(samples, rate, 16000, device).cpu().numpy()


def tones(frequencies, rate):
    times = np.arange(rate + 37)[:, None] / rate
    waves = np.sin(2 * np.pi * times * frequencies + frequencies).mean(1)
    return (waves * np.hanning(len(times))).astype(np.float32)


@pytest.mark.parametrize("rate", RATES)
def test_the_band_of_speech_is_as_soxr_gives_it(resample, rate):
    samples = tones(np.linspace(50, 7000, 40), rate)
    found, expected = resample(samples, rate), soxr.resample(samples, rate, 16000)
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    assert np.linalg.norm(found - expected) < 2e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("rate", RATES)
def test_what_lies_above_the_band_does_not_fold_into_it(resample, rate):
    samples = tones(np.linspace(8300, 11000, 20), rate)
    assert resample(samples, rate).std() < 1e-3 * samples.std()


@pytest.mark.parametrize("length", [0, 1, 2, 100, 4411])
def test_short_audio_has_soxrs_length(resample, length):
    samples = np.ones(length, np.float32)
    assert len(resample(samples, 44100)) == len(soxr.resample(samples, 44100, 16000))


@pytest.mark.parametrize(
    ("rate", "device", "expected"),
    [
        (44100, "cuda", 44100),
        (44100, "cpu", 16000),
        (8000, "cuda", 16000),
        (44101, "cuda", 16000),  # torchaudio's filter would have 700 million taps
    ],
)
def test_a_gpu_takes_over_lowering_common_rates(rate, device, expected):
    assert reading_rate(rate, 16000, torch.device(device)) == expected


def test_without_torchaudio_the_host_resamples(monkeypatch):
    monkeypatch.setattr(resampling, "load_torchaudio", lambda: None)
    assert reading_rate(44100, 16000, torch.device("cuda")) == 16000
