"""HCLG with holes, which the graph of a class fills later without any composition.

A hole is spelt as a phone of its own, with one phone of every kind on each side of it. Where a
context window has the hole, the graph is cut, and the *port* there is named by the two phones that
meet. A class is built the other way round, with holes around it. Joining ports of the same name
then gives every phone its true neighbours. Phones that the tree never tells apart count as one.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from asrkit.graph.context import compose_context
from asrkit.graph.decoding import COPY_LIMIT, determinize_hmms
from asrkit.graph.graph import EPSILON, FINAL, Arcs, Graph
from asrkit.graph.minimization import minimize
from asrkit.graph.self_loops import add_self_loops
from asrkit.hmm.transitions import TransitionModel
from asrkit.kernels.ragged import gather_rows, offsets_of
from asrkit.tree.tree import Tree


class Ports(NamedTuple):
    """A hole is one slot, with one place at which the sentence goes on after it."""

    slots: np.ndarray  # [holes]
    outlets: np.ndarray  # rows of (hole, name, state). These are the last states, and have no arcs.
    inlets: np.ndarray  # rows of (hole, name, state, word), sorted
    inlet_scores: np.ndarray


class OpenGraph(NamedTuple):
    graph: Graph
    ports: Ports


def takes_slots(tree: Tree) -> bool:
    return max(tree.centre, tree.width - 1 - tree.centre) <= 1


class Cutter:
    """Builds open graphs for one model, from LG."""

    def __init__(self, transitions: TransitionModel, loop_scale: float) -> None:
        self._transitions, self._loop_scale, tree = transitions, loop_scale, transitions.tree
        # Two more phones, the second of which stands for an utterance's edge.
        self._hole, self._edge = len(transitions.topologies), len(transitions.topologies) + 1
        self._left, self._right = (_kinds(tree, tree.centre + side) for side in (-1, 1))
        self._num_names = (int(self._left.max()) + 1) * (int(self._right.max()) + 1)

    def main_graph(self, spelt: Graph, slots: Mapping[int, int]) -> OpenGraph:
        """`slots` gives the number of each slot's symbol in LG."""
        arcs = np.flatnonzero(np.isin(spelt.labels, list(slots)))
        keys, holes = np.unique(spelt.arcs[arcs, 1:3], axis=0, return_inverse=True)
        starts = spelt.num_states + 5 * np.arange(len(keys))  # of each hole's five new states
        kept, destinations = self._shifted(spelt), spelt.destinations.copy()
        destinations[arcs] = starts[holes.ravel()]
        first_mark = int(spelt.labels.max(initial=self._hole)) + 3
        marks = first_mark + np.array([slots[label] for label in keys[:, 1].tolist()], int)
        firsts, lasts = self._phones(self._right, False), self._phones(self._left, False)
        graph = Graph.build(
            kept._replace(destinations=destinations),
            _fan(starts, starts + 1, firsts),
            Arcs(starts + 1, starts + 2, self._hole),
            Arcs(starts + 2, starts + 3, marks),
            Arcs(starts + 3, starts + 4, self._hole),
            _fan(starts + 4, keys[:, 0], lasts),
        )
        return self._cut(graph, first_mark, len(firsts), len(lasts))

    def class_graph(self, spelt: Graph, start: int) -> OpenGraph:
        """Of the paths from that state of LG."""
        size, ends, arcs = spelt.num_states, spelt.labels == FINAL, self._shifted(spelt)
        mark = int(spelt.labels.max(initial=self._hole)) + 3
        before, after = self._phones(self._left, True), self._phones(self._right, True)
        fan = _fan(3 + spelt.sources[ends], np.full(ends.sum(), size + 2), after)
        inner = Arcs(*(np.asarray(column)[~ends] for column in arcs))
        graph = Graph.build(
            Arcs(0, 1, mark),
            Arcs(1, 2, self._hole),
            _fan(np.array([2]), np.array([3 + start]), before),
            inner._replace(sources=inner.sources + 3, destinations=inner.destinations + 3),
            fan._replace(scores=fan.scores + np.repeat(spelt.scores[ends], len(after))),
            Arcs(size + 2, size + 3, self._hole),
            Arcs(size + 3, size + 4, mark),
            Arcs(size + 4, 0, FINAL),
        )
        graph, ports = self._cut(minimize(graph), mark, len(after), len(before))
        kept = graph.labels != FINAL
        columns = graph.arcs[kept], graph.words[kept], graph.transition_ids[kept]
        return OpenGraph(Graph(*columns, graph.num_states), ports)

    def _shifted(self, spelt: Graph) -> Arcs:
        return spelt.select()._replace(labels=spelt.labels + 2 * (spelt.labels >= self._hole))

    def _phones(self, kinds: np.ndarray, with_edge: bool) -> np.ndarray:
        """One of each kind."""
        phones = np.append(np.arange(1, self._hole), np.full(int(with_edge), self._edge))
        return phones[np.unique(kinds[phones], return_index=True)[1]]

    def _distinct(self, windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One window for each HMM, as most are tied. Also gives the place of each."""
        owners, states = self._transitions.states_of_windows(windows)
        codes = np.random.default_rng(0).integers(1 << 62, size=len(self._transitions.first_ids))
        hashes = np.add.reduceat(codes[states], owners.searchsorted(np.arange(len(windows))))
        _, firsts, places = np.unique(hashes, return_index=True, return_inverse=True)
        return windows[firsts], places

    def _cut(self, spelt: Graph, first_mark: int, leaving: int, entering: int) -> OpenGraph:
        """The counts are of the phones that fan out before a hole and after it."""
        graph, first_name = self._with_hmms(spelt, first_mark)
        names = graph.labels - first_name
        is_leaving, is_mark = (names >= 0) & (names < self._num_names), names >= 2 * self._num_names
        holes, owners = np.unique(graph.arcs[is_mark, 1:3], axis=0, return_inverse=True)
        hole_of_arc = np.zeros(graph.num_arcs, int)
        hole_of_arc[is_mark] = owners.ravel()

        leaves = np.flatnonzero(is_leaving)
        marks = graph.arc_offsets[graph.destinations[leaves]]  # the only arc of each such state
        pairs = np.column_stack([hole_of_arc[marks], names[leaves]])
        pairs, outlets = np.unique(pairs, axis=0, return_inverse=True)
        entered, entries, scores, words = _first_labels(graph, holes[:, 0], first_name)
        targets, inlets = np.unique(graph.destinations[entries], return_inverse=True)

        first_inlet, first_outlet = graph.num_states, graph.num_states + len(targets)
        opened = Graph.build(
            graph.select(names < 0),
            Arcs(first_inlet + np.arange(len(targets)), targets, EPSILON),
            Arcs(
                graph.sources[leaves],
                first_outlet + outlets.ravel(),
                EPSILON,
                graph.scores[leaves] + graph.scores[marks] + math.log(leaving),
                np.maximum(graph.words[leaves], graph.words[marks]),
            ),
        )
        looped, origins = add_self_loops(opened, self._transitions, self._loop_scale, COPY_LIMIT)
        states = origins.searchsorted(first_inlet + inlets)
        rows = np.column_stack([entered, names[entries] - self._num_names, states, words])
        order = np.lexsort(rows.T[1::-1])
        ports = Ports(
            holes[:, 1] - first_name - 2 * self._num_names,
            np.column_stack([pairs, origins.searchsorted(first_outlet + np.arange(len(pairs)))]),
            rows[order],
            scores[order] + math.log(entering),
        )
        return OpenGraph(looped, ports)

    def _with_hmms(self, spelt: Graph, first_mark: int) -> tuple[Graph, int]:
        """HCLG without self-loops, and its first label that is no transition id.

        From there come the names of the ports that leave, of those that enter, and the marks.
        """
        tree, count = self._transitions.tree, self._num_names
        graph, windows = compose_context(spelt, self._edge + 1, 3, 1)
        plain = 1 + first_mark - self._edge  # which is one more symbol, for the hole itself
        num_marks = int(spelt.labels.max()) + 1 - first_mark
        before, centre, after = windows.T
        is_real = (centre > 0) & (windows != self._hole).all(axis=1)
        labels = np.arange(len(windows))
        labels[plain : plain + num_marks] += 1 + 2 * count
        kinds = int(self._right.max()) + 1
        leaving = self._left[before] * kinds + self._right[centre]
        entering = count + self._left[centre] * kinds + self._right[after]
        labels = np.where(after == self._hole, plain + 1 + leaving, labels)
        labels = np.where(before == self._hole, plain + 1 + entering, labels)
        labels[centre == self._hole] = plain
        first_real = plain + 1 + 2 * count + num_marks
        real = windows[is_real, 1 - tree.centre :][:, : tree.width]
        real, places = self._distinct(real * (real != self._edge))
        labels[is_real] = first_real + places
        windows = np.vstack([np.zeros((first_real, tree.width), int), real])
        graph.labels[:] = np.append(labels, FINAL)[graph.labels]
        graph, num_symbols = determinize_hmms(graph, windows, self._transitions)

        first_name, old = self._transitions.num_ids + 1, graph.labels.copy()
        graph.labels[:] = np.where(old > num_symbols, old - num_symbols, old.clip(max=EPSILON))
        is_port = (plain < old) & (old <= num_symbols)
        graph.labels[is_port] = first_name + old[is_port] - plain - 1
        return minimize(graph), first_name


def fill(main: OpenGraph, classes: Mapping[int, OpenGraph]) -> Graph:
    """With a copy of its class's graph in each hole of those slots."""
    old, ports = main
    first, ways_in, copies = old.num_states - 1, list[Graph](), list[Graph]()
    for hole, slot in enumerate(ports.slots.tolist()):
        if slot not in classes:
            continue
        (graph, own), is_here = classes[slot], ports.inlets[:, 0] == hole
        into = _links(ports.outlets[ports.outlets[:, 0] == hole], own.inlets, own.inlet_scores)
        back = _links(own.outlets, ports.inlets[is_here], ports.inlet_scores[is_here])
        ways_in.append(Graph.build(into._replace(destinations=into.destinations + first)))
        shift = np.array([first, first, 0, 0], np.int32)
        copies.append(replace(graph, arcs=graph.arcs + shift))
        copies.append(Graph.build(back._replace(sources=back.sources + first)))
        first += graph.num_states - 1
    parts = [old, *ways_in, *copies]  # which is the order of their sources
    arcs, words, ids = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("arcs", "words", "transition_ids")
    )
    arcs[np.flatnonzero(old.labels == FINAL), 1] = first
    return Graph(arcs, words, ids, first + 1)


