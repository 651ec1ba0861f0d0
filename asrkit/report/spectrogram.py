"""A spectrogram as a picture that a page can hold."""

import base64
import io

import numpy as np
from PIL import Image

_STEP_SECONDS, _WINDOW_SECONDS, _PADDED_SECONDS = 0.005, 0.008, 0.016  # wide band: shows formants
_RANGE_DB = 55.0
_PRE_EMPHASIS = 0.97


def spectrogram_url(samples: np.ndarray, rate: int) -> str:
    """A `data:` URL. The picture spans all of the audio, and 0 Hz (below) to half of `rate`."""
    width, size = round(_WINDOW_SECONDS * rate), round(_PADDED_SECONDS * rate)
    emphasised = np.append(samples, 0) - _PRE_EMPHASIS * np.append(0, samples)
    padded = np.pad(emphasised, width // 2 + 1)
    frames = np.lib.stride_tricks.sliding_window_view(padded, width)[:: round(_STEP_SECONDS * rate)]
    decibels = 20 * np.log10(np.abs(np.fft.rfft(frames * np.hanning(width), size)) + 1e-7)
    loud = max(float(np.percentile(decibels, 99.8)), -60.0)  # or pure silence would be black
    lightness = np.clip((loud - decibels) / _RANGE_DB, 0, 1)
    file = io.BytesIO()
    Image.fromarray((255 * lightness.T[::-1]).astype(np.uint8)).save(file, "JPEG", quality=70)
    return f"data:image/jpeg;base64,{base64.b64encode(file.getvalue()).decode()}"
