"""The trainable GMMs and SGMM, against torch.distributions and the models that decode."""

import numpy as np
import pytest
import torch
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal

from asrkit import AsrkitError
from asrkit.modules import DiagonalGmm, FullGmm, Sgmm
from asrkit.sgmm import model as frozen
from tests.modules.cases import MIXTURES, example

FEATURES = torch.randn(20, 3, generator=torch.Generator().manual_seed(3))


def density(weights, means, covariances):
    return MixtureSameFamily(Categorical(weights), MultivariateNormal(means, covariances))


def moments(kind):
    """Of 4 pdfs with 2 components each."""
    torch.manual_seed(0)
    weights, means = torch.rand(4, 2).double(), torch.randn(4, 2, 3).double()
    roots = torch.randn(4, 2, 3, 6).double()
    return weights, means, roots @ roots.mT if kind is FullGmm else roots.square().sum(3)


@pytest.mark.parametrize("kind", [DiagonalGmm, FullGmm])
def test_given_moments_score_as_their_distribution_and_can_be_read(kind):
    weights, means, spreads = moments(kind)
    covariances = spreads if kind is FullGmm else spreads.diag_embed()
    model = kind.from_moments(weights, means, spreads)
    expected = density(weights, means, covariances).log_prob(FEATURES.double()[:, None])
    torch.testing.assert_close(model(FEATURES), expected)
    torch.testing.assert_close(model(FEATURES[0]), expected[0])
    torch.testing.assert_close(model.weights.view(4, 2), weights / weights.sum(1, keepdim=True))
    torch.testing.assert_close(model.variances.view(4, 2, 3), covariances.diagonal(0, 2, 3))


@pytest.mark.parametrize("kind", [DiagonalGmm, FullGmm])
def test_pdfs_may_have_unequal_numbers_of_components_and_weights_of_zero(kind):
    weights, means, spreads = (each.flatten(0, 1) for each in moments(kind))
    weights[0] = 0
    model = kind.from_moments(weights, means, spreads, [5, 3])
    covariances = spreads if kind is FullGmm else spreads.diag_embed()
    parts = zip(*(each.split([5, 3]) for each in (weights, means, covariances)), strict=True)
    expected = torch.stack([density(*part).log_prob(FEATURES.double()) for part in parts], 1)
    torch.testing.assert_close(model(FEATURES), expected)
    assert model.components == [5, 3] and model.logits.isfinite().all()


@pytest.mark.parametrize("kind", [DiagonalGmm, FullGmm])
def test_wrong_moments_are_refused(kind):
    weights, means, spreads = moments(kind)
    for wrong, message in [
        ((-weights, means, spreads), "weights must be finite and 0 or more"),
        ((weights[:3], means, spreads), r"weights must be a tensor of floats \[4, 2\]"),
        ((weights, means / 0, spreads), "means must be finite"),
        ((weights, means, -spreads), "variances must all be"),
        ((weights, means, spreads[..., :2]), "variances must be a tensor"),
        ((weights, means, spreads, [4, 4]), r"means must be a tensor of floats \[8, dim\]"),
    ]:
        with pytest.raises(AsrkitError, match=message):
            kind.from_moments(*wrong)


@pytest.mark.parametrize("speaker", [None, torch.tensor([0.5, -1.0])])
def test_an_sgmm_scores_as_the_selected_gaussians_that_it_stands_for(speaker):
    model = example("Sgmm")
    voice = torch.zeros(2) if speaker is None else speaker
    ubm = model.frozen().ubm
    ranks = MultivariateNormal(ubm.means, ubm.covariances().float()).log_prob(FEATURES[:, None])
    dropped = (ranks + ubm.weights.log()).argmin(1)

    means = torch.einsum("ids,js->jid", model.mean_projections, model.vectors)
    gaussians = MultivariateNormal(means + model.speaker_projections @ voice, model.covariances)
    logits = model.vectors @ model.weight_projections.T + model.speaker_weights @ voice
    scores = gaussians.log_prob(FEATURES[:, None, None]) + logits.log_softmax(1)
    scores[torch.arange(len(FEATURES)), :, dropped] = -torch.inf
    substates = scores.logsumexp(2) + model.substate_weights.log()
    expected = torch.stack([each.logsumexp(1) for each in substates.split([2, 1, 3], 1)], 1)
    torch.testing.assert_close(model(FEATURES, speaker), expected)
    torch.testing.assert_close(model.frozen()(FEATURES, speaker=speaker), expected)


def test_a_fresh_sgmm_is_its_ubm_and_its_substates_differ():
    torch.manual_seed(0)
    ubm = DiagonalGmm(3, 1, 4)
    torch.testing.assert_close(Sgmm(ubm, 2)(FEATURES), ubm(FEATURES).expand(-1, 2))
    assert len(Sgmm(ubm, 2, 3).vectors.unique(dim=0)) == 6


def test_pdfs_of_an_sgmm_may_share_substates():
    start = example("Sgmm").frozen()
    layout = start.layout._replace(groups=np.array([2, 0, 2, 1]))
    weights = torch.tensor([0.2, 0.3, 0.5, 0.9, 0.1, 0.0, 0.6, 0.4, 1.0])
    model = frozen.Sgmm(start.ubm, layout, start.in_float64()._replace(substate_weights=weights))
    torch.testing.assert_close(model.trainable()(FEATURES), model(FEATURES))
    torch.testing.assert_close(model.trainable().frozen()(FEATURES), model(FEATURES))


@pytest.mark.parametrize("name", MIXTURES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_round_trips_keep_the_scores_and_share_no_memory(name, dtype):
    model = example(name).to(dtype)
    expected, random_state = model(FEATURES).detach().float(), torch.get_rng_state()
    decoding = model.frozen()
    again = decoding.trainable()
    assert torch.equal(torch.get_rng_state(), random_state)
    torch.testing.assert_close(again(FEATURES), expected)
    for tensor in *model.state_dict().values(), *again.state_dict().values():
        tensor.zero_()
    torch.testing.assert_close(decoding(FEATURES), expected)
    assert all(each.dtype == torch.float32 for each in decoding.buffers())
    assert not any(each.requires_grad for each in decoding.buffers())


@pytest.mark.parametrize("name", ["DiagonalGmm", "FullGmm"])
def test_round_trips_keep_mixtures_that_do_not_integrate_to_one(name):
    model = example(name).frozen().boosted(np.array([2]), 3.0)
    if name == "DiagonalGmm":
        model.natural = model.natural.bfloat16().float()  # as in a model that was stored small
    torch.testing.assert_close(model.trainable()(FEATURES), model(FEATURES))
    torch.testing.assert_close(model.trainable().frozen()(FEATURES), model(FEATURES))


@pytest.mark.parametrize("name", MIXTURES)
def test_a_wild_step_leaves_a_valid_model(name):
    model = example(name)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(3 * torch.randn_like(parameter))
        (model.substate_logits if name == "Sgmm" else model.logits)[0] = -500
    assert model(FEATURES).isfinite().all() and model.frozen()(FEATURES).isfinite().all()
