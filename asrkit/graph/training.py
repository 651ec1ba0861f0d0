"""Training graphs: every way to say one transcript, with context across words.

They are built straight from the lexicon and the tree, for many utterances at once as one graph of
many unconnected parts. They have no epsilons and need no determinization. They hold no transition
probabilities, which change in every iteration: `with_transitions` adds those.
"""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from asrkit.graph.graph import FINAL, Arcs, Graph
from asrkit.graph.hmm import compose_hmms
from asrkit.graph.self_loops import add_self_loops
from asrkit.hmm.transitions import TransitionModel
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import (
    distinct_rows,
    gather_rows,
    group_rows,
    offsets_of,
    places_of,
    rows_of,
)
from asrkit.lang.language import Language

_WORDS_AT_ONCE = 2000  # given to a thread


class _PhoneNetwork(NamedTuple):
    """Each node is one occurrence of a phone, or of phone 0 at the edge of an utterance."""

    phones: np.ndarray
    words: np.ndarray  # on the first phone of each pronunciation
    utterances: np.ndarray
    edges: np.ndarray  # [edges, 2], sorted by the node they leave
    scores: np.ndarray  # [edges]


def training_graphs(
    transcripts: Sequence[np.ndarray], language: Language, transitions: TransitionModel
) -> list[Graph]:
    """One graph for each array of word ids."""
    build = partial(_graphs_at_once, language=language, transitions=transitions)
    runs = group_rows(np.array([len(words) + 2 for words in transcripts]), _WORDS_AT_ONCE)
    return list(chain.from_iterable(ordered_map(build, (transcripts[run] for run in runs))))


def with_transitions(graph: Graph, scores: np.ndarray) -> Graph:
    """Add `TransitionModel.scores` to a training graph."""
    return graph.with_scores(graph.scores + scores.take(graph.transition_ids))


def _graphs_at_once(
    transcripts: Sequence[np.ndarray], language: Language, transitions: TransitionModel
) -> list[Graph]:
    tree = transitions.tree
    before, after = tree.centre, tree.width - 1 - tree.centre
    # Starts and ends are found by looking at a neighbour, so even monophones keep one.
    left, right = max(before, 1), max(after, 1)
    network = _phone_network(transcripts, language, left, right)
    graph, windows, utterances = _context_graph(network, len(transcripts), left, right)
    windows = windows[:, left - before : left + after + 1]
    graph, origins = compose_hmms(graph, windows, transitions, np.zeros(transitions.num_ids + 1))
    utterances = utterances[origins]
    graph, origins = add_self_loops(graph, transitions, loop_scale=0.0)
    return _separate(graph, utterances[origins], len(transcripts))


def _phone_network(
    transcripts: Sequence[np.ndarray], language: Language, left: int, right: int
) -> _PhoneNetwork:
    """Link all the items of one slot to all those of the next, through a pause or directly.

    A slot is a word, or the padding at one end of an utterance. An item is a chain of nodes: one
    of the word's pronunciations, or the padding.
    """
    table = language.table
    # The two paddings join the lexicon as two more words, each with one pronunciation.
    opening, closing = len(table.word_offsets) - 1, len(table.word_offsets)
    word_offsets = np.append(table.word_offsets, table.word_offsets[-1] + np.array([1, 2]))
    phone_offsets = np.append(table.phone_offsets, len(table.phones) + np.cumsum([left, right]))
    slots = np.concatenate([[opening, *transcript, closing] for transcript in transcripts])
    slot_utterances = rows_of(np.array([len(transcript) + 2 for transcript in transcripts]))

    item_slots, rows = gather_rows(word_offsets, slots)
    node_items, positions = gather_rows(phone_offsets, rows)
    node_offsets = offsets_of(np.bincount(node_items))
    heads, tails = node_offsets[:-1], node_offsets[1:] - 1
    item_scores = np.append(table.scores, [0, 0])[rows]
    words = np.zeros(len(node_items), np.int64)
    words[heads] = np.append(table.words, [0, 0])[rows]

    # A pause may follow every slot but the last.
    open_slots = np.flatnonzero(slots != closing)
    pause_after = len(node_items) + np.cumsum(slots != closing) - 1
    ending, starting = (np.flatnonzero(slots[item_slots] != edge) for edge in (closing, opening))
    pairs, following = gather_rows(offsets_of(np.bincount(item_slots)), item_slots[ending] + 1)
    inner = np.delete(np.arange(len(node_items)), tails)
    chance = np.append(table.pause_probabilities, [language.silence_probability, 0])[rows[ending]]
    links = [
        (inner, inner + 1, np.zeros(len(inner))),
        (tails[ending[pairs]], heads[following], np.log1p(-chance)[pairs] + item_scores[following]),
        (tails[ending], pause_after[item_slots[ending]], np.log(chance)),
        (pause_after[item_slots[starting] - 1], heads[starting], item_scores[starting]),
    ]
    sources, destinations, scores = map(np.concatenate, zip(*links, strict=True))
    order = np.argsort(sources, kind="stable")
    phones = np.append(table.phones, np.zeros(left + right, np.int64))[positions]
    return _PhoneNetwork(
        np.append(phones, np.full(len(open_slots), language.phones.optional_silence)),
        np.append(words, np.zeros(len(open_slots), np.int64)),
        slot_utterances[np.append(item_slots[node_items], open_slots)],
        np.column_stack([sources, destinations])[order],
        scores[order],
    )


