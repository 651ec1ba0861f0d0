from dataclasses import replace

import numpy as np
import pytest
import torch

from asrkit.seam import ModelScores
from asrkit.search.rescoring import FramePairs
from asrkit.sgmm.growth import grow_speaker_subspace, grow_subspace, split_substates, start_sgmm
from tests.oracles.full_gaussians import full_mixtures_of
from tests.oracles.gaussians import floats
from tests.oracles.subspaces import GROUPS, expanded, random_sgmm, spoken


@pytest.mark.parametrize(("gaussians", "speakers"), [(1, 0), (6, 2), (16, 3), (20, 2)])
def test_likelihoods_are_those_of_the_expanded_gmm(gaussians, speakers):
    random = np.random.default_rng(gaussians)
    model, speaker = (
        random_sgmm(random, gaussians, speakers=speakers),
        floats(random.normal(size=speakers)),
    )
    features = floats(3 * random.normal(size=(41, 4)))
    expected, pdfs = expanded(model, speaker).log_likelihoods(features), np.array([6, 0, 3, 3])
    np.testing.assert_allclose(model(features, speaker=speaker), expected, rtol=1e-5, atol=1e-4)
    setting = features, model.select(features), model.voices(speaker[None]), pdfs
    for found in model(features, pdfs, speaker=speaker), model.score_by_scatter(*setting):
        np.testing.assert_allclose(found, expected[:, pdfs], rtol=1e-5, atol=1e-4)
    assert model(features[:0]).shape == (0, len(GROUPS))


def test_only_the_likeliest_gaussians_of_the_ubm_score_a_frame():
    random = np.random.default_rng(0)
    model, features = random_sgmm(random, 9, selected=3), floats(2 * random.normal(size=(30, 4)))
    best = np.argsort(-full_mixtures_of(model.ubm).joint_scores(features, 0), axis=1)[:, :3]
    np.testing.assert_array_equal(model.select(features), best)
    for pdf in range(len(GROUPS)):
        joint = expanded(model).joint_scores(features, pdf).reshape(30, -1, 9)
        chosen = np.take_along_axis(joint, best[:, None], axis=2).reshape(30, -1)
        np.testing.assert_allclose(
            model(features)[:, pdf], np.logaddexp.reduce(chosen, 1), atol=1e-4
        )


def test_a_batch_gives_each_frame_its_own_speaker():
    random = np.random.default_rng(0)
    model = random_sgmm(random)
    scores, _ = spoken(random, model, random.normal(size=(3, 2)), 11)
    parts = zip(scores.vectors, scores.batch.features.split(11), strict=True)
    expected = np.concatenate([expanded(model, own).log_likelihoods(x) for own, x in parts])
    frames = random.permutation(33)[:20]
    np.testing.assert_allclose(scores.block(frames), expected[frames], atol=1e-4)
    np.testing.assert_allclose(scores.block(slice(5, 30)), expected[5:30], atol=1e-4)
    pairs, _ = FramePairs.among(random.integers(11, size=40), random.integers(7, size=40))
    found = pairs.scores(scores, slice(11, 22))
    np.testing.assert_allclose(found, expected[11 + pairs.frames, pairs.pdfs], atol=1e-4)


@pytest.mark.parametrize("selected", [1, 6])
def test_pdfs_that_span_blocks_score_the_same_at_scattered_frames(selected):
    random, sizes = np.random.default_rng(selected), np.array([13, 70, 21, 9])
    model = random_sgmm(random, selected=selected)
    model = split_substates(model, random.random(model.num_substates), sizes, random)
    features = floats(random.normal(size=(90, 4)))
    setting = model.select(features), model.voices(torch.zeros(1, 2)), np.arange(len(GROUPS))
    expected = model.score_by_scatter(features, *setting)
    for count in 1, 90, 270:
        pairs, _ = FramePairs.among(random.integers(90, size=count), random.integers(7, size=count))
        found = pairs.scores(ModelScores(model, features, np.array([90])), slice(0, 90))
        np.testing.assert_allclose(found, expected[pairs.frames, pairs.pdfs], rtol=1e-4, atol=1e-3)


def test_a_new_model_is_its_ubm():
    random = np.random.default_rng(0)
    ubm, features = random_sgmm(random).ubm, floats(random.normal(size=(20, 4)))
    model = start_sgmm(ubm, GROUPS, selected=15, dimension=9)
    assert model.vectors.shape == (4, 5)
    torch.testing.assert_close(model(features), ubm(features).expand(-1, 7), atol=1e-4, rtol=0)


def test_growing_changes_no_likelihood_and_splitting_little():
    random = np.random.default_rng(0)
    scores, _ = spoken(random, random_sgmm(random), random.normal(size=(1, 2)), 200)
    model, before = scores.model, scores.block(slice(0, 200))
    grown = grow_speaker_subspace(grow_subspace(model, 20), 5)
    assert (grown.vectors.shape[1], grown.speaker_dimension) == (9, 5)
    longer = replace(scores, model=grown, vectors=torch.nn.functional.pad(scores.vectors, (0, 3)))
    torch.testing.assert_close(longer.block(slice(0, 200)), before, atol=1e-4, rtol=0)
    split = split_substates(model, random.random(10), np.array([4, 5, 2, 3]), random)
    assert split.layout.sizes.tolist() == [4, 5, 4, 3]
    assert len(split.vectors.unique(dim=0)) == 16
    sums = np.bincount(split.pdf_of_weights(), split.substate_weights)
    np.testing.assert_allclose(sums, 1, rtol=1e-6)
    assert (replace(scores, model=split).block(slice(0, 200)) - before).abs().mean() < 0.1
