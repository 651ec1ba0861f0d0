"""Scoring a pdf only when the search reaches it changes nothing but the time."""

import numpy as np
import pytest

from asrkit.seam import MatrixScores, ModelScores
from asrkit.search import native
from asrkit.search.engine import AlignOptions, DecodeOptions
from asrkit.search.native import NativeEngine
from tests.oracles.gaussians import random_features, random_mixtures
from tests.oracles.paths import assert_same_lattice, random_graph

LENGTHS = np.array([1, 15, 16, 17, 31, 32, 33, 100])


@pytest.mark.parametrize("links", [3, 1 << 16])
@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_searches_find_what_they_find_in_a_matrix(seed, reduced, links, monkeypatch):
    monkeypatch.setattr(native, "_DECODE_LINKS", links)  # so that a tile is taken up again
    random = np.random.default_rng(seed)
    model = random_mixtures(random, random.integers(1, 10, 60), 5).model()
    model = model.in_bfloat16() if reduced else model
    features = random_features(random, LENGTHS.sum(), 5)
    graph = random_graph(random, 20, 60, 40, 10)  # which uses only some of the pdfs
    both = ModelScores(model, features, LENGTHS), MatrixScores(model(features), LENGTHS)
    assert both[0].on_demand(slice(0, 1), 1) is not None

    lattices = (NativeEngine().decode(graph, each, DecodeOptions(0.3, 6, 3)) for each in both)
    for found, expected in zip(*lattices, strict=True):
        assert_same_lattice(found, expected)
    paths = (NativeEngine().align([graph] * len(LENGTHS), each, AlignOptions()) for each in both)
    np.testing.assert_equal(*map(list, paths))
