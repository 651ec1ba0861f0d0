"""Cutting steady noise out of a stream's samples, by the levels that `find_speech` measures.

A stream cannot look ahead, so sound that may be the start of a noise is held back until it either
changes or has lasted. The background under the speech is not held, so a pause is heard at once.
"""

import math

import numpy as np

from asrkit.speech.noise import (
    HELD_DECIBELS,
    MARGIN_STEPS,
    SHORTEST_SOUND_STEPS,
    SMOOTHED_STEPS,
    STEADY_DECIBELS,
    STEADY_STEPS,
    STEPS_A_SECOND,
    band_powers,
    runs,
    smoothed_levels,
)

_NOISE_STEPS = 20  # of steady sound make a noise. One that may be a vowel needs STEADY_STEPS.
_REMEMBERED_STEPS = 200
_BACKGROUND_DECIBELS = 8.0  # from the lowest level of each band
_SILENT_DECIBELS = -100.0  # digital silence, which is nobody's background
_LAG_STEPS = SMOOTHED_STEPS // 2  # whose levels are not known yet


class NoiseGate:
    """Samples go in by blocks, and come out in order, some later and the noise never.

    Attributes:
        is_closed: Whether the audio so far ends in noise.
    """

    def __init__(self, sample_rate: int) -> None:
        self._rate, self._step = sample_rate, max(sample_rate // STEPS_A_SECOND, 2)
        self._held = self._unmeasured = np.zeros(0, np.float32)
        self._powers = band_powers(np.zeros((0, self._step), np.float32), sample_rate)
        self._levels = self._powers  # [steps, bands], since the last noise
        self._noise = np.full(self._levels.shape[1], np.inf)  # the levels of the last one
        self.is_closed = False

    @property
    def noise_seconds(self) -> float:
        """The noise that is still held, as the margin before any speech that may follow."""
        return len(self._held) / self._rate if self.is_closed else 0.0

    def take(self, block: np.ndarray, last: bool = False) -> tuple[int, np.ndarray]:
        """How many samples are cut, and the samples after those that are let through."""
        samples, new = np.concatenate([self._held, block]), self._measure(block)
        cut = stop = 0
        if self.is_closed:
            cut = stop = max(len(samples) - self._samples_since(self._listen(new)), 0)
        if not self.is_closed:
            stop = int(max(len(samples) - self._watch(), cut))
        if last and not self.is_closed:
            stop = len(samples)
        self._held = samples[stop:]
        return cut, samples[cut:stop]

    def _measure(self, block: np.ndarray) -> int:
        """Append the levels that this block completes, and return how many."""
        samples = np.concatenate([self._unmeasured, block])
        whole = len(samples) - len(samples) % self._step
        self._unmeasured = samples[whole:]
        steps = samples[:whole].reshape(-1, self._step)
        powers = np.concatenate([self._powers, band_powers(steps, self._rate)])
        self._powers = powers[-2 * _LAG_STEPS :]
        if len(powers) < SMOOTHED_STEPS:
            return 0
        levels = smoothed_levels(powers)[_LAG_STEPS:-_LAG_STEPS]
        self._levels = np.concatenate([self._levels[-_REMEMBERED_STEPS:], levels])
        return len(levels)

    def _samples_since(self, steps: int) -> int:
        """How many samples have come since the last so many levels began."""
        return (steps + _LAG_STEPS) * self._step + len(self._unmeasured)

    def _listen(self, new: int) -> int:
        """Open if a sound starts among the `new` levels. Return how many last steps to keep."""
        count = new + SHORTEST_SOUND_STEPS - 1
        self._noise = self._levels[:-count][-MARGIN_STEPS:].mean(0)
        changes = self._levels[-count:] - self._noise
        sounds = runs(np.abs(changes).max(1) > STEADY_DECIBELS)
        starts = sounds[sounds[:, 1] - sounds[:, 0] >= SHORTEST_SOUND_STEPS, 0]
        if not len(starts):
            return MARGIN_STEPS
        sound = changes[starts[0] :]
        self.is_closed = False
        self._levels = self._levels[1 - len(sound) :]  # the first step is partly noise
        # Speech only adds to a noise. Where a band falls, the noise has stopped.
        return len(self._levels) + (0 if sound.min() < -STEADY_DECIBELS else MARGIN_STEPS)

    def _watch(self) -> float:
        """Close if the steady sound that ends the audio has lasted. Return the samples to hold."""
        steps = _steady_steps(self._levels[-STEADY_STEPS:])
        if not steps:
            return math.inf
        level, before = self._levels[-steps:].mean(0), self._levels[:-steps]
        before = before[before.max(1) > _SILENT_DECIBELS]
        if steps >= _NOISE_STEPS:
            self.is_closed = steps >= STEADY_STEPS or not self._may_be_vowel(level, before)
        is_background = np.abs(level - before.min(0, initial=np.inf)).max() < _BACKGROUND_DECIBELS
        if is_background or level.max() <= _SILENT_DECIBELS:
            return 0
        return self._samples_since(steps + 1) if len(before) else math.inf

    def _may_be_vowel(self, level: np.ndarray, before: np.ndarray) -> bool:
        """Whether a steady sound is among the loudest, follows a quieter one, and is new."""
        loudness = np.append(before.max(1), self._noise.max())
        loudest, quietest = before.max(initial=-np.inf), loudness.min()
        stands_out = level.max() > max(loudest - HELD_DECIBELS, quietest + HELD_DECIBELS)
        return stands_out and np.abs(level - self._noise).max() > STEADY_DECIBELS


def _steady_steps(levels: np.ndarray) -> int:
    """The length of the longest stretch at the end of [steps, bands] that is steady."""
    levels = levels[::-1]
    means = levels.cumsum(0) / np.arange(1, len(levels) + 1)[:, None]
    above, below = np.maximum.accumulate(levels) - means, means - np.minimum.accumulate(levels)
    is_steady = np.maximum(above, below).max(1) < STEADY_DECIBELS
    return int(np.flatnonzero(is_steady).max(initial=-1)) + 1
