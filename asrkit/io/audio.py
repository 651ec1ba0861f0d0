"""Reading audio of any common format as mono float32 at a chosen rate.

libsndfile reads what it can read whole and seek in. FFmpeg decodes the rest.
"""

import io
import logging
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr

from asrkit.errors import require
from asrkit.io import media, sphere
from asrkit.io.media import AudioFile, Decoded, damaged
from asrkit.io.text import unreadable

logger = logging.getLogger(__name__)

MAX_OVERSHOOT = 0.5  # seconds by which a segment may run past its audio and be clipped

# The rate and the coding of files without a header, which hold one channel.
_HEADERLESS = {
    **dict.fromkeys((".raw", ".pcm"), (16000, "PCM_16")),
    **dict.fromkeys((".ul", ".ulaw", ".mulaw", ".pcmu"), (8000, "ULAW")),
    **dict.fromkeys((".al", ".alaw", ".pcma"), (8000, "ALAW")),
}
_SAMPLE_RATES = range(1000, 768_001)
_MAX_FLOAT_PEAK = 16.0  # codecs and mixing overshoot 1 a little; beyond this the scale is wrong
_OPPOSED = -0.2  # the correlation below which a channel has the opposite polarity
_BLOCK_FRAMES = 1 << 18
_WAV_HEADER_BYTES = 44
_UNKNOWN_LENGTH = 2**63 - 1  # what libsndfile reports for FLAC written to a pipe
_SMALLEST_PLACEHOLDER = 0x7FFF0000  # writers to pipes claim about 2 or 4 GB of samples, or none

_upsampling_warnings: dict[tuple[int, int], str] = {}


class AudioInfo(NamedTuple):
    sample_rate: int
    num_samples: int  # in each channel
    num_channels: int


def audio_info(file: AudioFile) -> AudioInfo:
    """The form of a file's audio. Damage inside FLAC, Ogg or shorten shows only in `read_audio`."""
    with _open(file) as (info, _):
        return info


def read_audio(
    file: AudioFile,
    sample_rate: int,
    *,
    channel: int | Sequence[int] | None = None,
    offset: float = 0.0,
    duration: float | None = None,
) -> np.ndarray:
    """Mono float32 samples in [-1, 1], from `offset` seconds on, for `duration` seconds.

    Channels count from 0. Several, by default all, become one as in `mix_channels`.
    """
    with _open(file) as ((rate, length, channels), read):
        chosen = [] if channel is None else np.ravel(channel).tolist()
        for each in chosen:
            require(
                0 <= each < channels,
                f"{file}: there is no channel {each}. Choose from 0 to {channels - 1}.",
            )
        end = offset + (duration or 0.0)
        require(
            0 <= offset <= end <= length / rate + MAX_OVERSHOOT,
            f"{file}: the segment from {offset:.2f} to {end:.2f} s is not within the audio, which "
            f"lasts {length / rate:.2f} s. Correct the segment's times.",
        )
        start = min(round(offset * rate), length)
        count = min(length if duration is None else round(duration * rate), length - start)
        samples = _mono(block[:, chosen or slice(None)] for block in read(start, count))
        if len(samples) < count:
            raise damaged(file)
        return _conform(samples, rate, sample_rate, str(file))


def read_channels(file: AudioFile, offset: float, duration: float | None) -> np.ndarray:
    """float32 [channels, samples] at the file's own rate and level, as far as the file goes."""
    with _open(file) as ((rate, length, channels), read):
        start = min(round(offset * rate), length)
        count = min(length if duration is None else round(duration * rate), length - start)
        blocks = [np.zeros((0, channels), np.float32), *map(to_float, read(start, count))]
        if sum(map(len, blocks)) < count:
            raise damaged(file)
        return np.ascontiguousarray(np.concatenate(blocks).T)


def as_waveform(samples: np.ndarray, source_rate: int, sample_rate: int) -> np.ndarray:
    """What `read_audio` gives for a file of these samples: integer PCM, or floats in [-1, 1]."""
    return as_mono(as_frames(np.asarray(samples)), source_rate, sample_rate, "The audio array")


def as_mono(frames: np.ndarray, source_rate: int, sample_rate: int, name: str) -> np.ndarray:
    """The waveform of [samples, channels], which messages call `name`."""
    return _conform(_mono(_slices(frames)), source_rate, sample_rate, name)


