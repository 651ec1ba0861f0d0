"""Cutting long audio at its pauses, which are found from its loudness alone.

Nothing here depends on the level of the recording, so a quiet talker is treated like a loud one.
"""

import numpy as np

_STEPS_A_SECOND = 100
_BLOCK_STEPS = 4096
_PAUSE_STEPS = 31  # longer than the closure of a stop, so that no cut falls inside a word
_SHORTEST_STEPS = 200


def cut_at_pauses(
    samples: np.ndarray,
    sample_rate: int,
    longest_seconds: float = 15.0,
    known_pauses: np.ndarray | None = None,
) -> np.ndarray:
    """int64 [pieces, 2]: the samples at which each piece starts and stops, in order.

    A piece that is too long is cut where it is quietest, or at one of `known_pauses` (samples).
    Pieces meet.
    """
    step, levels = _levels(samples, sample_rate)
    if not len(levels):
        return np.array([[0, len(samples)]] if len(samples) else [], np.int64).reshape(-1, 2)
    loudness = _smoothed(levels, _PAUSE_STEPS)
    if known_pauses is not None:
        loudness[np.minimum(known_pauses // step, len(levels) - 1)] = -np.inf
    longest = max(round(longest_seconds * sample_rate / step), 2)
    shortest = min(_SHORTEST_STEPS, longest // 2)
    pieces, waiting = [], [[0, len(levels)]]
    while waiting:
        start, stop = waiting.pop()
        if stop - start <= longest:
            pieces.append((start * step, len(samples) if stop == len(levels) else stop * step))
            continue
        # Looking only so far ahead keeps the time linear.
        last = min(stop - shortest, start + 8 * longest)
        cut = start + shortest + int(loudness[start + shortest : last + 1].argmin())
        waiting += [cut, stop], [start, cut]
    return np.array(pieces, np.int64).reshape(-1, 2)


def quietest_point(samples: np.ndarray, sample_rate: int) -> int:
    """The sample at the middle of the clearest pause."""
    step, levels = _levels(samples, sample_rate)
    return step * int(_smoothed(levels, _PAUSE_STEPS).argmin()) if len(levels) else 0


def _levels(samples: np.ndarray, sample_rate: int) -> tuple[int, np.ndarray]:
    """The samples in a step, and each step's decibels. Differencing takes out hum and offset."""
    step = max(sample_rate // _STEPS_A_SECOND, 2)
    steps = samples[: len(samples) // step * step].reshape(-1, step)
    blocks = np.split(steps, range(_BLOCK_STEPS, len(steps), _BLOCK_STEPS))
    powers = np.concatenate([np.square(np.diff(block)).mean(axis=1) for block in blocks])
    return step, 10 * np.log10(powers.astype(np.float64) + 1e-12)


def _smoothed(levels: np.ndarray, width: int) -> np.ndarray:
    return np.convolve(np.pad(levels, width // 2, "reflect"), np.full(width, 1 / width), "valid")
