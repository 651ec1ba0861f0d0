"""The likeliest graphones that spell each word, by a beam search that goes letter by letter.

Paths are never merged, so those that reach a word's end are an n-best list. Each is then scored
again by an n-gram that reads the other way, which sees the context that the first could not.
"""

from typing import NamedTuple

import numpy as np

from asrkit.kernels.jit import kernel, leaf_kernel
from asrkit.lm.lookup import LmTable, end_score, lower_bound, step
from asrkit.lm.trie import ROOT

# What a path has said so far. From `UNSTRESSED` on, each primary stress adds one.
SILENT, UNSTRESSED, STRESSED_ONCE, STRESSED_AGAIN = range(4)
NO_GRAPHONE = _UNLISTED = -1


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
    worst: np.ndarray  # [letters + 1], the place of the lowest score, once the beam is full
    scores: np.ndarray
    states: np.ndarray
    said: np.ndarray
    graphones: np.ndarray
    origins: np.ndarray  # the path without its last graphone, as position * width + place


class _Steps(NamedTuple):
    """[graphones of one spelling, width]: what each adds to each path, and the state after it."""

    gains: np.ndarray
    states: np.ndarray


def search(model: GraphoneModel, words: Spellings, width: int) -> Candidates:
    """Up to `width` paths for each word."""
    rows = int(np.diff(words.offsets).max(initial=0)) + 1
    counts, worst = np.zeros((2, rows), np.int64)
    paths = _Paths(counts, worst, np.zeros((rows, width)), *np.zeros((4, rows, width), np.int64))
    found = Candidates(
        np.full((len(words.offsets) - 1, width), -np.inf),
        np.full((width, len(words.choices)), NO_GRAPHONE),
    )
    shape = int(np.diff(words.choices).max(initial=0)), width
    steps = _Steps(np.empty(shape, np.float32), np.empty(shape, np.int64))
    _search(model, words, paths, steps, found)
    return found


@kernel
def _search(
    model: GraphoneModel, words: Spellings, paths: _Paths, steps: _Steps, found: Candidates
) -> None:
    for word in range(len(words.offsets) - 1):
        start, length = words.offsets[word], words.offsets[word + 1] - words.offsets[word]
        paths.counts[length], paths.scores[length, 0] = min(length, 1), 0
        paths.states[length, 0], paths.said[length, 0] = model.leftward.start, SILENT
        for position in range(length - 1, -1, -1):
            paths.counts[position] = 0
            for letters in range(1, min(words.choices.shape[1], length - position) + 1):
                choice, origin = words.choices[start + position, letters - 1], position + letters
                if choice[0] < choice[1]:
                    for path in range(paths.counts[origin]):
                        _look_up(model.leftward, paths.states[origin, path], choice, steps, path)
                    _extend(model, paths, origin, position, choice, steps)
        for place in range(paths.counts[0]):
            graphones = found.graphones[place, start : start + length]
            found.scores[word, place] = _read_rightward(model, paths, place, graphones)


@leaf_kernel
def _look_up(table: LmTable, state: int, choice: np.ndarray, steps: _Steps, path: int) -> None:
    """`step` for a range of graphones. Their arcs lie together, so one search finds them all."""
    first, count, backed_off = choice[0] + 1, choice[1] - choice[0], np.float32(0)
    for row in range(count):
        steps.states[row, path] = _UNLISTED
    while state != ROOT:
        start, end = int(np.int64(table.offsets[state])), int(np.int64(table.offsets[state + 1]))
        for arc in range(lower_bound(table.labels, start, end, first), end):
            row = table.labels[arc] - first
            if row >= count:
                break
            if steps.states[row, path] == _UNLISTED:
                steps.gains[row, path] = backed_off + table.scores[arc]
                steps.states[row, path] = table.destinations[arc]
        backed_off, state = backed_off + table.backoffs[state], table.shorter[state]
    for row in range(count):
        if steps.states[row, path] == _UNLISTED:
            steps.gains[row, path] = backed_off + table.scores[first + row]
            steps.states[row, path] = table.destinations[first + row]


@leaf_kernel
def _extend(
    model: GraphoneModel,
    paths: _Paths,
    origin: int,
    position: int,
    choice: np.ndarray,
    steps: _Steps,
) -> None:
    """Add each graphone to each path at `origin`. Once the beam is full, one replaces the worst."""
    width, scores = paths.scores.shape[1], paths.scores[position]
    count, worst = paths.counts[position], paths.worst[position]
    to_beat = scores[worst] if count == width else -np.inf
    for graphone in range(choice[0], choice[1]):
        row, effect = graphone - choice[0], model.effects[graphone]
        for path in range(paths.counts[origin]):
            score = paths.scores[origin, path] + steps.gains[row, path]
            if position and score <= to_beat:
                continue
            state, said = steps.states[row, path], paths.said[origin, path]
            if effect != SILENT:
                said = min(max(said, UNSTRESSED) + effect - UNSTRESSED, STRESSED_AGAIN)
            if position == 0:
                score += end_score(model.leftward, state) + model.final_scores[said]
                if score <= to_beat or said == SILENT:
                    continue
            place, count = worst if count == width else count, min(count + 1, width)
            scores[place], paths.states[position, place] = score, state
            paths.said[position, place], paths.graphones[position, place] = said, graphone
            paths.origins[position, place] = origin * width + path
            if count == width:
                worst, to_beat = _lowest(scores)
    paths.counts[position], paths.worst[position] = count, worst


@leaf_kernel
def _lowest(scores: np.ndarray) -> tuple[int, float]:
    """The first place of the lowest score, and that score."""
    place, lowest = 0, scores[0]
    for index in range(1, len(scores)):
        place, lowest = index if scores[index] < lowest else place, min(lowest, scores[index])
    return place, lowest


@leaf_kernel
def _read_rightward(
    model: GraphoneModel, paths: _Paths, place: int, graphones: np.ndarray
) -> float:
    """Write a whole path to `graphones` [letters], and give the mean of its two scores."""
    position, state = 0, model.rightward.start
    score = paths.scores[0, place] + model.final_scores[paths.said[0, place]]
    while position < len(graphones):
        graphones[position] = paths.graphones[position, place]
        gain, reached = step(model.rightward, state, graphones[position] + 1)
        score, state = score + gain, int(reached)
        position, place = divmod(paths.origins[position, place], paths.scores.shape[1])
    return (score + end_score(model.rightward, state)) / 2
