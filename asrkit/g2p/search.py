"""The likeliest graphones that spell each word, by a beam search that goes letter by letter."""

from typing import NamedTuple

import numpy as np

from asrkit.jit import kernel
from asrkit.lm.lookup import LmTable, end_score, step
from asrkit.ragged import offsets_of

# What a path has said so far. From `UNSTRESSED` on, each primary stress adds one.
SILENT, UNSTRESSED, STRESSED_ONCE, STRESSED_AGAIN = range(4)
NO_GRAPHONE = -1


class GraphoneModel(NamedTuple):
    """Graphone g is the word g + 1 of `ngrams`.

    Attributes:
        effects: [graphones], what a graphone says by itself: `SILENT`, `UNSTRESSED` and so on.
        final_scores: float32 [4], the score of ending a word after saying that.
    """

    ngrams: LmTable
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


class _Paths(NamedTuple):
    """[letters + 1, width]: the best paths over each number of a word's letters."""

    counts: np.ndarray  # [letters + 1]
    scores: np.ndarray
    states: np.ndarray
    said: np.ndarray
    graphones: np.ndarray
    origins: np.ndarray  # the path before the last graphone, as letters * width + its place


def best_graphones(model: GraphoneModel, words: Spellings, width: int) -> list[list[int]]:
    """For each word, the best sequence that has a phone; empty if there is none."""
    shape = int(np.diff(words.offsets).max(initial=0)) + 1, width
    paths = _Paths(np.zeros(shape[0], np.int64), np.zeros(shape), *np.zeros((4, *shape), np.int64))
    found = np.full(len(words.choices), NO_GRAPHONE)
    _search(model, words, paths, found)
    is_found = found != NO_GRAPHONE
    bounds, graphones = offsets_of(is_found)[words.offsets].tolist(), found[is_found].tolist()
    return [graphones[bounds[word] : bounds[word + 1]] for word in range(len(bounds) - 1)]


@kernel
def _search(model: GraphoneModel, words: Spellings, paths: _Paths, found: np.ndarray) -> None:
    """Write each graphone of a best path into `found`, at the place of its first letter."""
    width = paths.scores.shape[1]
    for word in range(len(words.offsets) - 1):
        first, length = words.offsets[word], words.offsets[word + 1] - words.offsets[word]
        for position in range(length + 1):
            paths.counts[position] = 0
        _offer(paths, 0, 0.0, model.ngrams.start, SILENT, NO_GRAPHONE, 0)
        for position in range(length):
            for letters in range(1, min(words.choices.shape[1], length - position) + 1):
                choice = words.choices[first + position, letters - 1]
                for graphone in range(choice[0], choice[1]):
                    _extend(model, paths, position, position + letters, graphone, length)
        if paths.counts[length]:
            position, place = length, np.argmax(paths.scores[length, : paths.counts[length]])
            while position:
                graphone = paths.graphones[position, place]
                position, place = divmod(paths.origins[position, place], width)
                found[first + position] = graphone


@kernel
def _extend(
    model: GraphoneModel, paths: _Paths, start: int, stop: int, graphone: int, length: int
) -> None:
    """Put the graphone after each path that ends at `start`."""
    width, effect = paths.scores.shape[1], model.effects[graphone]
    for place in range(paths.counts[start]):
        gain, state = step(model.ngrams, paths.states[start, place], graphone + 1)
        score, said = paths.scores[start, place] + gain, paths.said[start, place]
        if effect != SILENT:
            said = min(max(said, UNSTRESSED) + effect - UNSTRESSED, STRESSED_AGAIN)
        if stop == length:
            if said == SILENT:
                continue
            score += end_score(model.ngrams, np.int64(state)) + model.final_scores[said]
        _offer(paths, stop, score, np.int64(state), said, graphone, start * width + place)


@kernel
def _offer(
    paths: _Paths, position: int, score: float, state: int, said: int, graphone: int, origin: int
) -> None:
    """A path competes with the one that has the same future, or else with the worst."""
    count, rival = paths.counts[position], 0
    for place in range(count):
        if paths.states[position, place] == state and paths.said[position, place] == said:
            rival = place
            break
        if paths.scores[position, place] < paths.scores[position, rival]:
            rival = place
    else:
        if count < paths.scores.shape[1]:
            rival, paths.scores[position, count] = count, -np.inf
            paths.counts[position] += 1
    if score > paths.scores[position, rival]:
        paths.scores[position, rival], paths.states[position, rival] = score, state
        paths.said[position, rival], paths.graphones[position, rival] = said, graphone
        paths.origins[position, rival] = origin
