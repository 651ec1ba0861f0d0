"""Decoding compressed audio and video with FFmpeg. PyAV is large, so it is imported late."""

import io
import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain, groupby, pairwise
from mmap import ACCESS_READ, mmap
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from asrkit.errors import AsrkitError, require

SLACK_SECONDS = 0.1  # by which audio may fall short of its header and still be read

_VIDEO_SLACK_SECONDS = 2.0  # a last picture may stay on screen with no stated duration
_MEMORY_BYTES = 1 << 25  # more samples than this wait in a temporary file
# How a file starts, in the formats whose readers take the first of several joined files for all.
_FILE_STARTS = (
    rb"OggS\0\x02\0{8}",
    rb"RIFF....(?:WAVE(?:fmt |JUNK|bext)|AVI LIST)",
    rb"RF64....WAVEds64",
    rb"FORM....AIF[FC]",
    rb"caff\0\x01\0\0desc",
    rb"\.snd\0\0\0",
    rb"FLV\x01.\0\0\0\x09",
    rb"NIST_1A\n",
    # FLAC, but not its header inside Ogg or Matroska
    rb"fLaC(?<!\x7fFLAC.{8})(?<!c\xa2.{5})(?<!c\xa2.{6})(?<!c\xa2.{12})[\0\x80]\0\0\x22",
    rb"\0\0\0.ftyp",  # MP4
    rb"\x1aE\xdf\xa3.{1,8}B\x86\x81",  # Matroska and WebM
    rb"0&\xb2u\x8ef\xcf\x11",  # WMA
)
# With no protocol allowed, a playlist or a reference in a file can open no other file or URL.
_CLOSED: Any = {"container_options": {"protocol_whitelist": "none"}, "metadata_errors": "ignore"}


@dataclass(frozen=True, eq=False)
class MemoryFile:
    """The content of an audio file that came as bytes or through a pipe."""

    name: str
    content: bytes = field(repr=False)
    suffix: str = ""

    def __str__(self) -> str:
        return self.name

    def open(self, mode: str) -> BinaryIO:
        return io.BytesIO(self.content)

    def read_bytes(self) -> bytes:
        return self.content


AudioFile: TypeAlias = Path | MemoryFile


def damaged(file: AudioFile) -> AsrkitError:
    return AsrkitError(
        f"{file}: this is truncated, damaged or not audio of a known format. "
        "Copy it again, or convert it to WAV or FLAC."
    )


def find_joins(file: AudioFile, version: object) -> tuple[int, ...]:
    """Where each of several joined files starts in this one. Refuses half an Ogg page."""
    return _joins_on_disk(file, version) if isinstance(file, Path) else _joins(file, file.content)


@lru_cache(maxsize=1 << 14)  # or each segment of a recording would search all of it
def _joins_on_disk(path: Path, version: object) -> tuple[int, ...]:
    with path.open("rb") as stream:
        return _joins(path, mmap(stream.fileno(), 0, access=ACCESS_READ))


def _joins(file: AudioFile, content: bytes | mmap) -> tuple[int, ...]:
    found = (match for each in _FILE_STARTS for match in re.finditer(each, content, re.DOTALL))
    size = sum(byte << 7 * place for place, byte in enumerate(content[9:5:-1]))
    tag = 10 + size if content[:3] == b"ID3" else 0  # an ID3 tag belongs to the file after it
    starts = [0, *sorted(match.start() for match in found if match.start() > tag)]
    if content[starts[-1] : starts[-1] + 4] == b"OggS":
        page = content[content.rfind(b"OggS\0") :]
        if len(page) < 27 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]]):
            raise damaged(file)
    # The streams of one Ogg file start on consecutive pages.
    return 0, *(b for a, b in pairwise(starts) if content.rfind(b"OggS\0", a, b) != a)


class Decoded:
    """The samples of a file, decoded once, since FFmpeg knows no exact lengths or places."""

    def __init__(self, file: AudioFile, starts: tuple[int, ...]) -> None:
        self._file, self._starts, self._lock = file, starts, threading.Lock()
        self._loaded: tuple[int, np.ndarray] | None = None

    def load(self) -> tuple[int, np.ndarray]:
        """The rate, and int16 [samples, channels]. Later parts take the form of the first."""
        import av

        with self._lock:
            try:
                self._loaded = self._loaded or self._decode()
            except (av.FFmpegError, ValueError, IndexError) as error:
                raise damaged(self._file) from error
            return self._loaded

    def _decode(self) -> tuple[int, np.ndarray]:
        import av

        layout, rate = None, 0
        with self._file.open("rb") as stream, SpooledTemporaryFile(_MEMORY_BYTES) as store:
            sizes = [*np.diff(self._starts), -1]
            parts = (io.BytesIO(stream.read(size)) for size in sizes) if sizes[1:] else [stream]
            frames = chain.from_iterable(map(self._frames, parts))
            for _, run in groupby(frames, lambda f: (f.sample_rate, f.layout.name, f.format.name)):
                first = next(run)
                if layout is None:
                    is_surround = first.layout.name.startswith(("5.1", "7.1"))
                    layout = av.AudioLayout("stereo") if is_surround else first.layout
                    rate = first.sample_rate
                resampler = av.AudioResampler("s16", layout, rate, frame_size=1 << 15)
                for frame in chain([first], run, [None]):
                    for block in resampler.resample(frame):
                        store.write(block.to_ndarray().tobytes())
            if layout is None:
                raise damaged(self._file)
            is_small = store.tell() <= _MEMORY_BYTES
            store.seek(0)
            flat = np.frombuffer(store.read(), "i2") if is_small else np.memmap(store, "i2", "r")
        return rate, np.asarray(flat).reshape(-1, len(layout.channels))

    def _frames(self, stream: BinaryIO) -> Iterator[Any]:
        """The first audio track, without packets that do not decode, such as tags at a join."""
        import av

        reached, lost = dict[int, float](), 0.0
        with av.open(stream, "r", **_CLOSED) as container:
            tracks, duration = container.streams, container.duration or 0
            require(tracks.audio, f"{self._file}: it has no audio track. Give a file with sound.")
            if tracks.audio[0].codec_context is None:  # PyAV 17 would crash on decoding it
                raise damaged(self._file)
            for packet in container.demux():
                index, unit = packet.stream.index, float(packet.time_base or 0)
                end = ((packet.pts or 0) + (packet.duration or 0)) * unit
                reached[index] = max(end, reached.get(index, 0.0))
                try:
                    for frame in packet.decode() if index == tracks.audio[0].index else ():
                        frame.pts = None  # times start again at a join
                        yield frame
                except av.InvalidDataError:
                    lost += (packet.duration or 0) * unit
            has_video = any(reached.get(each.index, 0.0) > 1 for each in tracks.video)
        missing = duration / av.time_base - max(reached.values(), default=0.0) + lost
        if missing > (_VIDEO_SLACK_SECONDS if has_video else SLACK_SECONDS):
            # A duration that changes with the file's size is only FFmpeg's estimate.
            stream.seek(0)
            with av.open(io.BytesIO(stream.read()[:-256]), "r", **_CLOSED) as shorter:
                if shorter.duration == duration:
                    raise damaged(self._file)
