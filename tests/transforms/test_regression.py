"""Regression trees, and MLLR, fMLLR and MAP by class."""

import numpy as np
import pytest
import torch

from asrkit.gmm.statistics import gaussian_sums
from asrkit.transforms.class_fmllr import ClassTransformed, estimate_class_fmllr
from asrkit.transforms.fmllr import FORMS, FmllrOptions, FmllrStats
from asrkit.transforms.means import estimate_map, estimate_mllr
from asrkit.transforms.regression_tree import RegressionTree, grow_regression_tree
from tests.oracles.gaussians import floats, random_features, random_mixtures
from tests.transforms.planted import undone

DIMENSION, PDFS = 3, 24
HALVES = RegressionTree(np.array([-1, 0, 0]), 1 + np.arange(PDFS) % 2)
IDENTITY = np.eye(DIMENSION, DIMENSION + 1)


def moved_speech(frames, offsets_only=False):
    """Drawn from a model whose means were moved by a transform for each half of the pdfs."""
    random = np.random.default_rng(0)
    mixtures = random_mixtures(random, [2] * PDFS, DIMENSION, spread=4)
    planted = IDENTITY + 0.15 * random.normal(size=(2, DIMENSION, DIMENSION + 1))
    if offsets_only:
        planted = IDENTITY + 5 * (planted - IDENTITY) * [0, 0, 0, 1]
    own = planted[np.repeat(HALVES.leaves - 1, 2)]
    means = np.einsum("gij,gj->gi", own[..., :-1], mixtures.means) + own[..., -1]
    features, entries = mixtures._replace(means=means).sample(random, frames)
    return mixtures.model(), features, entries, means


def likelihood(model, features, entries):
    return float(model(features)[entries.frames, entries.pdfs].sum(dtype=torch.float64))


@pytest.mark.parametrize("method", ["full", "offset", "map"])
def test_planted_means_are_recovered_and_no_step_loses(method):
    model, features, entries, means = moved_speech(40000, offsets_only=method == "offset")
    assert np.abs(model.moments()[1].numpy() - means).mean() > 0.3
    for _ in range(5):
        sums = gaussian_sums(model, features, entries.posteriors(PDFS))
        found = estimate_map(model, sums, 10.0)
        if method != "map":
            found = estimate_mllr(model, sums, HALVES, 1000, FmllrOptions(form=method))
            assert (FORMS[found.form], found.classes) == (method, 2)
        gain = likelihood(found.model, features, entries) - likelihood(model, features, entries)
        assert gain + 0.5 > found.gain > 0  # the auxiliary function is a lower bound
        model = found.model
    assert np.abs(model.moments()[1].numpy() - means).mean() < (0.06 if method == "map" else 0.02)


@pytest.mark.parametrize(
    ("frames", "form", "classes"),
    [(10, "none", 0), (100, "offset", 1), (900, "full", 1), (3000, "full", 2)],
)
def test_mllr_takes_as_much_as_the_speech_supports(frames, form, classes):
    model, features, entries, _ = moved_speech(frames)
    sums = gaussian_sums(model, features, entries.posteriors(PDFS))
    found = estimate_mllr(model, sums, HALVES, 1000, FmllrOptions())
    assert (FORMS[found.form], found.classes) == (form, classes)


def test_one_sound_for_a_long_time_does_not_fling_the_other_means_away():
    model, features, entries, _ = moved_speech(30000)
    posteriors = entries._replace(weights=entries.pdfs == 0).posteriors(PDFS)
    found = estimate_mllr(
        model, gaussian_sums(model, features, posteriors), HALVES, 1, FmllrOptions()
    )
    assert found.gain > 0 and (found.model.moments()[1] - model.moments()[1]).abs().max() < 5


def test_map_follows_its_formula():
    mixtures = random_mixtures(np.random.default_rng(0), [1, 1], DIMENSION)
    sums = torch.tensor([[30.0, 60, 0, -30], [0, 0, 0, 0]]).double()
    means = estimate_map(mixtures.model(), sums, 10.0).model.moments()[1]
    expected = [0.25 * mixtures.means[0] + 0.75 * np.array([2, 0, -1]), mixtures.means[1]]
    np.testing.assert_allclose(means, expected, atol=1e-5)


def test_planted_feature_transforms_are_recovered_and_scored_with_their_jacobians():
    random = np.random.default_rng(0)
    mixtures = random_mixtures(random, [1] * PDFS, DIMENSION, spread=2)
    (clean, entries), model = mixtures.sample(random, 30000), mixtures.model()
    planted = floats(IDENTITY + 0.2 * random.normal(size=(2, DIMENSION, DIMENSION + 1)))
    is_second = torch.from_numpy(entries.pdfs % 2 == 1)[:, None]
    features = torch.where(is_second, undone(planted[1], clean), undone(planted[0], clean))
    setting = entries.posteriors(PDFS), HALVES, 1000, FmllrOptions()
    found, classes = estimate_class_fmllr(model, features, *setting)
    np.testing.assert_allclose(found.transforms, planted, atol=0.05)
    adapted = ClassTransformed(model, classes, found.transforms)
    gain = likelihood(adapted, features, entries) - likelihood(model, features, entries)
    assert found.gain == pytest.approx(gain, rel=1e-4)

    frames, pdfs = random_features(random, 5, DIMENSION), np.array([7, 2, 3, 10])
    for column, pdf in enumerate(pdfs):
        matrix, offset = found.transforms[pdf % 2].split([DIMENSION, 1], dim=1)
        expected = mixtures.log_likelihoods(frames @ matrix.T + offset.T)[:, pdf]
        expected += np.linalg.slogdet(matrix.numpy())[1]
        np.testing.assert_allclose(adapted(frames, pdfs)[:, column], expected, atol=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_each_pdf_takes_its_lowest_ancestor_with_enough_frames(seed):
    random = np.random.default_rng(seed)
    model = random_mixtures(random, [2] * PDFS, DIMENSION).model()
    tree = grow_regression_tree(model, np.array([3, 4]), int(random.integers(1, 30)))
    frames, least = random.integers(0, 300, PDFS), random.integers(1, 4000)

    def ancestors(node):
        return [node, *ancestors(tree.parents[node])] if node >= 0 else []

    def under(node):
        return sum(frames[pdf] for pdf in range(PDFS) if node in ancestors(tree.leaves[pdf]))

    counts = torch.from_numpy(np.bincount(tree.leaves, frames, len(tree.parents)))
    stats, classes = tree.pooled(FmllrStats(counts, counts, counts), least)
    for pdf, leaf in enumerate(tree.leaves):
        expected = next((under(n) for n in ancestors(leaf) if under(n) >= least), frames.sum())
        assert stats.counts[classes[pdf]] == expected


def test_the_tree_finds_planted_groups_and_keeps_silence_apart():
    mixtures = random_mixtures(np.random.default_rng(0), [1] * PDFS, DIMENSION, spread=0.3)
    groups = np.arange(PDFS) % 3
    mixtures.means[:] += 10 * np.eye(3)[groups]
    leaves = grow_regression_tree(mixtures.model(), np.array([0]), 4).leaves
    groups[0] = 3
    assert ((leaves[:, None] == leaves) == (groups[:, None] == groups)).all()


def test_pdfs_that_are_all_alike_make_one_class():
    mixtures = random_mixtures(np.random.default_rng(0), [1] * PDFS, DIMENSION, spread=0)
    assert not grow_regression_tree(mixtures.model(), np.array([], int), 8).leaves.any()