def _context_graph(
    network: _PhoneNetwork, num_utterances: int, left: int, right: int
) -> tuple[Graph, np.ndarray, np.ndarray]:
    """A graph with an arc for each path of `left + 1 + right` nodes, from its prefix to its suffix.

    State u is the start of utterance u. Returns the graph, each label's context window, and each
    state's utterance.
    """
    offsets = offsets_of(np.bincount(network.edges[:, 0], minlength=len(network.phones)))
    paths = np.arange(len(network.edges))[:, None]  # as edges
    for _ in range(left + right - 1):
        extended, edges = gather_rows(offsets, network.edges[paths[:, -1], 1])
        paths = np.column_stack([paths[extended], edges])
    nodes = np.column_stack([network.edges[paths[:, 0], 0], network.edges[paths, 1]])
    is_phone = network.phones[nodes[:, left]] > 0
    nodes, paths = nodes[is_phone], paths[is_phone]
    phones, utterances = network.phones[nodes], network.utterances[nodes[:, left]]

    is_first, is_last = phones[:, left - 1] == 0, phones[:, left + 1] == 0
    histories, states = distinct_rows(np.vstack([nodes[~is_first, :-1], nodes[~is_last, 1:]]))
    ends = num_utterances + np.arange(num_utterances)
    sources, destinations = utterances.copy(), ends[utterances]
    sources[~is_first], destinations[~is_last] = np.split(
        2 * num_utterances + states, [np.count_nonzero(~is_first)]
    )
    scores = network.scores[paths[:, left - 1]] + is_last * network.scores[paths[:, left]]
    windows, labels = distinct_rows(np.vstack([np.zeros_like(phones[:1]), phones]))
    graph = Graph.build(
        Arcs(sources, destinations, labels[1:], scores, network.words[nodes[:, left]]),
        Arcs(ends, 0, FINAL),
    )
    owners = np.append(np.tile(np.arange(num_utterances), 2), network.utterances[histories[:, 0]])
    return graph, windows, owners


def _separate(graph: Graph, utterances: np.ndarray, count: int) -> list[Graph]:
    """Cut a graph into its parts, given the utterance of each state. States keep their order."""
    sizes = np.bincount(utterances, minlength=count)
    order = np.argsort(utterances, kind="stable")
    numbers = np.zeros(graph.num_states, np.int32)
    numbers[order] = places_of(sizes)
    chosen = gather_rows(graph.arc_offsets, order)[1]
    arcs, owners = graph.arcs[chosen], utterances[graph.sources[chosen]]
    arcs[:, :2] = numbers[arcs[:, :2]]
    is_final = arcs[:, 2] == FINAL
    arcs[is_final, 1] = sizes[owners[is_final]]
    cuts = offsets_of(np.bincount(owners, minlength=count))[1:-1]
    columns = (np.split(c, cuts) for c in (arcs, graph.words[chosen], graph.transition_ids[chosen]))
    return [Graph(*part) for part in zip(*columns, (sizes + 1).tolist(), strict=True)]
