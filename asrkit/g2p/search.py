"""The likeliest graphones that spell each word, by a beam search that goes letter by letter.

Paths are never merged, so those that reach a word's end are an n-best list. Each is then scored
again by an n-gram that reads the other way, which sees the context that the first could not.
"""

from typing import NamedTuple

import numpy as np

from asrkit.jit import kernel
from asrkit.lm.lookup import LmTable, end_score, step

# What a path has said so far. From `UNSTRESSED` on, each primary stress adds one.
SILENT, UNSTRESSED, STRESSED_ONCE, STRESSED_AGAIN = range(4)
NO_GRAPHONE = -1


class GraphoneModel(NamedTuple):
    """Graphone g is the word g + 1 of both n-grams.

    Attributes:
        leftward, rightward: The search goes leftward, since endings decide vowels and stress.
        effects: [graphones], what a graphone says by itself: `SILENT`, `UNSTRESSED` and so on.
        final_scores: float32 [4], the score of having said that in a whole word.
    """

    leftward: LmTable
    rightward: LmTable
    effects: np.ndarray
    final_scores: np.ndarray


class Spellings(NamedTuple):
    """Words end to end, as the graphones that could begin at each of their letters.

    Attributes:
        offsets: [words + 1], where each word's letters begin.
        choices: [letters, n, 2], the first and one past the last graphone of n + 1 letters.
    """

    offsets: np.ndarray
    choices: np.ndarray


class Candidates(NamedTuple):
    """Paths that have a phone, in no order.

    Attributes:
        scores: [words, width], the mean of the two log probabilities; `-inf` where there is none.
        graphones: [width, letters], each at its first letter, and elsewhere `NO_GRAPHONE`.
    """

    scores: np.ndarray
    graphones: np.ndarray


class _Paths(NamedTuple):
    """[letters + 1, width]: the best paths from a word's end to each of its letters."""

    counts: np.ndarray  # [letters + 1]
    worst: np.ndarray  # [letters + 1], the place of the lowest score
    scores: np.ndarray
    states: np.ndarray
    said: np.ndarray
    graphones: np.ndarray
    origins: np.ndarray  # the path without its last graphone, as position * width + place


def search(model: GraphoneModel, words: Spellings, width: int) -> Candidates:
    rows = int(np.diff(words.offsets).max(initial=0)) + 1
    counts, worst = np.zeros((2, rows), np.int64)
    paths = _Paths(counts, worst, np.zeros((rows, width)), *np.zeros((4, rows, width), np.int64))
    found = Candidates(
        np.full((len(words.offsets) - 1, width), -np.inf),
        np.full((width, len(words.choices)), NO_GRAPHONE),
    )
    _search(model, words, paths, found)
    return found


@kernel
def _search(model: GraphoneModel, words: Spellings, paths: _Paths, found: Candidates) -> None:
    width = paths.scores.shape[1]
    for word in range(len(words.offsets) - 1):
        first, length = words.offsets[word], words.offsets[word + 1] - words.offsets[word]
        paths.counts[length], paths.scores[length, 0] = min(length, 1), 0
        paths.states[length, 0], paths.said[length, 0] = model.leftward.start, SILENT
        for position in range(length - 1, -1, -1):
            paths.counts[position] = 0
            for letters in range(1, min(words.choices.shape[1], length - position) + 1):
                choice = words.choices[first + position, letters - 1]
                for graphone in range(choice[0], choice[1]):
                    _extend(model, paths, position + letters, position, graphone)
        for candidate in range(paths.counts[0]):
            position, place, state = 0, candidate, model.rightward.start
            score = paths.scores[0, place] + model.final_scores[paths.said[0, place]]
            while position < length:
                graphone = paths.graphones[position, place]
                found.graphones[candidate, first + position] = graphone
                gain, reached = step(model.rightward, state, graphone + 1)
                score, state = score + gain, int(reached)
                position, place = divmod(paths.origins[position, place], width)
            found.scores[word, candidate] = (score + end_score(model.rightward, state)) / 2


@kernel
def _extend(model: GraphoneModel, paths: _Paths, origin: int, position: int, graphone: int) -> None:
    """Add the graphone to each path at `origin`. Once the beam is full, one replaces the worst."""
    width, effect = paths.scores.shape[1], model.effects[graphone]
    for source in range(paths.counts[origin]):
        gain, state = step(model.leftward, paths.states[origin, source], graphone + 1)
        score, said = paths.scores[origin, source] + gain, paths.said[origin, source]
        if effect != SILENT:
            said = min(max(said, UNSTRESSED) + effect - UNSTRESSED, STRESSED_AGAIN)
        if position == 0:
            score += end_score(model.leftward, int(state)) + model.final_scores[said]
        is_full = paths.counts[position] == width
        place = paths.worst[position] if is_full else paths.counts[position]
        if (is_full and score <= paths.scores[position, place]) or (position, said) == (0, SILENT):
            continue
        paths.scores[position, place], paths.states[position, place] = score, state
        paths.said[position, place], paths.graphones[position, place] = said, graphone
        paths.origins[position, place] = origin * width + source
        paths.counts[position] += not is_full
        paths.worst[position] = np.argmin(paths.scores[position, : paths.counts[position]])
