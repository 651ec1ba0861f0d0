"""Finding the speech in audio, by cutting out long stretches of steady noise and digital silence.

Hiss, hum and room tone would otherwise set the cepstral mean. They then look like speech to the
model, and the speech does not. Speech rises and falls with every syllable in some band of
frequencies, so sound that stays level in every band holds none, however loud it is.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from asrkit.speech.digital_silence import Audible, cut_digital_silence

STEPS_A_SECOND = 40
SMOOTHED_STEPS = 5  # by their median, which passes over clicks and leaves edges sharp
STEADY_STEPS = 60  # the shortest stretch that is cut
_SHORTEST_CLIP_STEPS = 16  # that can be judged as a whole
SHORTEST_SOUND_STEPS = 3
MARGIN_STEPS, _LEAST_MARGIN_STEPS = 12, 2  # kept beside speech, and beside any other sound
_HELD_STEPS, HELD_DECIBELS = 800, 10.0  # the longest held vowel, and how far below the loudest
_BAND_EDGES = 200, 600, 1200, 2000, 3400, 5500, 8000  # Hz
STEADY_DECIBELS = 5.0  # that a band may stray from its mean
_SPEECH_DECIBELS = 20.0  # below the loudest of a stretch of sound
_BLOCK_STEPS = 4096


def find_speech(samples: np.ndarray, sample_rate: int) -> Audible:
    """The samples without digital silence and steady noise, but for a margin beside the speech."""
    audible = cut_digital_silence(samples, sample_rate)
    noise = _noise_spans(audible.samples, sample_rate)
    if not len(noise):
        return audible
    before = np.append(0, np.cumsum(audible.removed))
    zeros = (audible.cuts + before[:-1])[:, None] + [0, 1] * audible.removed[:, None]
    starts = noise[:, 0] + before[audible.cuts.searchsorted(noise[:, 0], "left")]
    stops = noise[:, 1] + before[audible.cuts.searchsorted(noise[:, 1], "right")]
    is_apart = starts.searchsorted(zeros[:, 0], "right") == stops.searchsorted(zeros[:, 0], "right")
    spans = np.concatenate([np.column_stack([starts, stops]), zeros[is_apart]])
    return Audible.without(samples, np.sort(spans, axis=0))


def cut_for(transcript: str | None, samples: np.ndarray, sample_rate: int) -> Audible:
    """`find_speech` for a corpus. Noise with an empty transcript is a valid example of a pause."""
    audible = find_speech(samples, sample_rate)
    if transcript == "" and not len(audible.samples):
        return cut_digital_silence(samples, sample_rate)
    return audible


def _noise_spans(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """[spans, 2] in samples."""
    step, nothing = max(sample_rate // STEPS_A_SECOND, 2), np.zeros((0, 2), np.int64)
    steps = samples[: len(samples) // step * step].reshape(-1, step)
    if len(steps) < _SHORTEST_CLIP_STEPS:
        return nothing
    # Most utterances have no long pause, which shows without a spectrum.
    blocks = np.split(steps, range(_BLOCK_STEPS, len(steps), _BLOCK_STEPS))
    changes = np.concatenate([np.square(np.diff(block)).sum(1, keepdims=True) for block in blocks])
    if not _is_steady(smoothed_levels(changes)).any():
        return nothing
    powers = np.concatenate([band_powers(block, sample_rate) for block in blocks])
    spans = runs(_is_noise(smoothed_levels(powers))) * step
    spans[spans == len(steps) * step] = len(samples)
    return spans


def band_powers(steps: np.ndarray, sample_rate: int) -> np.ndarray:
    """[steps, bands]"""
    size = steps.shape[1]
    spectrum = np.square(np.abs(np.fft.rfft(steps * np.hanning(size).astype(np.float32))))
    edges = np.unique(np.minimum(np.array(_BAND_EDGES) * size // sample_rate, size // 2))
    return np.add.reduceat(spectrum, edges, axis=1)[:, : max(len(edges) - 1, 1)]


def smoothed_levels(powers: np.ndarray) -> np.ndarray:
    """The smoothed levels of [steps, bands]."""
    half = SMOOTHED_STEPS // 2
    windows = sliding_window_view(
        np.pad(powers, ((half, half), (0, 0)), "reflect"), 2 * half + 1, 0
    )
    return 10 * np.log10(np.sort(windows)[..., half] + 1e-12)


def _is_steady(levels: np.ndarray) -> np.ndarray:
    """Whether each step lies in a stretch that is steady in every band."""
    length = min(STEADY_STEPS, len(levels))
    windows = sliding_window_view(np.ascontiguousarray(levels.T), length, 1)
    means = windows.mean(2)
    strays = np.maximum(windows.max(2) - means, means - windows.min(2)).max(0)
    return np.convolve(strays < STEADY_DECIBELS, np.ones(length)) > 0


def _is_noise(levels: np.ndarray) -> np.ndarray:
    """The steps to cut, given their levels [steps, bands]."""
    is_steady, is_noise = _is_steady(levels), np.ones(len(levels), bool)
    loudness = 10 * np.log10((10 ** (levels / 10)).sum(1))
    sounds = runs(~is_steady | _is_held(loudness))
    sounds = sounds[sounds[:, 1] - sounds[:, 0] >= SHORTEST_SOUND_STEPS].tolist()
    for start, stop in sounds:
        own = loudness[start:stop]
        speech = np.flatnonzero(own > own.max() - _SPEECH_DECIBELS)
        before = _margin(levels[start:stop], levels[:start][::-1], speech[0])
        after = _margin(levels[start:stop][::-1], levels[stop:], len(own) - 1 - speech[-1])
        is_noise[max(start - before, 0) : stop + after] = False
    return is_noise


def _is_held(loudness: np.ndarray) -> np.ndarray:
    """The steps that may be a held vowel: among the loudest, for seconds, between quieter ones."""
    is_held = np.zeros(len(loudness), bool)
    loud = runs(loudness > loudness.max() - HELD_DECIBELS)
    for start, stop in loud[loud[:, 1] - loud[:, 0] >= STEADY_STEPS].tolist():
        sides = loudness[:start][-MARGIN_STEPS:], loudness[stop:][:MARGIN_STEPS]
        quiet = loudness[start:stop].mean() - HELD_DECIBELS
        stands_out = all(side.min(initial=np.inf) < quiet for side in sides)
        is_held[start:stop] = stands_out and stop - start < _HELD_STEPS
    return is_held


def _margin(sound: np.ndarray, noise: np.ndarray, steps_to_speech: int) -> int:
    """The steps of noise to keep beside a sound. The levels of both start at their edge."""
    if not len(noise):
        return 0
    # Speech only adds to a noise. Where a band falls, the noise has stopped, and hides no speech.
    floor = noise[:MARGIN_STEPS].mean(0) - STEADY_DECIBELS
    if (sound[:_LEAST_MARGIN_STEPS] < floor).any():
        return -1
    return max(MARGIN_STEPS - steps_to_speech, _LEAST_MARGIN_STEPS)


def runs(mask: np.ndarray) -> np.ndarray:
    """[runs, 2]: where each run of True starts and stops."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
