"""Forced alignment, of one utterance and of a recording long enough to be cut."""

import numpy as np
import pytest

from asrkit import Recognizer
from asrkit.io.audio import read_audio
from tests.recipes.harness import audio_of, said


@pytest.mark.parametrize("count", [1, 30])
def test_a_model_aligns_as_on_the_cpu(device, tiny_corpus, tiny_run, count):
    texts = dict(list(said(tiny_corpus, "train").items())[:count])
    samples = np.concatenate([read_audio(audio_of(tiny_corpus, name), 16000) for name in texts])
    np.testing.assert_equal(len(samples) > 50 * 16000, count > 1)
    edges = []
    for each in "cpu", device:
        recognizer = Recognizer.load(tiny_run / "tri3/model", each)
        alignment = recognizer.align(samples, " ".join(texts.values()), sample_rate=16000, jobs=1)
        edges.append(np.array([(word.start, word.end) for word in alignment.words]))
    np.testing.assert_array_less(0.95, np.mean(abs(edges[0] - edges[1]) < 0.021))
