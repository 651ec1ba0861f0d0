"""The tree engine, against a search of an HCLG whose G has every history written out."""

import numpy as np
import pytest

from asrkit.graph.classes.compiling import class_graph
from asrkit.graph.size import Limit
from asrkit.lm.lookup import lm_table
from asrkit.search import native
from asrkit.search.native import NativeEngine
from asrkit.search.tree.engine import TreeEngine
from asrkit.search.tree.prefix_tree import build_tree
from tests.lm.models import model_of, random_table
from tests.oracles.classes import WIDE, best, compiled, exact_grammar
from tests.oracles.paths import assert_well_formed, batch_of, random_scores
from tests.oracles.systems import random_transitions, small_language

LANGUAGE = small_language()
CLASSES = {
    "A": {"to two": 3, "a": 1, "$B tool": 4, "to": 2},
    "B": "public <b> = (/2/ eh | /1/ to a)+;",
}


@pytest.mark.parametrize("looks_ahead", [True, False])
@pytest.mark.parametrize(
    ("seed", "order", "context", "classes"),
    [
        (0, 1, (1, 0), {}),
        (1, 2, (3, 1), {}),
        (2, 3, (3, 1), {}),
        (3, 4, (2, 0), {}),
        (4, 3, (5, 2), {}),
        (5, 2, (3, 1), CLASSES),
        (6, 3, (3, 1), CLASSES),
        (7, 1, (2, 1), CLASSES),
    ],
)
def test_it_finds_the_exact_best_path(seed, order, context, classes, looks_ahead, monkeypatch):
    monkeypatch.setattr(native, "_DECODE_LINKS", 64)  # so that its memory is pruned and grown
    random, tokens = np.random.default_rng(seed), ["a", "to", "two", "tool"]
    tokens += [f"${name}" for name in classes]
    transitions = random_transitions(random, LANGUAGE.phones, *context)
    table = random_table(random, tokens, order)
    result = compiled(model_of(table, order), LANGUAGE, classes)
    language = result.classes.language
    setting = language, transitions, 0.3, lm_table(result.top, language.lexicon)
    tree = build_tree(*setting, result.classes.closed(), looks_ahead)
    exact = result._replace(top=exact_grammar(table, order, tokens, language.lexicon))
    graph = class_graph(exact, transitions, 0.3, Limit(10**7, "limit"))[0]
    scores = batch_of(*(random_scores(random, n, transitions.num_pdfs) for n in (8, 25, 50, 50)))

    engine = TreeEngine(tree, transitions.num_pdfs, 1.0)
    words, totals = best(engine, tree.graph, scores, language)
    expected = best(NativeEngine(), graph, scores, language)
    np.testing.assert_allclose(totals, expected[1], atol=0.03)
    assert words == expected[0]
    assert_well_formed(next(engine.decode(tree.graph, scores, WIDE)), 8)