def _links(outlets: np.ndarray, inlets: np.ndarray, scores: np.ndarray) -> Arcs:
    offsets = offsets_of(np.bincount(inlets[:, 1], minlength=outlets[:, 1].max(initial=0) + 1))
    owners, rows = gather_rows(offsets, outlets[:, 1])
    return Arcs(outlets[owners, 2], inlets[rows, 2], EPSILON, scores[rows], inlets[rows, 3])


def _kinds(tree: Tree, column: int) -> np.ndarray:
    """A number for each phone id, the hole and the edge, by its answers in that column."""
    asked = tree.nodes[(tree.nodes[:, 0] == column) & (0 <= column < tree.width), 1]
    answers = tree.questions[np.unique(asked), : len(tree.roots)]
    answers = np.vstack([answers, np.zeros(len(tree.roots), bool)])
    kinds = np.unique(answers.T, axis=0, return_inverse=True)[1].ravel()
    return np.append(kinds, [0, kinds[0]])


def _fan(sources: np.ndarray, destinations: np.ndarray, phones: np.ndarray) -> Arcs:
    """An arc for each phone between each pair of states. They share their probability."""
    count, labels = len(phones), np.tile(phones, len(sources))
    return Arcs(sources.repeat(count), destinations.repeat(count), labels, -math.log(count))


def _first_labels(graph: Graph, starts: np.ndarray, least: int) -> list[np.ndarray]:
    """For each way over epsilons to such a label: its start's index, last arc, score and word."""
    owners, states, found = np.arange(len(starts)), starts, []
    scores, words = np.zeros(len(starts)), np.zeros(len(starts), int)
    while len(states):
        ways, arcs = gather_rows(graph.arc_offsets, states)
        owners, scores = owners[ways], scores[ways] + graph.scores[arcs]
        words, going = np.maximum(words[ways], graph.words[arcs]), graph.labels[arcs] == EPSILON
        found.append([each[graph.labels[arcs] >= least] for each in (owners, arcs, scores, words)])
        owners, scores, words = owners[going], scores[going], words[going]
        states = graph.destinations[arcs[going]]
    return list(map(np.concatenate, zip(*found, strict=True)))
