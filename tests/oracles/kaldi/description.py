"""One of asrkit's trained models in Kaldi's terms, since the ports cannot train a triphone tree."""

from pathlib import Path

import numpy as np

from asrkit.decoding.compiling import ngram_graph
from asrkit.graph.graph import FINAL, Graph
from asrkit.lm.arpa import read_arpa
from asrkit.model.model import Model
from asrkit.tree.tree import LEAF, Tree
from benchmarks.workload import mixtures_of
from tests.oracles.kaldi.objects import EventMap
from tests.oracles.kaldi.recipe import System


def describe(model: Model, arpa: Path, has_positions: bool = True) -> System:
    """Without positions, the first variant of each phone stands for them all."""
    language, transitions, front_end = model.language, model.transitions, model.acoustic.front_end
    phones, tree = language.phones, transitions.tree
    ids = range(1, phones.size)
    kept = [i for i in ids if has_positions or phones.families[i] != phones.families[i - 1]]

    def symbol(phone: int) -> str:
        name, position = phones.phones[phone - 1]
        return f"{name}_{position}" if position and has_positions else name

    models = {"final.mdl": mixtures_of(model.acoustic.gmm)}
    if model.acoustic.adaptation is not None:
        models["final.alimdl"] = mixtures_of(model.acoustic.adaptation.unadapted)
    matrix = None if front_end.transform is None else front_end.transform.matrix.numpy()
    return System(
        [symbol(phone) for phone in kept],
        [symbol(phone) for phone in kept if phones.is_silence[phone]],
        [tuple(state[:2] for state in transitions.topologies[phone]) for phone in kept],
        (tree.width, tree.centre, _event_map(tree, kept)),
        1000 * np.exp(transitions.log_probabilities[np.isin(transitions.phones, [0, *kept])]),
        [
            (word, probability, [*map(symbol, phones.encode(sounds))])
            for word, sounds, probability in language.lexicon.pronunciations
        ],
        _grammar_text(ngram_graph(read_arpa(arpa), arpa, language), language.lexicon.words),
        models,
        matrix,
        getattr(front_end.context, "left", 0),
        front_end.extractor.config.sample_rate,
    )


def _event_map(tree: Tree, kept: list[int]) -> EventMap:
    """As in Kaldi's trees, the first questions are about the phone in the centre."""

    def below(node: int) -> EventMap:
        column, question, yes, no = tree.nodes[node].tolist()
        if column == LEAF:
            return question
        is_class, answers = column == tree.width, tree.questions[question]
        values = np.flatnonzero(answers if is_class else answers[[0, *kept]]).tolist()
        return -1 if is_class else column, values, below(yes), below(no)

    def split(groups: list[tuple[tuple[int, ...], list[int]]]) -> EventMap:
        if half := len(groups) // 2:
            asked = sorted(phone for _, members in groups[:half] for phone in members)
            return tree.centre, asked, split(groups[:half]), split(groups[half:])
        roots = groups[0][0]
        return below(roots[0]) if len(set(roots)) == 1 else (-1, [*map(below, roots)])

    sharing: dict[tuple[int, ...], list[int]] = {}
    for number, roots in enumerate(tree.roots[kept], 1):
        sharing.setdefault(tuple(roots[roots >= 0].tolist()), []).append(number)
    return split(list(sharing.items()))


def _grammar_text(grammar: Graph, words: tuple[str, ...]) -> str:
    inputs, outputs = ["<eps>", *words, "#0"], ["<eps>", *words, "<eps>"]
    columns = grammar.sources, grammar.destinations, grammar.labels, -grammar.scores
    return "\n".join(
        f"{source} {cost}"
        if label == FINAL
        else f"{source} {destination} {inputs[label]} {outputs[label]} {cost}"
        for source, destination, label, cost in zip(*(c.tolist() for c in columns), strict=True)
    )
