import numpy as np
import pytest

from asrkit.graph.graph import FINAL
from asrkit.search.engine import DecodeOptions
from asrkit.search.native import NativeEngine
from tests.oracles.criteria import CriteriaContract
from tests.oracles.engines import EngineContract
from tests.oracles.paths import batch_of, graph_of, language_of


class TestNativeEngine(EngineContract, CriteriaContract):
    @pytest.fixture
    def engine(self):
        return NativeEngine()

    @pytest.fixture
    def device(self):
        return "cpu"


def decode(*rows):
    options = DecodeOptions(1.0, beam=4.0, lattice_beam=100.0)
    return next(NativeEngine().decode(graph_of(*rows), batch_of(np.zeros((2, 1))), options))


def test_a_retry_that_does_not_end_either_leaves_the_first_lattice():
    lattice = decode((0, 1, 1, 0.0), (0, 2, 1, -6.0), (1, 1, 1, 0.0), (2, 2, 1, 0.0))
    assert not lattice.complete
    assert language_of(lattice.graph, 2) == [((1, 1), (1, 3), 0)]


@pytest.mark.parametrize("final", [2, 3])
def test_a_search_that_dies_out_takes_whatever_the_retry_finds(final):
    lattice = decode((0, 1, 1, 0.0), (0, 2, 1, -6.0), (2, 2, 1, 0.0), (final, 0, FINAL, 0.0))
    assert lattice.complete == (final == 2)
    assert language_of(lattice.graph, 2) == [((1, 1), (2, 3), -6)]
