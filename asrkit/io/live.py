"""Audio that is still being made: from standard input, or from a microphone."""

import os
import queue
import stat
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain, count, takewhile
from typing import Any

import numpy as np
import soundfile

from asrkit.errors import AsrkitError

Source = tuple[int, Iterator[np.ndarray]]  # the rate, and blocks of [samples, channels]

_BLOCKS_PER_SECOND = 10
_STALLED_SECONDS, _WAKING_SECONDS = 5, 0.2


def is_input_piped() -> bool:
    """Whether standard input is a pipe or a file, and neither a terminal nor /dev/null."""
    return sys.stdin is not None and not stat.S_ISCHR(os.fstat(sys.stdin.fileno()).st_mode)


@contextmanager
def standard_input(raw_rate: int | None) -> Iterator[Source]:
    """Audio with a header or, if a rate is given, little-endian 16-bit mono samples.

    While the input stalls, the blocks are empty.
    """

    def read() -> None:  # in a thread, since libsndfile waits through every signal
        try:
            for item in _read_input(raw_rate):
                waiting.put(item)
            waiting.put(None)
        except Exception as error:
            waiting.put(error)

    def take(timeout: float | None) -> Any:
        try:
            item = waiting.get(timeout=timeout)
        except queue.Empty:
            return np.zeros((0, 1), np.float32)
        if isinstance(item, soundfile.SoundFileError):
            raise AsrkitError(
                "standard input: this is not WAV, AU or Ogg audio. For 16-bit samples without a "
                "header, give --sample-rate. For another format, pipe it through: "
                "ffmpeg -i - -f wav -"
            ) from item
        if isinstance(item, Exception):
            raise item
        return item

    waiting: queue.Queue[Any] = queue.Queue(_BLOCKS_PER_SECOND)
    threading.Thread(target=read, daemon=True).start()
    yield take(None), takewhile(lambda x: x is not None, (take(_WAKING_SECONDS) for _ in count()))


def _read_input(raw_rate: int | None) -> Iterator[int | np.ndarray]:
    """The rate, and then the blocks."""

    def blocks(sound: soundfile.SoundFile) -> Iterator[np.ndarray]:
        return takewhile(len, (sound.read(size, "float32", always_2d=True) for _ in count()))

    opened = partial(soundfile.SoundFile, sys.stdin.fileno(), "r", closefd=False)
    with opened(raw_rate, 1, "PCM_16", "LITTLE", "RAW") if raw_rate else opened() as sound:
        yield (rate := sound.samplerate)
        size = -(-rate // _BLOCKS_PER_SECOND)
        yield from blocks(sound)
        is_piped_wav = sound.format.startswith("WAV") and not sound.seekable()
    # Who writes to a pipe cannot put the length in the header. Less than a block is metadata.
    if is_piped_wav and soundfile.check_format("RAW", sound.subtype):
        with opened(rate, sound.channels, sound.subtype, "LITTLE", "RAW") as rest:
            if len(first := rest.read(size, "float32", always_2d=True)) == size:
                yield from chain([first], blocks(rest))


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
