"""Small random tasks for lattice-free MMI, and its sums as plain loops over paths."""

from itertools import pairwise

import numpy as np

from asrkit.sequence.lattice_free.phone_graph import PhoneCounts, PhoneGraph, PhoneSequences
from asrkit.tree.tree import LEAF, Tree


def biphone_tree(phones):
    """Each phone but the last has other pdfs after an odd phone. Id 0 is no phone."""
    count = 2 * phones
    roots = np.vstack([[-1, -1], np.arange(count).reshape(-1, 2)])
    asking = [[0, 0, count + 2 * root, count + 2 * root + 1] for root in range(count - 2)]
    leaves = [[LEAF, pdf, 0, 0] for pdf in range(2 * count - 2)]
    return Tree(2, 1, roots, np.array(asking + leaves), np.arange(phones + 1)[None] % 2 == 1)


def random_sequences(random, phones, utterances, longest):
    lengths = random.integers(1, longest + 1, utterances)
    return PhoneSequences(random.integers(1, phones + 1, lengths.sum()), lengths)


def random_graph(seed, phones=3, utterances=4, longest=5, long_histories=3):
    random = np.random.default_rng(seed)
    sequences = random_sequences(random, phones, utterances, longest)
    return PhoneGraph(PhoneCounts.of(sequences), biphone_tree(phones), long_histories), sequences


def every_path(graph, leak, frames):
    """The weight and the pdfs of each path, with each jump spelled out."""
    moves = [[(state, graph.loop_pdfs[state], 1.0)] for state in range(graph.num_states)]
    for source, to, weight in zip(
        graph.sources, graph.destinations, graph.probabilities, strict=True
    ):
        moves[source].append((to, graph.entry_pdfs[to], weight))
    paths = [(state, weight, ()) for state, weight in enumerate(graph.initial)]
    for frame in range(frames):
        if frame:
            paths += [
                (state, weight * leak * initial, pdfs)
                for _, weight, pdfs in paths
                for state, initial in enumerate(graph.initial)
            ]
        paths = [
            (to, w * more, (*pdfs, pdf)) for at, w, pdfs in paths for to, pdf, more in moves[at]
        ]
    return [(weight, pdfs) for _, weight, pdfs in paths]


def paths_near(graph, phones, durations, places, tolerance):
    """The same for one utterance's phones, where each frame has one that is near its place."""
    steps = graph.steps(PhoneSequences(phones, np.array([len(phones)])))
    spans = list(pairwise([-np.inf, *np.cumsum(durations)[:-1], np.inf]))
    entry, loop = (each[steps.destinations] for each in (graph.entry_pdfs, graph.loop_pdfs))
    paths = [(at, graph.initial[steps.destinations[at]], (loop[at],)) for at in range(len(phones))]
    paths += [
        (at, graph.initial[steps.sources[at]] * steps.probabilities[at], (entry[at],))
        for at in range(len(phones))
    ]
    for frame, place in enumerate(places):
        if frame:
            paths = [(at, w, (*pdfs, loop[at])) for at, w, pdfs in paths] + [
                (at + 1, w * steps.probabilities[at + 1], (*pdfs, entry[at + 1]))
                for at, w, pdfs in paths
                if at + 1 < len(phones)
            ]
        paths = [
            x for x in paths if spans[x[0]][0] - tolerance <= place < spans[x[0]][1] + tolerance
        ]
    return [(weight, pdfs) for _, weight, pdfs in paths]


def summed(paths, scores):
    """The log total of those paths under torch scores [frames, pdfs], with its gradient."""
    weights, pdfs = map(np.array, zip(*paths, strict=True))
    along = scores[np.arange(len(scores)), pdfs].sum(1)
    return (along + scores.new_tensor(np.log(weights))).logsumexp(0)