def as_frames(samples: np.ndarray) -> np.ndarray:
    """[samples, channels], the shorter axis being the channels. 16-bit values become int16."""
    require(
        samples.ndim in (1, 2),
        f"The audio array has shape {samples.shape}. Pass (samples,) or (samples, channels).",
    )
    require(
        samples.dtype.kind == "f" or (samples.dtype.kind in "iu" and samples.itemsize <= 4),
        f"The audio array has type {samples.dtype}, whose full scale is unknown. "
        "Pass int16 samples, or floats in [-1, 1].",
    )
    if samples.dtype == np.int32 and np.array_equal(narrow := samples.astype(np.int16), samples):
        samples = narrow  # on the scale of 32 bits they would be below -96 dB
    if samples.ndim == 1 or not samples.size:
        return samples.reshape(-1, 1)
    return samples if samples.shape[0] >= samples.shape[1] else samples.T


def to_float(samples: np.ndarray) -> np.ndarray:
    """float32 on the scale of [-1, 1], where integers fill their type."""
    if samples.dtype.kind == "f":
        return samples.astype(np.float32, copy=False)
    scaled = samples.astype(np.float32) / np.float32(2 ** (8 * samples.itemsize - 1))
    return scaled - np.float32(1) if samples.dtype.kind == "u" else scaled


def mix_channels(frames: np.ndarray) -> np.ndarray:
    """The mean of float32 [samples, channels], with any channel inverted that would cancel."""
    if frames.shape[1] == 1 or not len(frames):
        return frames[:, 0]
    tracks = np.ascontiguousarray(frames.T)
    with np.errstate(all="ignore"):  # NaN and infinite samples are refused later
        centred = tracks - tracks.mean(axis=1, keepdims=True)
        powers = np.einsum("ct,ct->c", centred, centred)
        products = np.einsum("ct,t->c", centred, centred[powers.argmax()])
        is_opposed = products < _OPPOSED * np.sqrt(powers * powers.max())
        return np.where((is_opposed != is_opposed[0])[:, None], -tracks, tracks).mean(axis=0)


def _mono(blocks: Iterator[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.float32), *map(mix_channels, map(to_float, blocks))])


def _slices(frames: np.ndarray, start: int = 0, count: int | None = None) -> Iterator[np.ndarray]:
    part = frames[start:][:count]
    return (part[first : first + _BLOCK_FRAMES] for first in range(0, len(part), _BLOCK_FRAMES))


def _conform(samples: np.ndarray, source_rate: int, sample_rate: int, name: str) -> np.ndarray:
    for rate in (source_rate, sample_rate):
        require(rate in _SAMPLE_RATES, f"{name}: {rate} Hz is not a usable sample rate. Check it.")
    peak = float(np.abs(samples).max(initial=0.0))
    require(np.isfinite(peak), f"{name}: some samples are NaN or infinite. Export the audio again.")
    require(
        peak <= _MAX_FLOAT_PEAK,
        f"{name}: float samples reach {peak:.0f}, where full scale is 1. "
        "Divide them by 32768, or store them as 16-bit integers.",
    )
    if source_rate < sample_rate:
        _warn_of_upsampling(name, source_rate, sample_rate)
    if source_rate != sample_rate and len(samples):
        samples = soxr.resample(np.ascontiguousarray(samples), source_rate, sample_rate)
    return np.clip(samples, -1.0, 1.0)


def _warn_of_upsampling(name: str, source_rate: int, sample_rate: int) -> None:
    message = (
        f"{name}: resampling from {source_rate} Hz up to {sample_rate} Hz, as for all audio at "
        f"this rate. It holds nothing above {source_rate // 2} Hz, so expect more errors."
    )
    # setdefault is atomic, so only one of several reading threads gets its own message back.
    if _upsampling_warnings.setdefault((source_rate, sample_rate), message) is message:
        logger.warning(message)


class _Track(NamedTuple):
    info: AudioInfo
    read: Callable[[int, int], Iterator[np.ndarray]]  # (start, count) -> [frames, channels] blocks


class _Sound(soundfile.SoundFile):
    def seekable(self) -> bool:
        # Otherwise soundfile seeks after each read, which fails in a stream of unknown length.
        return False

    def segment(self, start: int, count: int) -> Iterator[np.ndarray]:
        """In blocks, so that no header decides an allocation."""
        if start and count and super().seekable() and self.frames < _UNKNOWN_LENGTH:
            self.seek(start)
        elif start and count:
            sum(map(len, self.segment(0, start)))
        while count and len(block := self.read(min(count, _BLOCK_FRAMES), "float32", True)):
            count -= len(block)
            yield block


@contextmanager
def _open(file: AudioFile) -> Iterator[_Track]:
    try:
        with ExitStack() as stack:
            yield _track(file, lambda: stack.enter_context(_sound(file)))
    except soundfile.SoundFileError as error:
        raise damaged(file) from error
    except OSError as error:
        raise unreadable(Path(str(file)), error) from error


