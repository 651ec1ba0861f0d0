from itertools import product

import numpy as np
import pytest

from asrkit.hmm.topology import count_pdf_classes, standard_topologies
from asrkit.lang.phones import PhoneSet
from asrkit.tree.tree import Tree
from tests.oracles.systems import CONTEXTS, random_tree, walk_tree

PHONES = PhoneSet.with_positions(["x"], ["sil"])
TOPOLOGIES = standard_topologies(PHONES, 2, 3)
SLOTS = [(phone, state.pdf_class) for phone, states in enumerate(TOPOLOGIES) for state in states]


@pytest.mark.parametrize(("width", "centre"), CONTEXTS)
def test_lookup_equals_a_walk_from_the_root(width, centre):
    random = np.random.default_rng(width + centre)
    tree = random_tree(random, PHONES, TOPOLOGIES, width, centre)
    windows = random.integers(PHONES.size, size=(200, width))
    windows[:, centre], classes = random.choice(SLOTS, 200).T
    expected = [walk_tree(tree, *event) for event in zip(windows, classes, strict=True)]
    assert tree.pdfs(windows, classes).tolist() == expected
    assert tree.pdfs(windows[:0], classes[:0]).shape == (0,)


@pytest.mark.parametrize(("width", "centre"), [(1, 0), (2, 0), (2, 1), (3, 1), (3, 2), (5, 2)])
def test_possible_pdfs_cover_every_context(width, centre):
    tree = random_tree(np.random.default_rng(width), PHONES, TOPOLOGIES, width, centre)
    contexts = np.array(list(product(range(PHONES.size), repeat=width - 1)), np.int64)
    reached = set()
    for slot, (phone, pdf_class) in enumerate(SLOTS):
        windows = np.insert(contexts, centre, phone, axis=1)
        pdfs = tree.pdfs(windows, np.full(len(windows), pdf_class))
        reached |= {(slot, pdf) for pdf in pdfs.tolist()}
    possible = list(map(tuple, tree.possible_pdfs(*np.array(SLOTS).T).tolist()))
    assert possible == sorted(set(possible))
    assert reached <= set(possible)
    # Only a path with two questions on one neighbour can be listed and never taken.
    assert len(possible) <= len(reached) * (1 if width == 1 else 2)


def test_a_monophone_tree_shares_pdfs_only_between_positions():
    tree = Tree.monophone(PHONES.families, count_pdf_classes(TOPOLOGIES))
    phones, classes = np.array(SLOTS).T
    expected = np.where(PHONES.is_silence[phones], classes, 3 + classes)
    np.testing.assert_array_equal(tree.pdfs(phones[:, None], classes), expected)
    np.testing.assert_array_equal(tree.possible_pdfs(phones, classes)[:, 1], expected)
    assert tree.num_pdfs == 5
