import numpy as np
import pytest
import torch

from asrkit.features.affine import Affine
from asrkit.gmm.config import UpdateOptions
from asrkit.gmm.statistics import GmmStats
from asrkit.gmm.update import update_ml
from asrkit.transforms.hlda import HldaStats, estimate_hlda
from asrkit.transforms.lda import LdaStats, estimate_lda
from tests.oracles.gaussians import CPU, assert_same_statistics, floats, random_mixtures
from tests.transforms.planted import same_span

KEPT, INPUTS, PDFS, FRAMES = 3, 7, 12, 12000


def mixed_speech():
    """In the last useful dimension only the variances differ, which LDA cannot see."""
    random = np.random.default_rng(0)
    mixtures = random_mixtures(random, [1] * PDFS, KEPT, spread=2)
    mixtures.means[:, -1], mixtures.variances[:, -1] = 0, np.geomspace(0.05, 20, PDFS)
    useful, entries = mixtures.sample(random, FRAMES)
    planted = np.eye(INPUTS) + 0.3 * random.normal(size=(INPUTS, INPUTS))
    hidden = np.hstack([useful, random.normal(size=(FRAMES, INPUTS - KEPT))])
    return mixtures, floats(hidden @ np.linalg.inv(planted).T + 2), entries, planted


def likelihood(model, full, inputs, entries):
    """Per frame, of all the dimensions, by the definition."""
    mapped = full(inputs)
    kept = model(mapped[:, :KEPT])[entries.frames, entries.pdfs].double().mean()
    return float(kept - (mapped[:, KEPT:] ** 2).sum(1).mean() / 2) + full.log_determinant()


def test_it_finds_the_planted_subspace_and_never_loses():
    mixtures, inputs, entries, planted = mixed_speech()
    model, posteriors = mixtures.model(), entries.posteriors(PDFS)
    scatter = LdaStats.zeros(PDFS, INPUTS, CPU)
    scatter.accumulate(inputs, posteriors)
    full, curve = estimate_lda(scatter), []
    assert same_span(full.matrix[:KEPT, :-1], planted[:KEPT]) < 0.9
    for _ in range(12):
        projected, stats = full(inputs)[:, :KEPT], GmmStats.zeros_like(model)
        stats.accumulate(model, projected, posteriors)
        model, _ = update_ml(model, stats, UpdateOptions())
        curve.append(likelihood(model, full, inputs, entries))
        stats = HldaStats.gather(model, inputs, projected, posteriors)
        full, model, gain = estimate_hlda(stats, model, full)
        curve.append(likelihood(model, full, inputs, entries))
        assert gain == pytest.approx(curve[-1] - curve[-2], abs=1e-3)
    assert np.diff(curve).min() > -1e-4
    assert same_span(full.matrix[:KEPT, :-1], planted[:KEPT]) > 0.995


def test_parts_add_up_to_the_whole():
    mixtures, inputs, entries, _ = mixed_speech()

    def gathered(start, stop):
        own, posteriors = inputs[start:stop], entries.within(start, stop).posteriors(PDFS)
        return HldaStats.gather(mixtures.model(), own, own[:, :KEPT], posteriors)

    assert_same_statistics(gathered(0, 9000) + gathered(9000, FRAMES), gathered(0, FRAMES))


def test_a_copied_dimension_gives_no_nan():
    mixtures, inputs, entries, _ = mixed_speech()
    inputs[:, -1] = inputs[:, 0]
    stats = HldaStats.gather(mixtures.model(), inputs, inputs[:, :KEPT], entries.posteriors(PDFS))
    found = estimate_hlda(stats, mixtures.model(), Affine(torch.eye(INPUTS, INPUTS + 1)))
    assert found.full.matrix.isfinite().all() and found.model(inputs[:, :KEPT]).isfinite().all()
