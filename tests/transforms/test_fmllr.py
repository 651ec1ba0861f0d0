import numpy as np
import pytest
import torch

from asrkit.gmm.statistics import frame_targets
from asrkit.kernels.parallel import thread_budget
from asrkit.transforms.fmllr import (
    FORMS,
    FmllrOptions,
    FmllrStats,
    apply_transforms,
    estimate_fmllr,
)
from tests.oracles.gaussians import (
    assert_same_statistics,
    floats,
    random_features,
    random_mixtures,
    soft_entries,
)

DIMENSION = 4
IDENTITY = torch.eye(DIMENSION, DIMENSION + 1)
ONLY = {
    "offset": FmllrOptions(full_frames=1e9, diagonal_frames=1e9),
    "diagonal": FmllrOptions(full_frames=1e9),
    "full": FmllrOptions(full_frames=1),
}


def gathered(mixtures, features, entries, speaker_frames=None):
    targets = frame_targets(mixtures.model(), features, entries.posteriors(len(mixtures.sizes)))
    return FmllrStats.gather(features, targets, np.array(speaker_frames or [len(features)]))


def distorted_speech(frames, seed=0):
    """Features that fit the model after the transform which is returned with them."""
    random = np.random.default_rng(seed)
    mixtures = random_mixtures(random, [1] * 12, DIMENSION, spread=2)
    clean, entries = mixtures.sample(random, frames)
    planted = IDENTITY + 0.25 * random_features(random, DIMENSION, DIMENSION + 1)
    return mixtures, (clean - planted[:, -1]) @ planted[:, :-1].inverse().T, entries, planted


def likelihood(transform, mixtures, features, entries):
    """Of the data themselves, under single Gaussians, so that autograd can check an optimum."""
    matrix, offset = transform[:, :-1].double(), transform[:, -1].double()
    means, variances = (torch.from_numpy(each[entries.pdfs]) for each in mixtures[1:3])
    errors = features.double() @ matrix.T + offset - means
    return len(features) * torch.slogdet(matrix)[1] - (errors**2 / variances).sum() / 2


def test_statistics_follow_their_definition():
    random = np.random.default_rng(0)
    mixtures = random_mixtures(random, [2, 1, 4], DIMENSION)
    features, entries = random_features(random, 400, DIMENSION), soft_entries(random, 400, 3, 600)
    stats = gathered(mixtures, features, entries, [90, 0, 310])
    counts, linear, quadratic = (np.zeros(tensor.shape) for tensor in stats.tensors())
    for frame, gaussians, shares, _ in mixtures.shares(features, entries):
        speaker, extended = 0 if frame < 90 else 2, np.append(features[frame].numpy(), 1)
        precisions = shares[:, None] / mixtures.variances[gaussians]
        counts[speaker] += shares.sum()
        linear[speaker] += np.outer((precisions * mixtures.means[gaussians]).sum(0), extended)
        quadratic[speaker] += np.multiply.outer(precisions.sum(0), np.outer(extended, extended))
    assert_same_statistics(stats, FmllrStats(*map(torch.from_numpy, (counts, linear, quadratic))))


def test_parts_add_up_to_the_whole():
    mixtures, features, entries, _ = distorted_speech(500)
    first = gathered(mixtures, features[:300], entries.within(0, 300), [200, 100])
    second = gathered(mixtures, features[300:], entries.within(300, 500), [0, 200])
    assert_same_statistics(first + second, gathered(mixtures, features, entries, [200, 300]))


def test_a_planted_transform_is_recovered():
    *data, planted = distorted_speech(20000)
    estimate = estimate_fmllr(gathered(*data), FmllrOptions())
    np.testing.assert_allclose(estimate.transforms[0], planted, atol=0.04)


@pytest.mark.parametrize("form", ONLY)
def test_each_form_is_at_its_optimum_and_reports_its_gain(form):
    *data, _ = distorted_speech(600)
    estimate = estimate_fmllr(gathered(*data), ONLY[form])
    free = torch.ones_like(IDENTITY) if form == "full" else IDENTITY * (form == "diagonal")
    free[:, -1] = 1
    transform = estimate.transforms[0].clone().requires_grad_()
    assert FORMS[estimate.forms[0]] == form
    assert torch.equal(transform[free == 0], IDENTITY[free == 0])
    value = likelihood(transform, *data)
    assert torch.autograd.grad(value, transform)[0][free == 1].abs().max() / 600 < 1e-3
    assert estimate.gain == pytest.approx((value - likelihood(IDENTITY, *data)).item(), rel=1e-4)
    assert estimate.frames == pytest.approx(600)


