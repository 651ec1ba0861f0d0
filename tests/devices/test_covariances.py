"""Full covariances and pooled variances."""

import numpy as np
import torch

from asrkit import Recognizer
from asrkit.gmm.config import UpdateOptions
from asrkit.gmm.mix_up import mix_up
from asrkit.gmm.statistics import GmmStats, frame_targets
from asrkit.gmm.update import update_ml
from asrkit.seam import Posteriors
from tests.devices.round_trips import RoundTrips
from tests.oracles.full_gaussians import random_full_mixtures
from tests.recipes.harness import audio_of, run_tiny, said, scores
from tests.recipes.test_covariances import EVERY_KIND


def results_on(device):
    random = np.random.default_rng(0)
    mixtures = random_full_mixtures(random, [3, 1, 2], 5)
    features, entries = mixtures.sample(random, 900)
    model, features = mixtures.model().to(device), features.to(device)
    batch = model, features, Posteriors.build(*entries, 3, device)
    with RoundTrips() as trips:
        stats = GmmStats.zeros_like(model)
        stats.accumulate(*batch)
        results = [model.boosted(np.array([1]), 2)(features), frame_targets(*batch)]
    assert not trips.found, f"the host waited for {trips.found}"
    updated, report = update_ml(model, stats, UpdateOptions(variance_floor=0.2))
    assert report.floored
    return [*results, *stats.tensors(), *mix_up(updated, np.full(3, 3), random).buffers()]


def test_full_covariances_stay_on_the_device_and_give_the_cpus_results(device):
    for found, expected in zip(results_on(device), results_on(torch.device("cpu")), strict=True):
        assert found.device == device, found.device
        torch.testing.assert_close(found.cpu(), expected, rtol=1e-4, atol=1e-3)


def test_a_recipe_with_every_kind_runs_and_transcribes(device, tiny_corpus, tmp_path):
    undecoded = (f"stages.{stage}.decode.enabled=false" for stage in ("mono", "tri1", "tri2"))
    run_tiny(
        tiny_corpus, tmp_path, f"device={device}", "jobs=1", *EVERY_KIND, *undecoded
    ).succeeded()
    assert scores(tmp_path, "tri3")["wer"] < 30
    file = audio_of(tiny_corpus, next(iter(said(tiny_corpus, "test"))))
    here, there = (Recognizer.load(tmp_path / "tri3/model", each) for each in ("cpu", device))
    np.testing.assert_equal(there.transcribe(file).text, here.transcribe(file).text)
