"""Classes and grammars from text, and the probabilities of their sentences by brute force."""

import math
from collections import Counter

import numpy as np

from asrkit.graph.classes.compiling import Request, compile_classes
from asrkit.graph.graph import FINAL, Arcs, Graph
from asrkit.lattice.best_path import Weighting, best_paths
from asrkit.lm.grammars.jsgf import parse_jsgf
from asrkit.lm.grammars.lists import list_of
from asrkit.search.engine import DecodeOptions
from tests.lm.models import log_probability
from tests.oracles.engines import total
from tests.oracles.paths import arcs_by_state

WIDE = DecodeOptions(0.5, 1000, 3, 1 << 20)


def no_guess(language, words):
    return []


def jsgf(text):
    return parse_jsgf(list(enumerate(text.splitlines(), 1)), "g.jsgf")


def request_of(classes=(), unknown=(), slots=()):
    """A class is JSGF, or phrases."""
    own = {n: jsgf(x) if isinstance(x, str) else list_of(x, n) for n, x in dict(classes).items()}
    return Request(own, dict(unknown), slots)


def compiled(top, language, *request):
    return compile_classes(top, "top", request_of(*request), language, no_guess)


def sentences_of(graph, language, most):
    """{spellings: probability}, of G's sentences of up to that many words. Symbols are skipped."""
    leaving, found, stack = arcs_by_state(graph), Counter(), [(0, (), 0.0)]
    while stack:
        state, words, score = stack.pop()
        for arc, destination, label, step in leaving[state]:
            word = graph.words[arc]
            if label == FINAL:
                found[words] += math.exp(score + step)
            elif not word or len(words) < most:
                more = (language.lexicon.words[word - 1],) if word else ()
                stack.append((destination, words + more, score + step))
    return found


def exact_grammar(table, order, tokens, lexicon):
    """G with a state for every history, and so with no back-off."""
    histories, rows = [("<s>",)[: order - 1]], []
    for state, history in enumerate(histories):
        rows.append((state, 0, FINAL, log_probability(table, order, history, "</s>"), 0))
        for token in tokens:
            following = (*history, token)[max(len(history) + 2 - order, 0) :]
            if following not in histories:
                histories.append(following)
            word, score = lexicon.find_word(token), log_probability(table, order, history, token)
            rows.append((state, histories.index(following), word, score, word))
    return Graph.build(Arcs(*map(np.array, zip(*rows, strict=True))))


def best(engine, graph, scores, language):
    """Each utterance's words with their classes, and the scores of those paths."""
    weighting = Weighting(1 / WIDE.acoustic_scale, 0)
    paths = [best_paths(each, [weighting])[0] for each in engine.decode(graph, scores, WIDE)]
    terms = language.terms
    words = [[terms[w][:3] if w in terms else w for w in path.words.tolist()] for path in paths]
    return words, np.array([total(path, WIDE.acoustic_scale) for path in paths])
