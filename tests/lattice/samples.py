"""Small random word lattices with a header, and every path through them."""

from dataclasses import fields

import numpy as np

from asrkit.lang.phones import PhoneSet
from asrkit.lattice.best_path import Weighting
from asrkit.lattice.header import LatticeHeader, TransitionTable
from asrkit.lattice.lattice import WordLattice

WEIGHTING = Weighting(10.0, 0.5)
# Each phone has one state: id 2p - 1 loops in phone p, and 2p leaves it.
_PHONES = np.arange(1, 10, dtype=np.int32) // 2
_LEAVES = (np.arange(9, dtype=np.int32) % 2 == 0) & (_PHONES > 0)
HEADER = LatticeHeader(
    ("<noise>", "a", "b", "città"),
    frozenset({1}),
    0.01,
    WEIGHTING,
    PhoneSet((("SIL", ""), ("SIL", "S"), ("A", "S"), ("B", "S")), ("SIL",)),
    TransitionTable(
        _PHONES,
        0 * _PHONES,
        _LEAVES.astype(np.int32),
        np.maximum(_PHONES - 2, 0),
        np.maximum(2 * _PHONES - 1, 0),
        _LEAVES.astype(np.int32),
    ),
)


def sample_lattice(seed, states=7):
    random = np.random.default_rng(seed)
    pairs = [
        (source, destination)
        for source in range(states)
        for destination in range(source + 1, min(source + 4, states))
        for _ in range(random.integers(destination == source + 1, 3))
    ]
    sources, destinations = np.array(pairs, np.int32).reshape(-1, 2).T.copy()
    frames = np.append(0, np.cumsum(random.integers(2, 9, states - 1))).astype(np.int32)
    spans = frames[destinations] - frames[sources]
    words = random.integers(5, size=len(pairs)).astype(np.int32)
    word_frames = (random.integers(1, spans + 1) * (words > 0)).astype(np.int32)
    alignment = []
    for word, spoken, span in zip(words, word_frames, spans, strict=True):
        for phone, length in ((1, 2, 3, 4, 3)[word], spoken), (1, span - spoken):
            alignment += ([2 * phone] + [2 * phone - 1] * length)[:length]
    acoustic = (-50 * spans + random.normal(0, 10, len(pairs))).astype(np.float32)
    lexical, lm = random.uniform(-2, 0, (2, len(pairs))).astype(np.float32)
    pronunciations = np.where(words > 0, words % 2, -1).astype(np.int32)
    return WordLattice(
        *(sources, destinations, words, pronunciations, word_frames),
        *(acoustic, lexical, lm, np.array(alignment, np.int32), frames),
    )


def every_path(lattice, state=0):
    if state == lattice.num_states - 1:
        return [[]]
    return [
        [arc, *rest]
        for arc in np.flatnonzero(lattice.sources == state).tolist()
        for rest in every_path(lattice, lattice.destinations[arc])
    ]


def path_score(lattice, path, weighting=WEIGHTING):
    graph = lattice.lm_scores[path].sum(dtype=float) + lattice.lexical_scores[path].sum(dtype=float)
    acoustic = lattice.acoustic_scores[path].sum(dtype=float) / weighting.lm_weight
    return graph + acoustic - weighting.word_penalty * np.count_nonzero(lattice.words[path])


def assert_same(first, second):
    for field in fields(WordLattice):
        ours, theirs = getattr(first, field.name), getattr(second, field.name)
        np.testing.assert_array_equal(ours, theirs, field.name)
        assert np.asarray(ours).dtype == np.asarray(theirs).dtype, field.name