def _track(file: AudioFile, open_sound: Callable[[], _Sound]) -> _Track:
    with file.open("rb") as stream:
        head, size = stream.read(sphere.HEAD_BYTES), stream.seek(0, io.SEEK_END)
    is_sphere = head.startswith(sphere.MAGIC)
    if file.suffix.lower() in _HEADERLESS and head[8:12] != b"WAVE" and not is_sphere:
        return _headerless(file)
    require(size, f"{file}: the file is empty (0 bytes). Copy or record it again.")
    version = file.stat().st_mtime_ns if isinstance(file, Path) else 0, size
    is_whole = _has_stated_size(head, size)
    starts = (0,) if is_whole else media.find_joins(file, version)
    if is_sphere and len(starts) == 1:
        header = sphere.parse_header(head, file)
        if header.is_shortened:
            decode = partial(sphere.decode_shorten, file, header)
            return _Track(AudioInfo(*header[:3]), lambda *span: _slices(decode(), *span))
        found = (size - len(head)) // max(header.num_channels * header.sample_bytes, 1)
        _check_length(file, found, header.num_samples, header.sample_rate)
    sound = None
    # libsndfile prints a warning on merely opening an MP3 that is joined or cut short.
    if is_whole or (len(starts) == 1 and not head.startswith((b"ID3", b"\xff"))):
        with suppress(soundfile.SoundFileError):
            sound = open_sound()
    if sound is None or _is_misjudged(sound, is_whole, size):
        rate, frames = _decoded(file, starts, version).load()
        return _Track(AudioInfo(rate, *frames.shape), partial(_slices, frames))
    if not is_whole and sound.format in ("WAV", "WAVEX", "AIFF", "RF64"):
        _check_header(file, sound, size)
    if (length := sound.frames) == _UNKNOWN_LENGTH:
        length, sound = sum(map(len, sound.segment(0, length))), open_sound()
    return _Track(AudioInfo(sound.samplerate, length, sound.channels), sound.segment)


def _has_stated_size(head: bytes, size: int) -> bool:
    """Whether a WAV or a short MP3 is whole and single, which is 50 times faster than decoding."""
    if tag := re.search(rb"(?s)\0(?:Xing|Info)\0\0\0\x0f....(....)", head):
        return size < 1 << 20 and abs(size - tag.start() - int.from_bytes(tag[1], "big")) < 200
    return int.from_bytes(head[4:8], "little") == size - 8


def _is_misjudged(sound: _Sound, is_whole: bool, size: int) -> bool:
    """Whether libsndfile has guessed the length of MPEG audio, or believed a pipe's length of 0."""
    if sound.subtype.startswith("MPEG"):
        return not is_whole or sound.format != "MP3"
    return not (is_whole or sound.frames) and size > _WAV_HEADER_BYTES


def _sound(file: AudioFile) -> _Sound:
    # Given a name that ends in .raw, soundfile would not look for the header that is there.
    if not isinstance(file, Path) or file.suffix.lower() == ".raw":
        return _Sound(io.BytesIO(file.read_bytes()))
    # soundfile cannot encode a name that the locale could not decode.
    return _Sound(os.fsencode(file) if os.name == "posix" else file)


@lru_cache(maxsize=8)  # a recording is read a segment at a time
def _decoded(file: AudioFile, starts: tuple[int, ...], version: object) -> Decoded:
    return Decoded(file, starts)


def _check_header(file: AudioFile, sound: _Sound, size: int) -> None:
    """Refuses a truncated file, which libsndfile would read as far as it goes."""
    width = size / sound.frames if sound.frames else 2  # bytes a frame, or a little more
    with (
        suppress(soundfile.SoundFileError),
        file.open("rb") as stream,
        _Sound(_Endless(stream.read(1 << 20))) as whole,
    ):
        if whole.frames * width < _SMALLEST_PLACEHOLDER:
            _check_length(file, sound.frames, whole.frames, sound.samplerate)


class _Endless(io.BytesIO):
    """The start of a file that seems very long, so that libsndfile believes its header."""

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        return super().seek(max(offset + (0, self.tell(), 2**40)[whence], 0))


def _check_length(file: AudioFile, found: int, stated: int, rate: int) -> None:
    if stated - found > min(media.SLACK_SECONDS * rate, stated / 4):
        raise damaged(file)


def _headerless(file: AudioFile) -> _Track:
    content, (rate, coding) = file.read_bytes(), _HEADERLESS[file.suffix.lower()]
    if coding != "PCM_16":
        with _Sound(io.BytesIO(content), "r", rate, 1, coding, format="RAW") as sound:
            samples = sound.read(sound.frames, "int16")
    else:
        # Sound moves little from one sample to the next. With its bytes swapped, it leaps about.
        orders = (np.frombuffer(content, order, len(content) // 2) for order in ("<i2", ">i2"))
        samples = min(orders, key=lambda each: np.abs(np.diff(each.astype(np.float32))).sum())
    return _Track(AudioInfo(rate, len(samples), 1), partial(_slices, samples[:, None]))
