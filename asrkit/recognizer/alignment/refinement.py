"""Moving each edge to where the spectrum turns from one phone's to the next one's.

An HMM's edge is a whole frame, and lies wherever training happened to share out the transition.
Here the middles of the two phones, as this very recording has them, say what each sounds like. It
needs no training. The constants were chosen on TIMIT's edges, and none of them matters much.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from asrkit.devices import to_host
from asrkit.features.config import FeatureConfig
from asrkit.features.extractor import FeatureExtractor

_WINDOW_MS, _STEP_MS, _BANDS = 12.0, 5.0, 16
_FLOOR = 0.003  # of a band's mean power, below which nothing counts as a change
_REACH_SECONDS, _SHORTEST_SECONDS = 0.2, 0.008  # of a phone: what is looked at, and what is left
_DEVIATION_SECONDS, _DEVIATION_AT_A_PAUSE_SECONDS = 0.015, 0.07  # of the HMM's edges
_NEAR_A_CUT_SECONDS = 0.04
_WEIGHT, _LEVEL_AT_A_PAUSE, _ROUNDS = 2.0, 0.6, 2
# A closure or a weak fricative is shorter than a pause. Each phone keeps some time.
_PAUSE_SECONDS, _KEPT_SECONDS = 0.15, 0.03
_SMOOTHED_STEPS, _BACKGROUND_QUANTILE, _ABOVE_BACKGROUND = 5, 0.1, 0.7  # the last in nats


class Spectra:
    """Short windows at a fine step."""

    def __init__(self, like: FeatureExtractor) -> None:
        config = FeatureConfig(
            "fbank", like.config.sample_rate, _WINDOW_MS, _STEP_MS, window="hann", mel_bins=_BANDS
        )
        config.snip_edges, config.dither, config.fft_size = False, 0.0, 2 * config.fft_samples
        self._extractor, self.step = FeatureExtractor(config).to(like.device), config.frame_seconds

    def __call__(self, waveform: Tensor) -> np.ndarray:
        """float16 [steps, bands] of log power."""
        return to_host(self._extractor([waveform])[0].half())


def trimmed(phones: np.ndarray, words: np.ndarray, spectra: np.ndarray, step: float) -> np.ndarray:
    """The spans of the phones, where a pause is taken back from a word's first or last one.

    Background noise can fit a fricative better than the model's silence. Times are as in `refined`.
    """
    if not len(phones) or len(spectra) < _SMOOTHED_STEPS:
        return phones
    half = _SMOOTHED_STEPS // 2
    power = np.pad(np.exp(spectra.astype(np.float32)), ((half, half), (0, 0)), "edge")
    levels = np.log(sliding_window_view(power, _SMOOTHED_STEPS, 0).mean(2) + 1)
    above = (levels - np.quantile(levels, _BACKGROUND_QUANTILE, axis=0)).mean(1)
    loud = np.append(0, np.cumsum(above > _ABOVE_BACKGROUND))
    steps = round(_PAUSE_SECONDS / step)
    pauses = np.r_[-np.inf, step * np.flatnonzero(loud[steps:] == loud[:-steps]), np.inf]  # starts
    starts, ends = phones.T
    last = pauses[pauses.searchsorted(ends - _PAUSE_SECONDS) - 1]
    is_early = np.isin(starts, words[:, 0]) & (last >= starts - step)
    starts = np.where(is_early, np.minimum(last + _PAUSE_SECONDS, ends - _KEPT_SECONDS), starts)
    first = pauses[pauses.searchsorted(starts)]
    is_late = np.isin(ends, words[:, 1]) & (first + _PAUSE_SECONDS <= ends + step)
    last = np.maximum(first, starts + _KEPT_SECONDS)
    return np.column_stack([starts, np.where(is_late, last, ends)])


def refined(phones: np.ndarray, spectra: np.ndarray, step: float, end: float) -> np.ndarray:
    """The spans [phones, 2], in seconds from the first of the `spectra` and up to `end`."""
    if not len(phones) or not len(spectra):
        return phones
    power = np.exp(spectra.astype(np.float32))
    levels = np.log(power + _FLOOR * power.mean(0) + 1)
    sums = np.vstack([np.zeros_like(levels[:1]), np.cumsum(levels, 0, float)])
    first, places = np.unique(phones, return_inverse=True)
    places = places.reshape(phones.shape)
    # 1 where speech begins, -1 where it ends, and 0 between two phones.
    turns = np.bincount(places.ravel(), np.tile([1, -1], len(phones)))
    deviations = np.where(turns, _DEVIATION_AT_A_PAUSE_SECONDS, _DEVIATION_SECONDS)[:, None]
    halfway = 0.5 + turns[:, None] * (_LEVEL_AT_A_PAUSE - 0.5)

    def middle(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        low = np.rint((3 * start + stop) / 4 / step).astype(int).clip(0, len(levels) - 1)
        high = np.rint((start + 3 * stop) / 4 / step).astype(int).clip(low + 1, len(levels))
        return (sums[high] - sums[low]) / (high - low)[:, None]

    edges, most = first, round(_REACH_SECONDS / 2 / step)
    for _ in range(_ROUNDS):
        lengths = np.diff(edges, prepend=0.0, append=end).clip(0, _REACH_SECONDS)
        before = middle(edges - lengths[:-1], edges)
        change = middle(edges, edges + lengths[1:]) - before
        steps = np.rint(edges / step).astype(int)[:, None] + np.arange(-most, most + 1)
        near = levels[(steps - 1).clip(0, len(levels) - 1)] - before[:, None]
        # How far the step before each candidate has turned, from 0 to 1.
        turned = (near @ change[:, :, None])[:, :, 0] / (np.square(change).sum(1)[:, None] + 1e-6)
        room = (lengths - _SHORTEST_SECONDS).clip(0) / 2
        lowest, highest = edges - room[:-1], edges + room[1:]
        times = (steps * step).clip(lowest[:, None], highest[:, None])
        costs = _WEIGHT * np.cumsum(turned.clip(0, 1) - halfway, 1)
        costs += np.square((times - first[:, None]) / deviations) / 2
        costs[abs(times - steps * step) > step] = np.inf
        weights = np.exp(costs.min(1, keepdims=True) - costs)
        edges = (weights * times).sum(1) / weights.sum(1)
    return edges[places]


def at_cuts(phones: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """With the edge that is nearest to each cut in the audio moved onto it, if it is near.

    Else a word would seem to last through all that was cut out.
    """
    if not len(phones):
        return phones
    edges, places = np.unique(phones, return_inverse=True)
    nearest = ((edges[1:] + edges[:-1]) / 2).searchsorted(cuts)
    is_near = abs(edges[nearest] - cuts) < _NEAR_A_CUT_SECONDS
    edges[nearest[is_near]] = cuts[is_near]
    return edges[places.reshape(phones.shape)]
