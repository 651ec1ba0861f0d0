import numpy as np
import soundfile

from asrkit import Recognizer
from tests.recipes.harness import audio_of


def test_a_stream_hears_as_on_the_cpu(device, tiny_corpus, tiny_run):
    samples, heard = soundfile.read(audio_of(tiny_corpus, "f2-001"))[0], []
    for each in "cpu", device:
        stream = Recognizer.load(tiny_run / "tri3/model", each).stream()
        heard.append([result.text for result in stream.feed(samples) + stream.finish()])
    assert heard[0]
    np.testing.assert_equal(*heard)
