"""The model of unknown words: a back-off n-gram of phones, written out as an acceptor.

Bazzi and Glass (2002), "A multi-class approach for modelling out-of-vocabulary words".
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from pathlib import Path

import numpy as np

from asrkit.errors import require, some_of
from asrkit.graph.graph import FINAL, Arcs, Graph
from asrkit.kernels.jit import kernel
from asrkit.kernels.ragged import offsets_of
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.pronunciations import Phones, Pronunciation
from asrkit.lang.terms import FIRST_PHONE, INNER_PHONE, LAST_PHONE
from asrkit.lm.arpa import read_arpa
from asrkit.lm.estimation import EstimationConfig, estimate
from asrkit.lm.interpolation import interpolate
from asrkit.lm.lookup import LmTable, end_score, lm_table, step
from asrkit.lm.ngram import NgramModel
from asrkit.lm.pruning import prune
from asrkit.lm.sentences import SPECIAL_WORDS, Sentences, with_markers

_PRIOR_WORDS = 2000  # a class of so many words counts as much for its phones as the lexicon
_MOST_ARCS = 150_000  # which a trigram of 40 phones stays under
_LEAST_SCORE, _LONGEST = -20.0, 50  # of a phone, and the phones of a word that has any weight


def phone_model(language: Language, members: Sequence[Phones], order: int) -> NgramModel:
    """Of the lexicon's words, and the more like a class's `members` the more there are."""
    usual = _of_lexicon(language, order)
    if not (own := _estimated(language, members, order)):
        return usual
    return interpolate([usual, own], [_PRIOR_WORDS, len(members)])


def read_phone_model(path: Path, language: Language) -> NgramModel:
    lm, tokens = read_arpa(path), _tokens(language)
    foreign = [x for x in lm.vocabulary if x not in tokens and x.lower() not in SPECIAL_WORDS]
    require(
        not foreign,
        f"{path}: the model has no phone {some_of(foreign)}. Estimate this from pronunciations, "
        f"one on each line, in its phones: {some_of(tokens)}.",
    )
    return replace(lm, vocabulary=[tokens.get(each, each) for each in lm.vocabulary])


def unknown_acceptor(lm: NgramModel, language: Language, label: Callable[[str, str], int]) -> Graph:
    """Words of two phones or more, whose probabilities sum to one.

    `label` takes a role and a phone. A last phone has labels apart, so the chance of ending is part
    of each choice. Backing off is written out, since no class may have an arc without a word.
    """
    tokens = _tokens(language)
    lexicon = Lexicon(Pronunciation(each, (each,)) for each in tokens.values())
    while 2 * len(tokens) * len((table := lm_table(lm, lexicon)).shorter) > _MOST_ARCS:
        if (size := sum(lm.counts) * 2 // 3) < lm.counts[0]:
            break
        lm = prune(lm, size=size)
    count = len(table.shorter)
    scores, targets = np.empty((count, len(tokens) + 1)), np.empty((count, len(tokens)), int)
    _write_out(table, scores, targets)
    weights = np.exp(scores.clip(min=_LEAST_SCORE))
    phones, endings, onward = weights[:, :-1], weights[:, -1], np.zeros(count)
    for _ in range(_LONGEST):  # the weight of all ways on from each state, with a phone or more
        onward = (phones * (onward + endings)[targets]).sum(1)
    inner, last = (np.log(phones * x[targets] / onward[:, None]) for x in (onward, endings))
    first = inner[table.start] - np.logaddexp.reduce(inner[table.start])
    roles = FIRST_PHONE, INNER_PHONE, LAST_PHONE
    firsts, inners, lasts = (np.array([label(role, x) for x in tokens]) for role in roles)
    sources, end = np.repeat(1 + np.arange(count), len(tokens)), count + 1
    inners, lasts = np.tile(inners, count), np.tile(lasts, count)
    return Graph.build(
        Arcs(0, 1 + targets[table.start], firsts, first, firsts),
        Arcs(sources, 1 + targets.ravel(), inners, inner.ravel(), inners),
        Arcs(sources, end, lasts, last.ravel(), lasts),
        Arcs(end, 0, FINAL),
    )


@kernel
def _write_out(table: LmTable, scores: np.ndarray, targets: np.ndarray) -> None:
    for state in range(len(targets)):
        scores[state, -1] = end_score(table, state)
        for phone in range(targets.shape[1]):
            scores[state, phone], targets[state, phone] = step(table, state, phone + 1)


def _tokens(language: Language) -> dict[str, str]:
    """Each phone of speech as a word. Its name will not do, where `E` and `e` differ."""
    phones = language.phones
    usable = (x for x in phones.names if all((x, place) in phones.ids for place in "BIE"))
    return {x: f"{i:09}" for i, x in enumerate(x for x in usable if x not in phones.silences)}


@lru_cache(maxsize=2)
def _of_lexicon(language: Language, order: int) -> NgramModel:
    """Kept, as a program may compile many grammars."""
    lm = _estimated(language, [entry.phones for entry in language.lexicon.pronunciations], order)
    require(lm, "the lexicon has no word of speech to learn unknown words from. Add some.")
    assert lm is not None
    return lm


def _estimated(language: Language, words: Sequence[Phones], order: int) -> NgramModel | None:
    tokens = _tokens(language)
    ids = {phone: number for number, phone in enumerate(tokens, len(SPECIAL_WORDS))}
    if not (spoken := [each for each in words if ids.keys() >= set(each)]):
        return None
    text = np.fromiter(map(ids.__getitem__, chain.from_iterable(spoken)), np.int32)
    marked = with_markers(text, offsets_of(np.fromiter(map(len, spoken), int)))
    return estimate(Sentences([*SPECIAL_WORDS, *tokens.values()], marked), EstimationConfig(order))[
        0
    ]
