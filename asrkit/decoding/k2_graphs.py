"""Graphs in the form that a user of k2 builds and takes them: by word ids, with label 0 epsilon."""

import kaldifst
import numpy as np
import torch

from asrkit.errors import require
from asrkit.g2p.missing import guess_pronunciations
from asrkit.graph.classes.compiling import Request, class_grammar, compile_classes
from asrkit.graph.decoding import decoding_graph
from asrkit.graph.grammar import backoff_label
from asrkit.graph.graph import EPSILON, FINAL, Arcs, Graph
from asrkit.graph.k2_fsa import Fsa
from asrkit.graph.lexicon import lexicon_graph
from asrkit.graph.openfst import to_openfst
from asrkit.installation import load_k2
from asrkit.kernels.ragged import rows_of
from asrkit.lang.language import Language
from asrkit.lattice.best_path import Weighting
from asrkit.lattice.lattice import WordLattice
from asrkit.lattice.word_paths import arc_scores
from asrkit.lm.grammars.automaton import Automaton
from asrkit.lm.lookup import IMPOSSIBLE, LmTable
from asrkit.model.model import Model
from asrkit.search.network import lay_out


def compile_grammar(grammar: Graph, model: Model, language: Language) -> Graph:
    """HCLG for an acceptor of word ids, whose back-off arcs are labelled 0 or one past the last."""
    backoff = backoff_label(language.lexicon)
    _check_range("label", grammar.labels, backoff, "a word id from `Recognizer.word_ids`")
    labels = np.where(grammar.labels == backoff, EPSILON, grammar.labels)
    words = labels.clip(min=0)
    require(
        (np.where(grammar.words == backoff, 0, grammar.words) == words).all(),
        "the grammar's aux_labels differ from its labels. Pass an acceptor of word ids.",
    )
    plain = _searchable(Graph.build(grammar.select()._replace(labels=labels, words=words)), backoff)
    labels = np.where(plain.labels == EPSILON, backoff, plain.labels)
    acceptor = Graph.build(plain.select()._replace(labels=labels))
    return decoding_graph(acceptor, language, model.transitions, model.loop_scale).graph


def check_graph(graph: Graph, model: Model, language: Language) -> Graph:
    transitions, emitting = model.transitions, graph.labels > 0
    _check_range("label", graph.labels, transitions.num_pdfs, "a pdf plus 1")
    _check_range("aux_label", graph.words, len(language.lexicon.words), "a word id")
    _check_range("transition id", graph.transition_ids, transitions.num_ids, "this model's")
    ids = graph.transition_ids[emitting]
    require(
        not ids.any()
        or (ids.all() and (transitions.pdfs[ids] + 1 == graph.labels[emitting]).all()),
        "the graph's transition_ids do not fit its labels. Build it for this model.",
    )
    return _searchable(graph, transitions.num_pdfs)


def plain_lexicon(language: Language) -> Graph:
    """L without its disambiguation symbols."""
    graph = lexicon_graph(language)
    labels = np.where(graph.labels >= language.phones.size, EPSILON, graph.labels)
    graph = Graph.build(graph.select()._replace(labels=labels))
    return Graph.build(graph.select(graph.words != backoff_label(language.lexicon)))


def plain_grammar(grammar: Automaton, language: Language) -> Graph:
    """G of a grammar that has only the lexicon's words."""
    compiled = compile_classes(grammar, grammar.source, Request(), language, guess_pronunciations)
    require(
        not compiled.classes.language.terms,
        f"{grammar.source}: its classes or unknown words have no word ids. Write their words out.",
    )
    graph = class_grammar(compiled)
    return Graph.build(graph.select()._replace(labels=np.minimum(graph.labels, graph.words)))


def table_grammar(table: LmTable) -> Graph:
    """G of an n-gram model, with a back-off arc for each history."""
    num_states, first = len(table.shorter), int(table.offsets[0])
    states = np.arange(num_states)
    states[[0, table.start]] = table.start, 0
    sources = states[rows_of(np.diff(table.offsets.astype(np.int64)))]
    symbols, scores = table.labels[first:].astype(np.int64), table.scores[first:]
    words = np.where(symbols < len(table.symbols), symbols, 0)
    labels = np.where(symbols == table.end, FINAL, words)
    is_kept = (labels != EPSILON) & (scores > IMPOSSIBLE)
    ngrams = sources, states[table.destinations[first:]], labels, scores, words
    backoffs = Arcs(states[1:], states[table.shorter[1:]], EPSILON, table.backoffs[1:])
    return Graph.build(Arcs(*(column[is_kept] for column in ngrams)), backoffs)


def lattice_fsa(lattice: WordLattice | None, weighting: Weighting) -> Fsa:
    """An acceptor of word ids, whose arcs also have `am_scores`, `lm_scores` and `end_frames`.

    Without a lattice, it accepts only the empty sentence.
    """
    if lattice is None:
        arcs, am_scores, lm_scores, end_frames = [], *np.zeros((3, 0), np.float32)
    else:
        scores, places = arc_scores(lattice, weighting), np.arange(lattice.num_arcs)
        arcs = [Arcs(lattice.sources, lattice.destinations, lattice.words, scores, 0, 1 + places)]
        am_scores, lm_scores = lattice.acoustic_scores, lattice.graph_scores
        end_frames = lattice.frames[lattice.destinations]
    graph = Graph.build(*arcs, Arcs(lattice.num_states - 1 if lattice else 0, 0, FINAL))
    fsa = load_k2().Fsa(torch.tensor(graph.arcs))
    for name, values, kind in (
        ("am_scores", am_scores, torch.float32),
        ("lm_scores", lm_scores, torch.float32),
        ("end_frames", end_frames, torch.int32),
    ):
        setattr(fsa, name, torch.tensor(np.append(0, values)[graph.transition_ids], dtype=kind))
    return fsa


def _searchable(graph: Graph, highest_label: int) -> Graph:
    """Drop the arcs that add nothing, and refuse now what would fail in the first search."""
    require((graph.scores < np.inf).all(), "the graph has a score that is NaN or +infinity.")
    # k2.add_epsilon_self_loops adds these, only to make composition work.
    idle = (graph.labels == EPSILON) & (graph.sources == graph.destinations)
    idle &= (graph.words == 0) & (graph.scores == 0)
    graph = Graph.build(graph.select(~idle & (graph.scores > -np.inf)))
    require(
        _has_path(graph),
        "no path leads from the graph's start to its final state, so it accepts nothing.",
    )
    lay_out(graph, highest_label)  # refuses cycles of epsilons
    return graph


def _has_path(graph: Graph) -> bool:
    fst = to_openfst(graph)
    kaldifst.connect(fst)
    return fst.num_states > 0


def _check_range(name: str, values: np.ndarray, highest: int, meaning: str) -> None:
    wrong = values[(values < FINAL) | (values > highest)]
    require(
        not len(wrong),
        f"the graph has the {name} {wrong[:1].sum()}. Each must be {meaning}, at most {highest}.",
    )
