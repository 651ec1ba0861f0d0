from functools import partial

import numpy as np
import pytest

from benchmarks import ours
from benchmarks.agreement import compare_moments, compare_scores
from benchmarks.peers import gmm
from benchmarks.tasks import StatisticsTask
from benchmarks.timing import solve

accumulate = partial(gmm.accumulate_by_frame, sort=False)


def nudged(task, pdf):
    """One pdf's means are moved by a hundredth of a standard deviation."""
    mixtures = list(task.mixtures)
    _, means, variances = mixtures[pdf]
    mixtures[pdf] = mixtures[pdf]._replace(means=means + 0.01 * np.sqrt(variances))
    return task._replace(mixtures=mixtures)


@pytest.mark.parametrize(
    "route",
    [
        gmm.score_by_frame,
        partial(gmm.score_by_pdf, block_frames=256),
        partial(gmm.score_all_gaussians, block_frames=256),
    ],
    ids=["by frame", "by pdf", "all Gaussians"],
)
def test_log_likelihoods(peer, workload, route):
    task = workload.scoring()
    task = task._replace(features=task.features[:600])
    agreement = compare_scores(solve(ours.score, task), peer(route, task))
    assert agreement.holds, agreement.summary


def test_statistics_of_an_alignment(peer, workload):
    task = workload.statistics()
    agreement = compare_moments(solve(ours.accumulate, task), peer(accumulate, task))
    assert agreement.holds, agreement.summary


def test_weighted_statistics_with_unseen_pdfs(peer, random_workload):
    mixtures, features = random_workload(0).scoring()
    generator = np.random.default_rng(0)
    pdfs = 2 * generator.integers(len(mixtures) // 2, size=len(features))
    weights = generator.uniform(-0.2, 1, len(features)).clip(0)
    task = StatisticsTask(mixtures, features, pdfs, weights)
    agreement = compare_moments(solve(ours.accumulate, task), peer(accumulate, task))
    assert agreement.holds, agreement.summary


def test_a_nudged_model_has_other_log_likelihoods(peer, workload):
    task = workload.scoring()
    task = task._replace(features=task.features[:100])
    theirs = peer(gmm.score_by_frame, nudged(task, pdf=3))
    assert not compare_scores(solve(ours.score, task), theirs).holds


def test_a_nudged_model_has_other_statistics(peer, workload):
    task = workload.statistics()
    sizes = np.array([len(mixture.weights) for mixture in task.mixtures])
    busiest_mixture = np.bincount(task.pdfs, sizes[task.pdfs] > 1).argmax()
    found, theirs = solve(ours.accumulate, task), peer(accumulate, nudged(task, busiest_mixture))
    # The sums alone must give it away.
    assert not compare_moments(found, theirs._replace(log_likelihood=found.log_likelihood)).holds
