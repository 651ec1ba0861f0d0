from itertools import pairwise

import numpy as np
import pytest
import torch

from asrkit.gmm import cpu_statistics
from asrkit.gmm.statistics import GmmStats, frame_targets
from asrkit.kernels.parallel import thread_budget
from asrkit.statistics import total
from tests.oracles.gaussians import (
    assert_same_statistics,
    gmm_statistics,
    random_features,
    random_mixtures,
    soft_entries,
)

# (sizes, entries): pdfs of many tiles, tiles of many stacks, and nothing at all.
CASES = [([3, 1, 2, 9, 4], 700), ([1, 5, 2, 3] * 60, 900), ([2, 3], 1), ([2, 3], 0)]


def random_case(sizes, count, frames=300, dimension=4):
    """The first pdf gets no entries."""
    random = np.random.default_rng(count)
    entries = soft_entries(random, frames, np.arange(1, len(sizes)), count)
    mixtures = random_mixtures(random, sizes, dimension)
    return mixtures, random_features(random, frames, dimension), entries


def assert_equal_to_loop(stats, mixtures, features, entries, observed):
    moments, score = np.zeros(stats.moments.shape), 0.0
    for frame, gaussians, shares, likelihood in mixtures.shares(features, entries):
        values = observed[frame].double().numpy()
        moments[gaussians] += np.outer(shares, [1, *values, *values**2])
        score += likelihood
    np.testing.assert_allclose(stats.moments, moments, rtol=1e-4, atol=1e-4)
    assert float(stats.log_likelihood) == pytest.approx(score, rel=1e-5)


@pytest.mark.parametrize(("sizes", "count"), CASES)
@pytest.mark.parametrize("other_features", [False, True])
def test_statistics_equal_a_loop_over_frames(sizes, count, other_features):
    mixtures, features, entries = random_case(sizes, count)
    observed = features.flip(0) + 1 if other_features else features
    stats = gmm_statistics(
        mixtures.model(), features, entries, observed if other_features else None
    )
    assert_equal_to_loop(stats, mixtures, features, entries, observed)
    assert not stats.moments[mixtures.gaussians(0)].any()


@pytest.mark.parametrize("dimension", [1, 8, 39])
def test_a_pdf_may_be_parted_among_threads(dimension, monkeypatch):
    mixtures, features, entries = random_case([3, 1, 2, 20, 4], 700, dimension=dimension)
    model, posteriors = mixtures.model(), entries.posteriors(5)
    whole = frame_targets(model, features, posteriors)
    monkeypatch.setattr(cpu_statistics, "_TASK_ENTRIES", 90)
    stats = gmm_statistics(model, features, entries)
    assert_equal_to_loop(stats, mixtures, features, entries, features)
    assert torch.equal(frame_targets(model, features, posteriors), whole)


def test_parameters_may_have_another_precision_and_layout():
    mixtures, features, entries = random_case(*CASES[0])
    model, other, posteriors = mixtures.model(), mixtures.model(), entries.posteriors(5)
    other.natural = other.natural.double().T.contiguous().T
    assert torch.equal(*(frame_targets(each, features, posteriors) for each in (model, other)))
    assert_same_statistics(*(gmm_statistics(each, features, entries) for each in (model, other)))


def test_posteriors_of_other_frames_are_refused():
    mixtures, features, entries = random_case(*CASES[0])
    with pytest.raises(ValueError, match="other frames"):
        gmm_statistics(mixtures.model(), features[:10], entries)
    with pytest.raises(ValueError, match="do not match"):
        gmm_statistics(mixtures.model(), features, entries, features[:10])


def test_a_gaussian_that_is_not_a_number_gives_no_plausible_statistics():
    mixtures, features, entries = random_case(*CASES[0])
    model = mixtures.model()
    model.natural[7] = torch.nan
    with pytest.raises(ValueError, match="not a number"):
        gmm_statistics(model, features, entries)


def test_weights_may_be_negative():
    mixtures, features, entries = random_case(*CASES[0])
    entries = entries._replace(weights=entries.weights - 0.7)
    stats = gmm_statistics(mixtures.model(), features, entries)
    assert_equal_to_loop(stats, mixtures, features, entries, features)


@pytest.mark.parametrize("count", [63, 64, 65, 128, 129, 7000])
def test_every_entry_counts_once_even_far_from_the_model(count):
    mixtures, features, entries = random_case([5, 3], count)
    stats = gmm_statistics(mixtures.model(), 1e4 * features, entries)
    assert float(stats.occupancies.sum()) == pytest.approx(entries.weights.sum(), rel=1e-6)


@pytest.mark.parametrize(("sizes", "count"), CASES)
def test_frame_targets_equal_a_loop_over_frames(sizes, count):
    mixtures, features, entries = random_case(sizes, count)
    _, means, variances, _ = mixtures
    rows = np.column_stack([np.ones(len(means)), means / variances, 1 / variances])
    expected = np.zeros((len(features), rows.shape[1]))
    for frame, gaussians, shares, _ in mixtures.shares(features, entries):
        expected[frame] += shares @ rows[gaussians]
    model = mixtures.model()
    targets = frame_targets(model, features, entries.posteriors(len(sizes)))
    np.testing.assert_allclose(targets, expected, atol=5e-5)
    assert torch.equal(model.natural, mixtures.model().natural)


def test_parts_add_up_to_the_whole():
    mixtures, features, entries = random_case(*CASES[0])
    model, parts = mixtures.model(), []
    running = GmmStats.zeros_like(model)
    for start, stop in pairwise([0, 0, 17, 200, 300]):
        part = entries.within(start, stop)
        parts.append(gmm_statistics(model, features[start:stop], part))
        running.accumulate(model, features[start:stop], part.posteriors(model.num_pdfs))
    whole = gmm_statistics(model, features, entries)
    assert_same_statistics(total(parts), whole)
    assert_same_statistics(running, whole)


def test_the_number_of_jobs_changes_no_bit():
    mixtures, features, entries = random_case([1, 5, 2, 3] * 10, 70000, frames=40000)
    model, results = mixtures.model(), []
    for jobs in (1, 2):
        with thread_budget(jobs):
            targets = frame_targets(model, features, entries.posteriors(model.num_pdfs))
            results.append([targets, *gmm_statistics(model, features, entries).tensors()])
    assert all(map(torch.equal, *results))