def test_going_on_from_an_estimate_never_loses():
    random = np.random.default_rng(0)
    stats = gathered(*distorted_speech(600)[:3])
    start, gains = random_features(random, DIMENSION, DIMENSION + 1)[None], []
    for _ in range(4):
        start, _, gain, _ = estimate_fmllr(stats, FmllrOptions(), start)
        gains.append(gain)
    assert gains[-1] > 0
    assert np.diff(gains).min() > -1e-4


def test_speakers_back_off_by_their_counts():
    frames = [0, 19, 21, 99, 101, 499, 501]
    *data, _ = distorted_speech(sum(frames))
    options = FmllrOptions(full_frames=500, diagonal_frames=100, offset_frames=20)
    estimate = estimate_fmllr(gathered(*data, frames), options)
    forms = ["none", "none", "offset", "offset", "diagonal", "diagonal", "full"]
    assert [FORMS[form] for form in estimate.forms] == forms
    capped = estimate_fmllr(gathered(*data, frames), options._replace(form="offset"))
    assert [FORMS[form] for form in capped.forms] == forms[:2] + ["offset"] * 5
    assert (estimate.transforms[:2] == IDENTITY).all()


def test_a_speaker_with_no_frames_gets_no_transform_whatever_the_limits():
    *data, _ = distorted_speech(50)
    estimate = estimate_fmllr(gathered(*data, [0, 50]), FmllrOptions(0, 0, 0, 0))
    assert [FORMS[form] for form in estimate.forms] == ["none", "full"]
    assert torch.equal(estimate.transforms[0], IDENTITY)


def test_speakers_do_not_affect_one_another_with_any_number_of_jobs():
    *data, _ = distorted_speech(45 * 60)
    estimates = []
    for jobs in (1, 2):
        with thread_budget(jobs):
            stats = gathered(*data, [60] * 45)
            estimates.append(estimate_fmllr(stats, ONLY["full"]).transforms)
    assert torch.equal(*estimates)
    for speaker in (0, 44):
        alone = FmllrStats(*(tensor[speaker, None] for tensor in stats.tensors()))
        expected = estimate_fmllr(alone, ONLY["full"]).transforms[0]
        torch.testing.assert_close(estimates[0][speaker], expected)


def degenerate_speech(kind, seed):
    mixtures, features, entries, _ = distorted_speech(600, seed)
    if kind == "zeros":
        features[:] = 0
    elif kind == "one frame repeated":
        features[:] = features[0].clone()
    elif kind == "three frames repeated":
        features = features[:3].repeat(200, 1)
    else:
        features[:, 1] = features[:, 0]
    return mixtures, features, entries


DEGENERATE = ["zeros", "one frame repeated", "three frames repeated", "copied dimension"]


@pytest.mark.parametrize("kind", DEGENERATE)
@pytest.mark.parametrize("form", ONLY)
def test_rank_deficient_speakers_stay_finite(kind, form):
    for seed in range(5):
        estimate = estimate_fmllr(gathered(*degenerate_speech(kind, seed)), ONLY[form])
        assert estimate.transforms.isfinite().all()
        assert 0 <= estimate.gain < np.inf


@pytest.mark.parametrize("kind", DEGENERATE)
def test_directions_without_data_are_not_blown_up(kind):
    for seed in range(5):
        estimate = estimate_fmllr(gathered(*degenerate_speech(kind, seed)), FmllrOptions())
        assert estimate.transforms.abs().max() < 100


def test_each_speaker_gets_their_own_transform():
    random = np.random.default_rng(0)
    features, transforms = random_features(random, 7, 3), floats(random.normal(size=(3, 3, 4)))
    own = transforms[[0, 0, 2, 2, 2, 2, 2]]
    expected = torch.einsum("tij,tj->ti", own[..., :3], features) + own[..., 3]
    result = apply_transforms(features, transforms, np.array([2, 0, 5]))
    torch.testing.assert_close(result, expected)
