"""Growing a tree by the greedy splits that gain most likelihood, then merging like leaves.

Young, Odell and Woodland, "Tree-based state tying for high accuracy acoustic modelling", 1994.
"""

import heapq
from collections.abc import Iterable
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from asrkit.tree.clustering import GaussianFit, merges
from asrkit.tree.halves import Divider
from asrkit.tree.statistics import TreeStats
from asrkit.tree.tree import LEAF, Tree


class GrowthOptions(NamedTuple):
    max_leaves: int
    min_gain: float  # in log-likelihood, that a split must bring
    min_frames: float  # in each leaf


class _Split(NamedTuple):
    loss: float  # the negated gain, so that the best split is first in a heap
    node: int
    column: int
    question: int


def grow_tree(
    stats: TreeStats,
    centre: int,
    roots: np.ndarray,
    questions: np.ndarray,
    options: GrowthOptions,
    unsplit: Iterable[int] = (),
) -> Tree:
    """Grow a tree for the events of `stats`.

    Args:
        roots: [phones, pdf classes], numbered from 0; -1 where a phone has no such class. Entries
            with one number share a root, and only leaves under one root can share a pdf.
        questions: bool [questions, phones]. Questions on the pdf class are added to them.
        unsplit: The roots that stay leaves.
    """
    root_of_events = roots[stats.events[:, centre], stats.events[:, -1]]
    forest = _Forest(
        stats, root_of_events, roots.max() + 1, _all_questions(questions, roots), options
    )
    forest.grow(unsplit)
    return Tree(stats.events.shape[1] - 1, centre, roots, np.array(forest.nodes), forest.questions)


def refine_tree(
    tree: Tree,
    stats: TreeStats,
    questions: np.ndarray,
    options: GrowthOptions,
    unsplit: Iterable[int] = (),
) -> tuple[Tree, np.ndarray]:
    """Split a tree's pdfs further, but not those `unsplit`. Also gives each new pdf's old one."""
    root_of_events = tree.pdfs(stats.events[:, :-1], stats.events[:, -1])
    forest = _Forest(
        stats, root_of_events, tree.num_pdfs, _all_questions(questions, tree.roots), options
    )
    forest.grow(unsplit)
    upper, lower = tree.nodes.copy(), np.array(forest.nodes)
    is_leaf, was_leaf = lower[:, 0] == LEAF, upper[:, 0] == LEAF
    parents = np.zeros(lower[is_leaf, 1].max() + 1, np.int64)
    parents[lower[is_leaf, 1]] = np.array(forest.root_of)[is_leaf]
    # Each old leaf becomes a copy of its pdf's root, and the nodes below the roots follow.
    first = len(upper) - tree.num_pdfs
    lower[~is_leaf, 1:] += len(tree.questions), first, first
    upper[was_leaf] = lower[upper[was_leaf, 1]]
    both = tree.questions, forest.questions
    width = max(each.shape[1] for each in both)
    asked = np.vstack([np.pad(each, [(0, 0), (0, width - each.shape[1])]) for each in both])
    return replace(tree, nodes=np.vstack([upper, lower[tree.num_pdfs :]]), questions=asked), parents


def _all_questions(on_phones: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those on phones and those on pdf classes, as sets of the same values."""
    values, classes = np.arange(max(roots.shape)), np.arange(roots.shape[1])[:, None]
    padded = np.pad(on_phones, [(0, 0), (0, len(values) - on_phones.shape[1])])
    return padded, np.vstack([values == classes, values <= classes])


class _Forest:
    def __init__(
        self,
        stats: TreeStats,
        root_of_events: np.ndarray,
        num_roots: int,
        questions: tuple[np.ndarray, np.ndarray],
        options: GrowthOptions,
    ) -> None:
        self.stats, self.options, self.fit = stats, options, GaussianFit.for_data(stats.moments)
        self.questions = np.vstack(questions)
        on_phones = range(len(questions[0]))
        on_classes = range(on_phones.stop, len(self.questions))
        askable = [on_phones] * (stats.events.shape[1] - 1) + [on_classes]
        self.halves_of = Divider(stats, self.questions, askable)
        self.root_of = list(range(num_roots))
        self.nodes = [[LEAF, 0, 0, 0] for _ in self.root_of]
        self.members = {root: np.flatnonzero(root_of_events == root) for root in self.root_of}

    def grow(self, unsplit: Iterable[int]) -> None:
        growing = sorted(set(self.members).difference(unsplit))
        splits = [split for node in growing if (split := self.best_split(node))]
        heapq.heapify(splits)
        smallest_gain = np.inf
        while splits and len(self.members) < self.options.max_leaves:
            split = heapq.heappop(splits)
            smallest_gain = min(smallest_gain, -split.loss)
            for child in self.divide(split):
                if further := self.best_split(child):
                    heapq.heappush(splits, further)
        self.number_leaves(merge_below=smallest_gain)

    def best_split(self, node: int) -> _Split | None:
        asked, yes = self.halves_of(self.members[node], max(self.options.min_frames, 1))
        if not len(yes):
            return None
        whole = self.stats.moments[self.members[node]].sum(0)
        gains = self.fit(yes) + self.fit(whole - yes) - self.fit(whole)
        best = int(gains.argmax())
        if gains[best] <= self.options.min_gain:
            return None
        return _Split(-float(gains[best]), node, *asked[best].tolist())

    def divide(self, split: _Split) -> tuple[int, int]:
        members = self.members.pop(split.node)
        answers = self.questions[split.question, self.stats.events[members, split.column]]
        yes, no = len(self.nodes), len(self.nodes) + 1
        self.nodes[split.node] = [split.column, split.question, yes, no]
        self.nodes += [[LEAF, 0, 0, 0], [LEAF, 0, 0, 0]]
        self.root_of += [self.root_of[split.node]] * 2
        self.members[yes], self.members[no] = members[answers], members[~answers]
        return yes, no

    def number_leaves(self, merge_below: float) -> None:
        """Give out pdfs. Leaves of one root share one if that loses less than `merge_below`."""
        leaves_by_root: dict[int, list[int]] = {}
        for leaf in self.members:
            leaves_by_root.setdefault(self.root_of[leaf], []).append(leaf)
        next_pdf = 0
        for _, leaves in sorted(leaves_by_root.items()):
            moments = np.array([self.stats.moments[self.members[leaf]].sum(0) for leaf in leaves])
            clusters = np.arange(len(leaves))
            # The margin keeps rounding from undoing the very split that set the limit.
            cheap = takewhile(lambda m: m[2] < merge_below - 1e-3, merges(moments, self.fit))
            for kept, absorbed, _ in cheap:
                clusters[clusters == absorbed] = kept
            pdfs = next_pdf + np.unique(clusters, return_inverse=True)[1]
            for leaf, pdf in zip(leaves, pdfs.tolist(), strict=True):
                self.nodes[leaf][1] = pdf
            next_pdf = int(pdfs.max()) + 1
