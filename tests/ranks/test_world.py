from pathlib import Path

import numpy as np
import pytest

from asrkit.ranks.world import World, entered, own_runs, own_share
from tests.ranks.cluster import run_on_ranks
from tests.ranks.exchanges import corpus_statistics


def shares(weights, size):
    found = []
    for rank in range(size):
        with entered(World(rank, size)):
            found.append(own_share(weights))
    return found


@pytest.mark.parametrize("seed", range(40))
def test_shares_cover_everything_once_and_evenly(seed):
    random = np.random.default_rng(seed)
    weights, size = random.integers(0, 30, random.integers(25)) ** 3, int(random.integers(1, 9))
    found = shares(weights, size)
    assert [i for run in found for i in range(len(weights))[run]] == list(range(len(weights)))
    assert max(weights[run].sum() for run in found) <= weights.sum() / size + weights.max(initial=0)
    if len(weights) >= size:
        assert all(run.stop > run.start for run in found)


@pytest.mark.parametrize("size", [2, 3, 4, 8, 50])
def test_ranks_that_divide_the_runs_get_those_of_one_process(size):
    weights, runs = np.random.default_rng(0).integers(1, 20, 60), []
    alone = own_runs(weights, budget=weights.sum() // 5)
    for rank in range(size):
        with entered(World(rank, size)):
            runs.append(own_runs(weights, budget=weights.sum() // 5))
    joined = [run for own in runs for run in own]
    assert len(alone) == 8
    assert all(runs)
    assert [i for run in joined for i in range(60)[run]] == list(range(60))
    assert (joined == alone) == (8 % size == 0)


def test_ranks_sum_the_statistics_of_one_process(tiny_run, tmp_path):
    run_on_ranks(3, Path(__file__).with_name("exchanges.py"), tiny_run, tmp_path / "sums.npz")
    found, (expected, frames) = np.load(tmp_path / "sums.npz"), corpus_statistics(tiny_run)
    np.testing.assert_allclose(found["moments"], expected.moments, rtol=1e-4, atol=1e-2)
    assert found["score"] == pytest.approx(float(expected.log_likelihood), rel=1e-7)
    assert found["held"].sum() == frames
    assert found["held"].max() < frames / 2
