import base64
import io

import numpy as np
import pytest
from PIL import Image

from asrkit.report.spectrogram import spectrogram_url


def pixels(samples, rate):
    content = base64.b64decode(spectrogram_url(samples, rate).split(",")[1])
    return np.asarray(Image.open(io.BytesIO(content)), float)


@pytest.mark.parametrize("rate", [8000, 11025, 16000])
def test_a_tone_is_dark_at_its_time_and_frequency(rate):
    times = np.arange(rate) / rate
    picture = pixels(np.sin(2 * np.pi * 3000 * times) * (times > 0.75), rate)
    height, width = picture.shape
    row = picture.mean(1).argmin()
    assert (1 - row / (height - 1)) * rate / 2 == pytest.approx(3000, abs=100)
    assert (picture[row] < 128).argmax() / width == pytest.approx(0.75, abs=0.015)


@pytest.mark.parametrize("length", [0, 1, 16000])
def test_silence_is_white(length):
    assert pixels(np.zeros(length), 16000).min() == 255
