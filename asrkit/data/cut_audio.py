"""The audio of Lhotse's cuts. Lhotse transforms and mixes it, from files that asrkit decodes."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import soxr
from lhotse import AudioSource, MonoCut, MultiCut, Recording
from lhotse.augmentation import Resample

from asrkit.errors import AsrkitError, require
from asrkit.io.audio import read_channels


class _File(AudioSource):
    """A source that asrkit decodes. Lhotse reads fewer formats, and gives some names to a shell."""

    def load_audio(
        self, offset: float = 0.0, duration: float | None = None, **_: Any
    ) -> np.ndarray:
        require(
            self.type == "file",
            f'its audio is of type "{self.type}", and not a file. Save it as WAV or FLAC.',
        )
        return read_channels(Path(self.source), offset, duration)


class _SoxrResample(Resample):
    """Lhotse's own needs torchaudio or SciPy, and gives other samples with each."""

    def __call__(self, samples: np.ndarray, *_: Any) -> np.ndarray:
        frames = np.ascontiguousarray(samples.T)
        return soxr.resample(frames, self.source_sampling_rate, self.target_sampling_rate).T


def is_plain(recording: Recording) -> bool:
    """Whether the recording is one file as it stands."""
    return [each.type for each in recording.sources] == ["file"] and not recording.transforms


def load_channels(cut: MonoCut | MultiCut) -> np.ndarray:
    """What `cut.load_audio()` gives: [channels, samples]."""
    recording, wanted = with_own_readers(cut.recording), np.ravel(cut.channel).tolist()
    # An impulse response of several channels takes all of the recording's at once.
    is_joint = any(len(getattr(t, "rir_channels", ())) > 1 for t in recording.transforms or ())
    with lhotse_errors(f"{cut.id}, from {recording.sources[0].source}"):
        samples = recording.load_audio(None if is_joint else wanted, cut.start, cut.duration)
        return samples[list(map(recording.channel_ids.index, wanted))] if is_joint else samples


def with_own_readers(item: Any) -> Any:
    """A copy of a cut or a recording that opens nothing but local files, at any depth."""

    def convert(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(convert, value))
        if isinstance(value, AudioSource | Resample):
            return (_File if isinstance(value, AudioSource) else _SoxrResample)(**vars(value))
        if is_dataclass(value):
            vars(value).update({name: convert(each) for name, each in vars(value).items()})
        return value

    return convert(deepcopy(item))


@contextmanager
def lhotse_errors(place: str) -> Iterator[None]:
    """Turn a failure of Lhotse's, which may be of any type, into a message about that place."""
    try:
        yield
    except Exception as error:
        cause = str(error).partition("\n")[0] or type(error).__name__
        if not isinstance(error, AsrkitError):
            is_missing = isinstance(error, ImportError) or "install" in cause
            advice = "Install that package" if is_missing else "Correct the manifest or its files"
            cause = f"Lhotse cannot load it ({cause[:300].rstrip('.')}). {advice}."
        raise AsrkitError(f"{place}: {cause}") from error
