"""Cutting long stretches of digital silence out of audio.

Editors, noise gates and lost packets leave samples of exactly zero. They are far quieter than any
pause that a model has heard, and they drag the cepstral mean with them, which spoils the speech.
"""

from typing import NamedTuple

import numpy as np

SHORTEST_SECONDS = 0.25
# Half a 16-bit step, since resampling and lossy codecs leave zeros only nearly zero.
_LEVEL = 2.0**-16

Gaps = tuple[tuple[float, float], ...]


class Audible(NamedTuple):
    samples: np.ndarray
    cuts: np.ndarray  # [cuts] where in `samples` each one was made
    removed: np.ndarray  # [cuts] how many samples it took out

    @classmethod
    def without(cls, samples: np.ndarray, spans: np.ndarray) -> "Audible":
        """`spans` [cuts, 2] are in order, and do not overlap."""
        removed = spans[:, 1] - spans[:, 0]
        if len(spans):
            samples = np.concatenate(np.split(samples, spans.ravel())[::2])
        return cls(samples, spans[:, 1] - np.cumsum(removed), removed)

    @classmethod
    def with_gaps(
        cls, samples: np.ndarray, gaps: Gaps, sample_rate: int, frame_seconds: float
    ) -> "Audible":
        """The samples, cut again as they were when `gaps` was noted."""
        in_samples = np.array(gaps, float).reshape(-1, 2) * [frame_seconds, 1] * sample_rate
        cuts, removed = np.rint(in_samples).astype(np.int64).T
        stops = cuts + np.cumsum(removed)
        return cls.without(samples, np.column_stack([stops - removed, stops]))

    def gaps(self, sample_rate: int, frame_seconds: float) -> Gaps:
        """Each cut, as how many frames lie before it and how many seconds it took out."""
        frames, seconds = self.cuts / (sample_rate * frame_seconds), self.removed / sample_rate
        return tuple(zip(frames.round(6).tolist(), seconds.tolist(), strict=True))


def is_silent(samples: np.ndarray) -> np.ndarray:
    return np.abs(samples) < _LEVEL


def cut_digital_silence(samples: np.ndarray, sample_rate: int) -> Audible:
    runs = np.flatnonzero(np.diff(is_silent(samples), prepend=False, append=False)).reshape(-1, 2)
    shortest = min(SHORTEST_SECONDS * sample_rate, len(samples))
    return Audible.without(samples, runs[runs[:, 1] - runs[:, 0] >= shortest])
