"""Bringing audio to a model's sample rate and device."""

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device
from asrkit.installation import load_torchaudio

# A Kaiser-windowed sinc that is about as sharp as soxr's, which resamples on the host.
_FILTER = {"lowpass_filter_width": 64, "rolloff": 0.9476, "beta": 14.77}


def reading_rate(source_rate: int, sample_rate: int, device: torch.device) -> int:
    """The rate to read a file at. With torchaudio, a GPU takes over lowering it."""
    on_device = device.type != "cpu" and source_rate > sample_rate and load_torchaudio()
    return source_rate if on_device else sample_rate


def to_model(samples: np.ndarray, rate: int, sample_rate: int, device: torch.device) -> Tensor:
    """Samples that were read at `reading_rate`, on the device and at the model's rate."""
    waveform = to_device(samples, device)
    if rate == sample_rate or not len(samples):
        return waveform
    torchaudio = load_torchaudio()
    assert torchaudio is not None
    method = "kaiser_window" if torchaudio.__version__.startswith("0.") else "sinc_interp_kaiser"
    return torchaudio.functional.resample(
        waveform, rate, sample_rate, resampling_method=method, **_FILTER
    )
