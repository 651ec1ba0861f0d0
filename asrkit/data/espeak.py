"""Speech from the eSpeak NG synthesiser, through its C interface.

The library carries state from one utterance to the next that no call resets, and it changes the
process's locale. So each batch is spoken by a new process, which runs this module.
"""

import ctypes
import io
import json
import subprocess
import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asrkit.errors import AsrkitError, require

SAMPLE_RATE = 22050

# From the library's header, speak_lib.h.
_OUTPUT_SYNCHRONOUS = 2
_INITIALIZE_DONT_EXIT = 0x8000
_RATE, _VOLUME, _PITCH = 1, 2, 3
_POSITION_CHARACTER = 1
_CHARACTERS_UTF8 = 1
_Callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)


class Prompt(NamedTuple):
    text: str
    voice: str  # a language and a variant, such as en-us+f2
    rate: int  # words a minute
    pitch: int  # 0 to 100; 50 is the voice's own


def speak(prompts: Sequence[Prompt]) -> list[np.ndarray]:
    """int16 samples at `SAMPLE_RATE` for each prompt. The same batch gives the same samples."""
    command = [sys.executable, "-m", "asrkit.data.espeak", *_find_library()]
    result = subprocess.run(command, input=json.dumps(prompts).encode(), capture_output=True)
    cause = result.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    require(
        result.returncode == 0,
        f"eSpeak NG failed ({cause or result.returncode}). "
        "Install it again: pip install --force-reinstall espeakng-loader",
    )
    output = io.BytesIO(result.stdout)
    return [np.load(output) for _ in prompts]


def _find_library() -> tuple[str, str]:
    try:
        import espeakng_loader
    except ImportError as error:
        raise AsrkitError(
            "Synthesising speech needs the `demo` extra. Install it: pip install 'asrkit[demo]'"
        ) from error
    return espeakng_loader.get_library_path(), espeakng_loader.get_data_path()


class _Synthesiser:
    def __init__(self, library: str, data: str) -> None:
        self._library = ctypes.CDLL(library)
        rate = self._library.espeak_Initialize(
            _OUTPUT_SYNCHRONOUS, 0, data.encode(), _INITIALIZE_DONT_EXIT
        )
        require(rate == SAMPLE_RATE, f"its voices could not be loaded from {data}")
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
            text, size, 0, _POSITION_CHARACTER, 0, _CHARACTERS_UTF8, None, None
        )
        require(status == 0 and self._chunks, f"it could not say {prompt.text!r}")
        return np.frombuffer(b"".join(self._chunks), np.int16)

    def _collect(self, samples: int | None, count: int, events: int | None) -> int:
        if samples and count > 0:
            self._chunks.append(ctypes.string_at(samples, 2 * count))
        return 0


def _serve() -> None:
    synthesiser = _Synthesiser(*sys.argv[1:])
    output = io.BytesIO()
    for fields in json.load(sys.stdin):
        np.save(output, synthesiser.speak(Prompt(*fields)))
    sys.stdout.buffer.write(output.getbuffer())


if __name__ == "__main__":
    _serve()
