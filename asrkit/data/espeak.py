"""Speech from the eSpeak NG synthesiser, through its C interface.

The library carries state from one utterance to the next that no call resets, and it changes the
process's locale. So each batch is spoken by a new process, which runs this module.
"""

import ctypes
import io
import json
import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asrkit.errors import require
from asrkit.g2p.espeak import CHARACTERS_UTF8, load_library, run_module

SAMPLE_RATE = 22050

# From the library's header, speak_lib.h.
_RATE, _VOLUME, _PITCH = 1, 2, 3
_POSITION_CHARACTER = 1
_Callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)


class Prompt(NamedTuple):
    text: str
    voice: str  # a language and a variant, such as en-us+f2
    rate: int  # words a minute
    pitch: int  # 0 to 100; 50 is the voice's own


def speak(prompts: Sequence[Prompt]) -> list[np.ndarray]:
    """int16 samples at `SAMPLE_RATE` for each prompt. The same batch gives the same samples."""
    advice = "Install it again: pip install --force-reinstall espeakng-loader"
    output = io.BytesIO(run_module(__name__, prompts, "demo", advice))
    return [np.load(output) for _ in prompts]


class _Synthesiser:
    def __init__(self) -> None:
        self._library, rate = load_library()
        require(rate == SAMPLE_RATE, f"its voices are at {rate} Hz")
        self._library.espeak_ng_SetRandSeed(ctypes.c_long(1))
        self._chunks: list[bytes] = []
        self._callback = _Callback(self._collect)  # kept, since the library holds only a pointer
        self._library.espeak_SetSynthCallback(self._callback)

    def speak(self, prompt: Prompt) -> np.ndarray:
        status = self._library.espeak_SetVoiceByName(prompt.voice.encode())
        require(status == 0, f"it has no voice {prompt.voice}")
        # Many voices clip at the default volume of 100.
        for parameter, value in ((_RATE, prompt.rate), (_PITCH, prompt.pitch), (_VOLUME, 50)):
            self._library.espeak_SetParameter(parameter, value, 0)
        text = prompt.text.encode()
        size = ctypes.c_size_t(len(text) + 1)
        self._chunks.clear()
        status = self._library.espeak_Synth(
            text, size, 0, _POSITION_CHARACTER, 0, CHARACTERS_UTF8, None, None
        )
        require(status == 0 and self._chunks, f"it could not say {prompt.text!r}")
        return np.frombuffer(b"".join(self._chunks), np.int16)

    def _collect(self, samples: int | None, count: int, events: int | None) -> int:
        if samples and count > 0:
            self._chunks.append(ctypes.string_at(samples, 2 * count))
        return 0


def _serve() -> None:
    synthesiser = _Synthesiser()
    output = io.BytesIO()
    for fields in json.load(sys.stdin):
        np.save(output, synthesiser.speak(Prompt(*fields)))
    sys.stdout.buffer.write(output.getbuffer())


if __name__ == "__main__":
    _serve()
