"""Doing once, before any process is forked, all that each would else load or compile for itself."""

import io
import json
import logging
from contextlib import suppress

import numpy as np
import soundfile

from asrkit.errors import AsrkitError
from asrkit.recognizer.recognizer import Recognizer
from asrkit.serve.dialogue import Dialogue, Settings
from asrkit.serve.words import UNKNOWN_IN_VOSK

_RATE = 16000


def rehearse(recognizer: Recognizer, settings: Settings) -> None:
    """Raises `AsrkitError` if the recognizer cannot stream."""
    recognizer.stream()
    envelope = np.sin(np.linspace(0, 30, 2 * _RATE)) ** 2
    samples = (3000 * envelope * np.random.default_rng(0).standard_normal(2 * _RATE)).astype("<i2")
    word = max(filter(str.isalpha, recognizer.word_ids()), key=len, default="")
    configs = [
        {"max_alternatives": 2},
        {"grammar": [word, "$NAME"], "classes": {"NAME": [2 * word]}, "reject": 0.1},
        {"phrase_list": [word, UNKNOWN_IN_VOSK]},
    ]
    logging.disable(logging.WARNING)
    for config in configs:
        with suppress(AsrkitError):  # a client that asks for the same is told
            dialogue = Dialogue(recognizer, settings)
            dialogue.text(json.dumps({"config": config}))
            dialogue.audio(samples.tobytes())
            dialogue.text('{"eof": 1}')
    soundfile.write(file := io.BytesIO(), samples, _RATE, format="WAV")
    recognizer.transcribe(file.getvalue(), jobs=1)
    logging.disable(logging.NOTSET)
