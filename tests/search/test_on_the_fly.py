"""The search on the fly, against a search of the graph that was expanded by brute force."""

import numpy as np
import pytest

from asrkit.graph.graph import FINAL, Arcs, Graph
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.pronunciations import Pronunciation
from asrkit.lattice.best_path import Weighting, best_paths
from asrkit.lattice.posteriors import arc_posteriors
from asrkit.lm.lookup import end_score, lm_table, step
from asrkit.lm.ngram import NgramModel, Ngrams
from asrkit.search import native
from asrkit.search.engine import DecodeOptions
from asrkit.search.native import NativeEngine
from asrkit.search.on_the_fly import LmDifference
from tests.oracles.paths import batch_of, random_graph, random_scores

WORDS = ["a", "b", "c"]


def random_lm(random, order):
    orders = []
    for length in range(1, order + 1):
        words = np.unique(random.integers(5, size=(25, length)), axis=0)
        words = np.arange(5)[:, None] if length == 1 else words
        weights = -3 * random.random((2, len(words)), np.float32)
        orders.append(Ngrams(words.astype(np.int32), *weights))
    lexicon = Lexicon(Pronunciation(word, ("x",)) for word in WORDS)
    return lm_table(NgramModel([*WORDS, "<s>", "</s>"], tuple(orders)), lexicon)


def expanded(graph, small, large):
    """A state for each (state, history, history) that can be reached."""
    keys, rows = [(0, small.start, large.start)], []
    for source, (state, old, new) in enumerate(keys):
        for arc in np.flatnonzero(graph.sources == state):
            word, label, change, histories = graph.words[arc], graph.labels[arc], 0.0, (old, new)
            if label == FINAL:
                change = end_score(large, new) - end_score(small, old)
            elif word:
                before, after = step(small, old, word), step(large, new, word)
                change, histories = after[0] - before[0], (before[1], after[1])
            if (key := (graph.destinations[arc], *histories)) not in keys:
                keys.append(key)
            rows.append((source, keys.index(key), label, graph.scores[arc] + change, word))
    return Graph.build(Arcs(*map(np.array, zip(*rows, strict=True))))


@pytest.mark.parametrize("links", [2, 1 << 16])
@pytest.mark.parametrize("seed", range(6))
def test_the_lattice_is_that_of_the_expanded_graph(seed, links, monkeypatch):
    monkeypatch.setattr(native, "_DECODE_LINKS", links)
    random = np.random.default_rng(seed)
    graph = random_graph(random)
    words = random.integers(-3, 4, graph.num_arcs).clip(0) * (graph.labels != FINAL)
    graph = Graph.build(graph.select()._replace(words=words))
    models = LmDifference(random_lm(random, 2), random_lm(random, 3))
    scores, options = batch_of(random_scores(random, 25)), DecodeOptions(0.3, 1000, 4, 1 << 20)

    [found] = NativeEngine(models).decode(graph, scores, options)
    [expected] = NativeEngine().decode(expanded(graph, *models), scores, options)
    [plain] = NativeEngine().decode(graph, scores, options)
    totals = [arc_posteriors(lattice, 0.3)[1] for lattice in (found, expected, plain)]
    assert totals[0] == pytest.approx(totals[1], abs=1e-3)
    assert totals[0] != pytest.approx(totals[2], abs=1e-3)
    assert found.graph.num_arcs == expected.graph.num_arcs
    paths = [best_paths(lattice, [Weighting(1 / 0.3, 0)])[0] for lattice in (found, expected)]
    assert paths[0].words.tolist() == paths[1].words.tolist()
