from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

from asrkit.gmm.config import EbwConfig
from asrkit.sgmm import statistics
from asrkit.sgmm.discriminative import update_ebw
from asrkit.sgmm.growth import grow_speaker_subspace, split_substates, start_sgmm
from asrkit.sgmm.model import Parameters
from asrkit.sgmm.speakers import estimate_vectors
from asrkit.sgmm.statistics import SgmmStats
from asrkit.sgmm.update import update_ml
from tests.oracles.gaussians import Entries, floats
from tests.oracles.subspaces import GROUPS, SIZES, log_likelihood, random_sgmm, spoken

of_all_parts = partial(EbwConfig, covariances=True, weights=True)
PARTS = {"vectors", "weight_projections", "mean_projections", "covariances", "substate_weights"}


def gather(scores, entries):
    stats = SgmmStats.zeros_like(scores.model)
    return stats, stats.accumulate(scores, entries.posteriors(len(GROUPS)))


def corpus(seed, speakers=8, frames=500):
    random = np.random.default_rng(seed)
    return random, *spoken(random, random_sgmm(random), random.normal(size=(speakers, 2)), frames)


def test_statistics_do_not_depend_on_how_speakers_are_grouped(monkeypatch):
    random, scores, entries = corpus(0)
    entries = entries._replace(weights=random.random(len(entries.pdfs)))
    whole, _ = gather(scores, entries)
    assert float(whole.log_likelihood) == pytest.approx(log_likelihood(scores, entries), rel=1e-5)
    assert float(whole.occupancies.sum()) == pytest.approx(entries.weights.sum(), rel=1e-5)
    monkeypatch.setattr(statistics, "SPEAKERS_AT_ONCE", 3)
    parts, speakers = gather(scores, entries)
    assert [len(each.vectors) for each in speakers] == [3, 3, 2]
    torch.testing.assert_close(parts.tensors(), whole.tensors(), rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("name", Parameters._fields)
def test_each_part_alone_raises_the_likelihood_of_the_expanded_gmm(name):
    random, scores, entries = corpus(1)
    truth = getattr(scores.model.in_float64(), name)
    wrong = truth * torch.tensor(random.uniform(0.5, 1.5, truth.shape))
    if name == "substate_weights":
        pdfs = scores.model.pdf_of_weights()
        wrong /= torch.bincount(pdfs, wrong)[pdfs]
    scores = replace(scores, model=scores.model.changed(**{name: wrong}))
    new, report = update_ml(scores.model, *gather(scores, entries), covariance_prior=1.0)
    better = replace(scores, model=scores.model.changed(**{name: getattr(new, name)}))
    assert log_likelihood(better, entries) > log_likelihood(scores, entries) + 3
    assert set(report.gains) == PARTS | {"speaker_weights"} and min(report.gains.values()) > 0


@pytest.mark.parametrize("seed", range(3))
def test_training_from_a_ubm_never_loses_and_nears_the_truth(seed):
    random, truth, entries = corpus(seed)
    model = grow_speaker_subspace(start_sgmm(truth.model.ubm, GROUPS, 6, 5), 2)
    scores, curve = replace(truth, model=model, vectors=0 * truth.vectors), []
    for iteration in range(25):
        if iteration % 3 == 2:
            found = estimate_vectors(scores, entries.posteriors(len(GROUPS)), 1.0)
            scores = replace(scores, vectors=found.vectors)
        stats, speakers = gather(scores, entries)
        model, report = update_ml(scores.model, stats, speakers, covariance_prior=1.0)
        assert min(report.gains.values()) > -1e-6
        if iteration == 3:
            model = split_substates(model, stats.occupancies.sum(0).numpy(), SIZES, random)
        scores = replace(scores, model=model)
        curve.append(float(stats.log_likelihood) / len(entries.pdfs))
    assert np.diff(curve).min() > 0
    best = log_likelihood(truth, entries) / len(entries.pdfs)
    assert curve[-1] > best - 0.25 * (best - curve[0])


@pytest.mark.parametrize("fault", ["one frame", "constant", "flat", "no frames for most"])
def test_degenerate_speech_is_floored_and_reported(fault):
    _, scores, entries = corpus(2, speakers=1, frames=300)
    features = scores.batch.features
    if fault in ("constant", "flat"):
        features[:, : 4 if fault == "constant" else 1] = 0.5
    else:
        entries = entries.within(0, 1 if fault == "one frame" else 6)
    for _ in range(12):
        stats, speakers = gather(scores, entries)
        model, report = update_ml(scores.model, stats, speakers, covariance_prior=1.0)
        model, _ = update_ebw(model, stats, SgmmStats.zeros_like(model), of_all_parts())
        scores = replace(scores, model=model)
        vectors = estimate_vectors(scores, entries.posteriors(len(GROUPS)), 20.0).vectors
        scores = replace(scores, vectors=vectors)
    assert report.ill_conditioned > 0
    assert scores.block(slice(0, 300)).isfinite().all()


def frame_mmi(scores, entries):
    """The log posterior of the right pdfs, and the numerator's and denominator's entries."""
    logs = scores.block(entries.frames).double().log_softmax(1).numpy()
    frames, pdfs = np.indices(logs.shape).reshape(2, -1)
    weights = (np.eye(len(GROUPS))[entries.pdfs] - np.exp(logs)).ravel()
    sides = [Entries(frames, pdfs, (sign * weights).clip(min=0)) for sign in (1, -1)]
    return logs[entries.frames, entries.pdfs].sum(), sides


@pytest.mark.parametrize("name", sorted(PARTS - {"covariances"} | {"factors"}))
def test_a_small_discriminative_step_gains_twice_its_auxiliary_function(name):
    """To first order a Newton step gains its slope, and the quadratic half of that."""
    random, scores, entries = corpus(3, speakers=3, frames=400)
    scores = replace(
        scores,
        model=scores.model.changed(
            vectors=scores.model.vectors + floats(0.2 * random.normal(size=(10, 5)))
        ),
    )
    before, sides = frame_mmi(scores, entries)
    stats = [gather(scores, each)[0] for each in sides]
    new, report = update_ebw(scores.model, *stats, of_all_parts().scaled(40))
    if name != "substate_weights":
        new, report = update_ebw(scores.model, *stats, of_all_parts(20, 10, 10))
    after, _ = frame_mmi(
        replace(scores, model=scores.model.changed(**{name: getattr(new, name)})), entries
    )
    gain = report.gains["covariances" if name == "factors" else name]
    assert gain > 0 and after - before == pytest.approx(2 * gain, rel=0.1)
