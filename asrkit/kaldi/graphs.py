"""A model's decoding graph from an FST: an HCLG of transition ids, or a grammar G."""

import logging
from pathlib import Path

import numpy as np

from asrkit.decoding.k2_graphs import compile_grammar
from asrkit.errors import blaming, require, some_of
from asrkit.graph.graph import EPSILON, FINAL, Graph
from asrkit.graph.size import Limit, estimate_grammar_arcs
from asrkit.hmm.transitions import TransitionModel
from asrkit.kaldi.fst import read_fst
from asrkit.kaldi.symbols import Symbols, is_disambiguation
from asrkit.kernels.ragged import distinct
from asrkit.lang.lexicon import SENTENCE_END, SENTENCE_START, Lexicon
from asrkit.model.model import Model
from asrkit.search.network import lay_out

logger = logging.getLogger(__name__)


def import_graph(path: Path, words: Symbols, model: Model, limit: Limit) -> Graph:
    """`limit` is on a graph that has to be built. An HCLG takes memory in step with its file."""
    fst = read_fst(path, words, words)
    spoken = _word_ids(fst.words, words, model.language.lexicon, path)
    with blaming(path):
        require(spoken.any(), "it puts out no words. Give an HCLG.fst or a G.fst.")
        if _is_grammar(fst, words):
            arcs = estimate_grammar_arcs(spoken, fst.num_states, model.language)
            require(
                arcs <= limit.arcs,
                f"its decoding graph would have about {arcs:,} arcs, but {limit.setting} is "
                f"{limit.arcs:,}. Give a smaller grammar or its HCLG.fst, or raise that limit.",
            )
            labels = np.where(fst.labels == FINAL, FINAL, spoken)
            grammar = Graph.build(fst.select()._replace(labels=labels, words=spoken))
            return compile_grammar(grammar, model, model.language)
        graph = _with_pdfs(fst, spoken, model.transitions)
    is_unmarked = model.language.phones.is_unmarked[model.transitions.phones]
    if is_unmarked[graph.transition_ids].any():
        logger.warning(
            "%s: its phones do not mark where words begin, so the times of words will be rough. "
            "A graph from G.fst or from an ARPA file gives exact ones.",
            path,
        )
    return graph


def _is_wordless(name: str) -> bool:
    return is_disambiguation(name) or name.lower() in (SENTENCE_START, SENTENCE_END)


def _word_ids(labels: np.ndarray, words: Symbols, lexicon: Lexicon, path: Path) -> np.ndarray:
    """The lexicon's id for each label."""
    used = distinct(labels[labels > 0], np.zeros(1, labels.dtype))
    names = [words.name(label, path) for label in used[1:].tolist()]
    ids = [lexicon.find_word(name) or EPSILON for name in names]
    pairs = zip(names, ids, strict=True)
    missing = [name for name, found in pairs if not found and not _is_wordless(name)]
    require(
        not missing,
        f"{path}: the model's lexicon lacks {len(missing)} of its words: {some_of(missing, 10)}. "
        f"Check that {words.path} belongs to it, and import the model with its lang directory.",
    )
    return np.array([EPSILON, *ids], np.int32)[used.searchsorted(labels)]


def _is_grammar(fst: Graph, words: Symbols) -> bool:
    """Whether it is an acceptor, apart from symbols such as the #0 of back-off arcs."""
    differs = (fst.labels != fst.words) & (fst.labels != FINAL)
    odd = distinct(fst.labels[differs], fst.words[differs]).tolist()
    return all(label == EPSILON or _is_wordless(words.names.get(label, "")) for label in odd)


def _with_pdfs(fst: Graph, words: np.ndarray, transitions: TransitionModel) -> Graph:
    ids = fst.labels.clip(min=EPSILON)
    advice = "Give a grammar, or the HCLG.fst that mkgraph.sh built for this very model."
    require(
        ids.max() <= transitions.num_ids,
        f"it has the input label {ids.max()}, but the model has only {transitions.num_ids} "
        f"transition ids. {advice}",
    )
    require(
        _has_fitting_loops(fst, ids, transitions) and _follows_hmms(fst, ids, transitions),
        "its input labels are not this model's transition ids, each followed by its self-loop "
        f"as with --reorder=true. {advice}",
    )
    labels = np.where(ids > 0, transitions.pdfs[ids] + 1, fst.labels)
    graph = Graph.build(fst.select()._replace(labels=labels, words=words, transition_ids=ids))
    lay_out(graph, transitions.num_pdfs)  # refuses cycles of epsilons
    return graph


def _has_fitting_loops(fst: Graph, ids: np.ndarray, transitions: TransitionModel) -> bool:
    is_loop, wanted = transitions.is_loop[ids], transitions.loops[ids]
    loop_of_state = np.zeros(fst.num_states, np.int64)
    loop_of_state[fst.sources[is_loop]] = ids[is_loop]
    return bool(ids.any() and (loop_of_state[fst.destinations] == wanted)[wanted > 0].all())


def _follows_hmms(fst: Graph, ids: np.ndarray, transitions: TransitionModel) -> bool:
    """Whether each arc goes on in the phone and HMM state that the arc before it led to.

    Loops alone do not tell the graphs of two systems apart, since most ids alternate in both.
    """
    phones, width = transitions.phones, transitions.num_hmm_states.max()
    # 0 is between phones.
    before = np.where(~transitions.is_entry, phones * width + transitions.hmm_states, 0)
    after = np.where(transitions.is_exit, 0, phones * width + transitions.destinations)
    moves = np.flatnonzero((ids > 0) & ~transitions.is_loop[ids])
    reached = np.full(fst.num_states, -1)
    reached[fst.destinations[moves]] = after[ids[moves]]
    expected = reached[fst.sources[moves]]
    return bool(((expected < 0) | (expected == before[ids[moves]])).all())
