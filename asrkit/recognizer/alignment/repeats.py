"""Telling which copy of a repeated text each run of found words is.

The sound cannot, so the runs are placed where the text between them best fits the speech between.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from asrkit.kernels.ragged import offsets_of
from asrkit.recognizer.alignment.tokens import WrittenToken

_MOST_COPIES = 200  # of a run, nearest to where its time would put it
_PHONE_FRAMES, _GOING_BACK = (4, 20), 10.0


def best_places(
    words: np.ndarray, tokens: Sequence[WrittenToken], is_speech: np.ndarray
) -> np.ndarray:
    """New places for `words` [n, 3], each a place, a first frame and an end, in order of time."""
    if not len(words):
        return words[:, 0]
    numbers: dict[tuple[str, ...], int] = {}
    text = np.array([numbers.setdefault(x.variants[0].phones, len(numbers)) for x in tokens])
    counts, order = np.bincount(text), np.argsort(text, kind="stable")
    occurrences = np.split(order, np.cumsum(counts))
    phones = offsets_of(np.array([token.fewest_phones for token in tokens]))
    # The speech so far, counted in phones, at the pace of the words that were found.
    speech, said = offsets_of(is_speech), np.diff(phones)[words[:, 0]].sum()
    pace = (speech[words[:, 2]] - speech[words[:, 1]]).sum() / max(said, 1)
    heard = speech / np.clip(pace, *_PHONE_FRAMES)
    is_new = (np.diff(words[:, 0]) != 1) | (heard[words[1:, 1]] - heard[words[:-1, 2]] > 4)
    runs = np.split(words, np.flatnonzero(is_new) + 1)

    def copies(run: np.ndarray) -> np.ndarray:
        """The first place of each."""
        own = text[run[:, 0]]
        rarest = int(counts[own].argmin())
        firsts = occurrences[own[rarest]] - rarest
        firsts = firsts[(firsts >= 0) & (firsts <= len(text) - len(own))]
        firsts = firsts[(text[firsts[:, None] + np.arange(len(own))] == own).all(1)]
        expected = phones[-1] * heard[run[0, 1]] / max(heard[-1], 1)
        return np.sort(firsts[np.argsort(abs(phones[firsts] - expected))[:_MOST_COPIES]])

    # The two ends of the recording are runs too, of no words.
    firsts = [np.zeros(1, int), *map(copies, runs), np.array([len(text)])]
    sizes = [0, *map(len, runs), 0]
    frames = [(0, 0), *((run[0, 1], run[-1, 2]) for run in runs), (len(is_speech),) * 2]
    costs, sources = np.zeros(1), []
    for (earlier, size, before), (later, _, after) in pairwise(
        zip(firsts, sizes, frames, strict=True)
    ):
        skipped = phones[later] - phones[earlier + size][:, None]
        misfit = abs(skipped - (heard[after[0]] - heard[before[1]]))
        paths = costs[:, None] + np.sqrt(misfit) + _GOING_BACK * (later < earlier[:, None] + size)
        costs = paths.min(0)
        sources.append(paths.argmin(0))
    chosen, places = 0, []
    for index in range(len(runs), 0, -1):
        chosen = sources[index][chosen]
        places.append(firsts[index][chosen] + np.arange(sizes[index]))
    return np.concatenate(places[::-1])
