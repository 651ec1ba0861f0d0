"""Bringing audio to a model's sample rate and device."""

import math

import numpy as np
import soxr
import torch
from torch import Tensor

from asrkit.devices import to_device
from asrkit.installation import load_torchaudio

# A Kaiser-windowed sinc that is about as sharp as soxr's, which resamples on the host.
_FILTER = {"lowpass_filter_width": 64, "rolloff": 0.9476, "beta": 14.77}
# At each call, torchaudio builds a filter of about p × q taps for rates in the ratio p : q.
_MAX_TAPS = 1 << 20


def reading_rate(source_rate: int, sample_rate: int, device: torch.device) -> int:
    """The rate to read a file at. With torchaudio, a GPU takes over lowering it."""
    taps = source_rate * sample_rate // math.gcd(source_rate, sample_rate) ** 2
    suits_device = device.type != "cpu" and source_rate > sample_rate and taps <= _MAX_TAPS
    return source_rate if suits_device and load_torchaudio() else sample_rate


def to_model(samples: np.ndarray, rate: int, sample_rate: int, device: torch.device) -> Tensor:
    """Samples that were read at `reading_rate`, on the device and at the model's rate."""
    waveform = to_device(samples, device)
    if rate == sample_rate or not len(samples):
        return waveform
    torchaudio = load_torchaudio()
    assert torchaudio is not None
    method = "kaiser_window" if torchaudio.__version__.startswith("0.") else "sinc_interp_kaiser"
    # In float32, cuDNN would convolve in TF32, which has fewer bits than the audio.
    resampled = torchaudio.functional.resample(
        waveform.double(), rate, sample_rate, resampling_method=method, **_FILTER
    ).to(waveform.dtype)
    # soxr's length, which can be one less. The length chooses the dither, and can add a frame.
    return resampled[: (2 * len(samples) * sample_rate + rate) // (2 * rate)]


def at_speed(samples: np.ndarray, speed: float) -> np.ndarray:
    """As a tape played that many times as fast, so that the pitch changes too."""
    return samples if speed == 1 else soxr.resample(samples, speed, 1.0)


def resized(samples: Tensor, size: int) -> Tensor:
    """The same sound in that many samples. Unlike the others, it passes gradients on any device."""
    if size == len(samples):
        return samples
    return torch.fft.irfft(torch.fft.rfft(samples, norm="forward"), size, norm="forward")
