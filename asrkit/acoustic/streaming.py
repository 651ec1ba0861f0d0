"""Scoring inputs as they arrive, with a cepstral mean and variance from the audio so far.

A model was trained with the mean of utterances, which are mostly speech. A stream may begin with
any length of silence, and if that were normalized to zero it would look like speech. So quiet
frames get a limited share of the mean, and until speech is heard, the mean is the one that makes
the background look like the model's silence. That needs no statistics of the training data.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from asrkit.devices import to_device
from asrkit.features.batch import Batch
from asrkit.features.config import PLP_COMPRESSION, FeatureConfig
from asrkit.seam import Scores

if TYPE_CHECKING:
    from asrkit.acoustic.interface import AcousticModel

_WINDOW_SECONDS = 30.0  # older audio is forgotten, so the mean follows a change of speaker
_BACKGROUND_QUANTILE = 0.05
_LOUD_DECIBELS = 9.0  # above the background
_QUIET_PER_LOUD = 0.7  # the most weight that the quiet frames have, for each loud one
_ENOUGH_SECONDS = 0.5  # of loud frames. The guess from the background stands in for the rest.
# A background shows as that long within so many decibels. Sound that varies by more is not one.
_BACKGROUND_SECONDS, _STEADY_DECIBELS = 0.3, 3.0
_CLIP_SECONDS = 1.5
_PAUSE_DECIBELS = -20.0  # from the mean, for a model that cannot tell
_VARIANCE_FLOOR = 1e-4


class ScoreStream:
    """The inputs of an unfinished utterance, any of which can be scored under the present mean.

    Frames are those of the input, counted from the start of the utterance.
    """

    def __init__(self, model: "AcousticModel", pause: np.ndarray | None) -> None:
        """`pause` [dimension] is the normalised input that the model expects in a pause."""
        config = model.front_end.extractor.config
        if pause is None:
            weights = _decibel_weights(config)
            pause = (
                _PAUSE_DECIBELS * weights / (weights @ weights) * (not config.normalize_variance)
            )
        self._model, self.mean = model, RunningMean(config, pause)
        self._inputs = np.zeros((0, config.dimension), np.float32)
        self._is_paused = False

    def __len__(self) -> int:
        return len(self._inputs)

    @property
    def ready(self) -> int:
        """How many frames are due: those with all their context, in whole hops.

        Where the sound stops, no hop may ever be full, so all are due.
        """
        step, hop = self._model.subsampling, self._model.stream_hop
        if hop > 1 and self._is_paused:
            return len(self) // step * step
        return max(len(self) - self._model.context[1], 0) // hop * hop // step * step

    @property
    def ready_in_silence(self) -> int:
        """How many are due where silence is being cut out, so that no more context will come."""
        return self.ready

    def extend(self, inputs: np.ndarray) -> None:
        self.mean.add(inputs)
        self._is_paused = not len(inputs)
        self._inputs = np.concatenate([self._inputs, inputs])

    def drop(self, frames: int) -> None:
        """Begin the next utterance at that frame. The mean stays."""
        self._inputs = self._inputs[frames:]

    def scores(self, start: int, stop: int) -> tuple[Scores, range]:
        """Scores that include those frames, and which of their own frames these are."""
        model, step = self._model, self._model.subsampling
        first = max(start - model.context[0], 0) // step * step
        window = self.mean.normalized(self._inputs[first : stop + model.context[1]])
        batch = Batch(to_device(window, model.device), np.array([len(window)]), np.zeros(1, int))
        return model.lazy_scores(batch), range((start - first) // step, -((first - stop) // step))


class Moments(NamedTuple):
    mean: np.ndarray
    deviation: np.ndarray


class RunningMean:
    """The moments of the last 30 s. `silence` [dimension] is where normalised silence belongs."""

    def __init__(self, config: FeatureConfig, silence: np.ndarray) -> None:
        self._config, self._silence = config, silence
        self._is_used = config.normalize_by != "none"
        self._window = np.zeros((0, config.dimension), np.float32)
        self._decibels = _decibel_weights(config)
        self.moments = Moments(np.zeros(config.dimension), np.ones(config.dimension))

    def add(self, features: np.ndarray) -> None:
        seconds = _WINDOW_SECONDS if self._is_used else 2 * _CLIP_SECONDS
        longest = round(seconds / self._config.frame_seconds)
        self._window = np.concatenate([self._window, features])[-longest:]
        if len(features) and self._is_used:
            self.moments = self._estimate(self._window.astype(np.float64))

    def settle_on_clip(self) -> bool:
        """Where the sound stops: if all was one tightly cut word, take its mean, and return True.

        Its quietest frames are then speech, and must not be made to look like silence.
        """
        window, frame_seconds = self._window.astype(np.float64), self._config.frame_seconds
        if not 0 < len(window) * frame_seconds <= _CLIP_SECONDS:
            return False
        levels = window @ self._decibels
        above = levels - np.quantile(levels, _BACKGROUND_QUANTILE)
        background = np.count_nonzero(above < _STEADY_DECIBELS) * frame_seconds
        if background >= _BACKGROUND_SECONDS or above.max() < 2 * _STEADY_DECIBELS:
            return False
        if self._is_used:
            self.moments = Moments(window.mean(0), np.sqrt(window.var(0).clip(min=_VARIANCE_FLOOR)))
        return True

    def normalized(self, features: np.ndarray) -> np.ndarray:
        mean, deviation = self.moments
        scale = deviation if self._config.normalize_variance else 1.0
        return ((features - mean) / scale).astype(np.float32)

    def _estimate(self, window: np.ndarray) -> Moments:
        levels, rank = window @ self._decibels, int(_BACKGROUND_QUANTILE * len(window))
        is_loud = levels > np.partition(levels, rank)[rank] + _LOUD_DECIBELS
        loud = int(is_loud.sum())
        missing = max(_ENOUGH_SECONDS / self._config.frame_seconds - loud, 0.0)
        quiet = min(len(window) - loud, _QUIET_PER_LOUD * loud) + missing
        weights = np.where(is_loud, 1.0, quiet / (len(window) - loud)) / (loud + quiet)
        mean = weights @ window
        deviation = np.sqrt(np.maximum(weights @ (window * window) - mean * mean, _VARIANCE_FLOOR))
        silence = self._silence * (deviation if self._config.normalize_variance else 1.0)
        return Moments(mean - missing / (loud + quiet) * silence, deviation)


def _decibel_weights(config: FeatureConfig) -> np.ndarray:
    """Their product with a frame is its energy, or the mean level of its mel bins."""
    weights = np.zeros(config.dimension)
    if config.use_energy:
        weights[0] = 1.0
    elif config.kind == "mfcc":
        weights[0] = config.mel_bins**-0.5
    elif config.kind == "plp":
        weights[0] = 1 / PLP_COMPRESSION
    else:
        weights[: config.mel_bins] = 1 / config.mel_bins
    return weights * 10 / np.log(10)
