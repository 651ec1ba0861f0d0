"""LG: a grammar with its words spelt out in phones, and optional pauses between them."""

import numpy as np

from asrkit.graph.determinization import determinize, share_tails
from asrkit.graph.grammar import backoff_label
from asrkit.graph.graph import EPSILON, FINAL, Arcs, Graph
from asrkit.graph.lexicon import disambiguated_phones
from asrkit.graph.minimization import minimize
from asrkit.graph.numbering import trimmed
from asrkit.graph.stochasticity import CheckedGraph, stochasticity
from asrkit.kernels.ragged import gather_rows
from asrkit.lang.language import Language

# The first templates, after their common end. Pronunciations follow.
_PAUSE, _BACK_OFF, _NO_PAUSE, _FIRST_PRONUNCIATION = range(1, 5)
# A state that is entered with more chances of a pause than this is not copied for each of them.
_MAX_COPIES = 3


def compose_lexicon(grammar: Graph, language: Language) -> CheckedGraph:
    """min(det(L ∘ G)). Labels from `phones.size` up are disambiguation symbols.

    The first of those are G's own, from its back-off label up.
    """
    templates, entries, symbols = _templates(language, grammar)
    paused = _with_pauses(grammar, language, entries, symbols)
    graph = minimize(determinize(paused, templates))
    return CheckedGraph(graph, {"L∘G": stochasticity(paused), "LG": stochasticity(graph)})


def _templates(language: Language, grammar: Graph) -> tuple[Graph, np.ndarray, np.ndarray]:
    """A chain of arcs for each pronunciation and symbol of G, and the first state of each."""
    table, back_off = language.table, language.phones.size
    rows = np.flatnonzero(np.isin(table.words, grammar.labels))
    labels, offsets = disambiguated_phones(language, rows)
    more = np.arange(1, grammar.labels.max() - backoff_label(language.lexicon) + 1)
    labels = labels + len(more) * (labels > back_off)
    states = _FIRST_PRONUNCIATION + np.arange(len(labels))
    symbols = _FIRST_PRONUNCIATION + len(labels) - 1 + more
    following = states + 1
    following[offsets[1:] - 1] = 0
    no_pause = labels.max(initial=back_off + len(more)) + 1
    templates, stand_ins = share_tails(
        Graph.build(
            Arcs(0, 0, FINAL),
            Arcs(_PAUSE, 0, language.phones.optional_silence),
            Arcs(_BACK_OFF, 0, back_off),
            Arcs(_NO_PAUSE, 0, no_pause),
            Arcs(states, following, labels),
            Arcs(symbols, 0, back_off + more),
        )
    )
    entries = np.zeros(len(table.words), np.int64)
    entries[rows] = stand_ins[states[offsets[:-1]]]
    return templates, entries, np.append(_BACK_OFF, symbols)


def _with_pauses(
    grammar: Graph, language: Language, entries: np.ndarray, symbols: np.ndarray
) -> Graph:
    """G with an arc for each pronunciation, labelled by its template.

    A word leads to a *gap*: a state for one of G's and one chance of a pause. From there a pause
    leads to G's state, and copies of that state's arcs go on without one.
    """
    table, labels, back_off = language.table, grammar.labels, backoff_label(language.lexicon)
    is_word = (labels > EPSILON) & (labels < back_off)
    spoken, others = np.flatnonzero(is_word), np.flatnonzero(~is_word)
    owners, rows = gather_rows(table.word_offsets, labels[spoken])
    spoken = spoken[owners]

    # The first gap is the start.
    chances = np.append(language.silence_probability, table.pause_probabilities)
    chances, kinds = np.unique(chances, return_inverse=True)
    keys = np.append(0, grammar.destinations[spoken]).astype(np.int64) * len(chances)
    keys, gaps = np.unique(keys + kinds[np.append(0, rows + 1)], return_inverse=True)
    numbers = np.arange(len(keys))
    numbers[[0, gaps[0]]] = gaps[0], 0
    states, chances, base = keys // len(chances), chances[keys % len(chances)], len(keys)

    direct = Graph.build(
        Arcs(
            base + grammar.sources[spoken],
            numbers[gaps[1:]],
            entries[rows],
            grammar.scores[spoken] + table.scores[rows],
            grammar.words[spoken],
        ),
        Arcs(
            base + grammar.sources[others],
            base + grammar.destinations[others],
            np.where(
                labels[others] == FINAL, FINAL, symbols[(labels[others] - back_off).clip(min=0)]
            ),
            grammar.scores[others],
        ),
        Arcs(numbers, base + states, _PAUSE, np.log(chances)),
    )
    shares, no_pause = np.bincount(states)[states] > _MAX_COPIES, np.log1p(-chances)
    owners, arcs = gather_rows(direct.arc_offsets, base + states[~shares])
    copies = direct.select(arcs)._replace(
        sources=numbers[~shares][owners], scores=direct.scores[arcs] + no_pause[~shares][owners]
    )
    links = Arcs(numbers[shares], base + states[shares], _NO_PAUSE, no_pause[shares])
    return trimmed(Graph.build(direct.select(), copies, links))
