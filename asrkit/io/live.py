"""Audio that is still being made: from standard input, or from a microphone."""

import os
import queue
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count, takewhile
from typing import Any

import numpy as np
import soundfile

from asrkit.errors import AsrkitError

Source = tuple[int, Iterator[np.ndarray]]  # the rate, and blocks of [samples, channels]

_BLOCKS_PER_SECOND = 10
_STALLED_SECONDS = 5


def is_input_piped() -> bool:
    """Whether standard input is a pipe or a file, and neither a terminal nor /dev/null."""
    return sys.stdin is not None and not stat.S_ISCHR(os.fstat(sys.stdin.fileno()).st_mode)


@contextmanager
def standard_input(raw_rate: int | None) -> Iterator[Source]:
    """Audio with a header or, if a rate is given, little-endian 16-bit mono samples."""
    raw: dict[str, Any] = {"channels": 1, "subtype": "PCM_16", "endian": "LITTLE", "format": "RAW"}
    form = raw | {"samplerate": raw_rate} if raw_rate else {}
    try:
        with soundfile.SoundFile(sys.stdin.fileno(), closefd=False, **form) as sound:
            size = -(-sound.samplerate // _BLOCKS_PER_SECOND)
            blocks = (sound.read(size, "float32", always_2d=True) for _ in count())
            yield sound.samplerate, takewhile(len, blocks)
    except soundfile.SoundFileError as error:
        raise AsrkitError(
            "standard input: this is not WAV, AU or Ogg audio. For 16-bit samples without a "
            "header, give --sample-rate. For another format, pipe it through: "
            "ffmpeg -i - -f wav -"
        ) from error


@contextmanager
def microphone(name: str | None, rate: int | None) -> Iterator[Source]:
    """The device with this number, or with this in its name; by default the system's."""
    try:
        import sounddevice
    except (ImportError, OSError) as error:
        raise AsrkitError(
            f"a microphone needs sounddevice and PortAudio ({error}). Install them: pip install "
            "'asrkit[serve]', and on Linux the package libportaudio2. Or pipe audio in."
        ) from error

    def blocks() -> Iterator[np.ndarray]:
        while True:
            yield waiting.get(timeout=_STALLED_SECONDS)

    waiting: queue.Queue[np.ndarray] = queue.Queue()  # so that a slow moment loses no audio
    device = int(name) if name and name.isdecimal() else name
    try:
        rate = rate or round(sounddevice.query_devices(device, "input")["default_samplerate"])
        with sounddevice.InputStream(
            rate,
            rate // _BLOCKS_PER_SECOND,
            device,
            channels=1,
            dtype="int16",
            callback=lambda block, *_: waiting.put(block.copy()),
        ):
            yield rate, blocks()
    except (sounddevice.PortAudioError, ValueError, queue.Empty) as error:
        raise AsrkitError(
            f"no microphone gives sound ({str(error) or 'it has stopped'}). Choose one of those "
            "that `python -m sounddevice` lists with --microphone, or pipe audio in."
        ) from error
