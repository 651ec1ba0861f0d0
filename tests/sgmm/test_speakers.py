from dataclasses import replace

import numpy as np
import pytest
import torch

from asrkit.sgmm.fmllr import estimate_transforms
from asrkit.sgmm.speakers import estimate_vectors
from asrkit.transforms.fmllr import apply_transforms
from tests.oracles.gaussians import floats
from tests.oracles.subspaces import GROUPS, log_likelihood, random_sgmm, spoken


@pytest.mark.parametrize("through", ["speaker_projections", "speaker_weights"])
def test_planted_vectors_are_found_through_means_or_weights_alone(through):
    random = np.random.default_rng(0)
    model = random_sgmm(random, gaussians=12)
    other = ({"speaker_projections", "speaker_weights"} - {through}).pop()
    model = model.changed(**{other: 0 * getattr(model, other)})
    truth, entries = spoken(random, model, random.normal(size=(3, 2)), 4000)
    scores = replace(truth, vectors=0 * truth.vectors)
    for _ in range(6):
        before = log_likelihood(scores, entries)
        found = estimate_vectors(scores, entries.posteriors(len(GROUPS)), 1e-3)
        scores = replace(scores, vectors=found.vectors)
        assert log_likelihood(scores, entries) - before >= 0.95 * found.gain - 0.1 >= -0.1
    torch.testing.assert_close(scores.vectors, truth.vectors, atol=0.15, rtol=0)


def test_a_speaker_who_says_little_stays_near_the_average():
    random = np.random.default_rng(0)
    scores, entries = spoken(random, random_sgmm(random), np.full((3, 2), 2.0), 2000)
    weights = np.repeat([1.0, 0.001, 0.0], 2000)
    found = estimate_vectors(scores, entries._replace(weights=weights).posteriors(len(GROUPS)), 20)
    much, little, nothing = found.vectors.norm(dim=1).tolist()
    assert much > 2.5 and 0.1 < little < 0.6 and nothing < 1e-3


def test_a_planted_transform_is_undone_and_the_likelihood_never_falls():
    random = np.random.default_rng(0)
    truth, entries = spoken(random, random_sgmm(random), random.normal(size=(3, 2)), 6000)
    planted = floats(np.eye(4, 5) + 0.15 * random.normal(size=(3, 4, 5)))
    frames, clean = truth.batch.speaker_frames, truth.batch.features
    features = apply_transforms(clean, planted, frames)
    features[-6000:, 2] = 1.0  # which no transform could be estimated from
    entries.weights[6100:12000] = 0
    for _ in range(8):
        scores = replace(truth, batch=truth.batch.with_features(features))
        found = estimate_transforms(scores, entries.posteriors(len(GROUPS)), min_frames=500)
        features = apply_transforms(features, found.transforms, frames)
        after = replace(truth, batch=truth.batch.with_features(features))
        volume = 6000 * float(found.transforms[0, :, :4].det().log())
        gain = log_likelihood(after, entries) + volume - log_likelihood(scores, entries)
        assert gain >= 0.95 * found.gain - 0.1 >= -0.1
    assert found.is_transformed.tolist() == [True, False, False]
    assert (features - clean)[:6000].abs().mean() < 0.06
