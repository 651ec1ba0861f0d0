"""The steps of training that estimate each training speaker's warp and transform."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from asrkit.acoustic.adaptation.estimation import estimate_transforms, outcome_of_warps, trusted
from asrkit.acoustic.adaptation.outcome import Outcome
from asrkit.acoustic.adaptation.scores import AdaptedBatch
from asrkit.acoustic.gmm import GmmSystem
from asrkit.ranks.world import all_sum
from asrkit.seam import Posteriors
from asrkit.training.gmm.state import GmmTraining
from asrkit.training.gmm.steps import realign
from asrkit.training.shards import Shard
from asrkit.training.state import Report
from asrkit.transforms.vtln import search_warps

BACKED_OFF = "fmllr_backed_off", "vtln_backed_off"


def update_warps(training: GmmTraining) -> Report:
    """By the search, also where decoding will use a classifier."""
    gmms, warping = training.gmms, training.adaptation.warping
    assert warping is not None

    def estimate(shard: Shard) -> Outcome:
        base, speech = shard.base(), speech_of(shard, training)
        found = search_warps(gmms.front_end, base, gmms.gmm, speech, *warping[:2])
        shard.normalization = replace(shard.normalization, warps=found.warps)
        return outcome_of_warps(found, base)

    return _for_all_shards(training, "vtln", estimate)


def update_transforms(training: GmmTraining) -> Report:
    def estimate(shard: Shard) -> Outcome:
        batch, speech = adapted_batch(shard, training.gmms), speech_of(shard, training)
        shard.normalization, outcome = estimate_transforms(batch, speech, training.adaptation)
        return outcome

    return _for_all_shards(training, "fmllr", estimate)


def align_new_data(training: GmmTraining) -> None:
    """Give speech that the model was not trained on its alignment, and its speakers' transforms."""
    model, adaptation = training.model, training.gmms.adaptation
    if adaptation is not None and adaptation.unadapted is not None:
        training.change_gmms(gmm=adaptation.unadapted)
        realign(training)
        training.model = model
        can_warp = adaptation.warping is not None and training.config.training_warps
        if not can_warp and not adaptation.has_transform:
            return
        if can_warp:
            update_warps(training)
        if adaptation.has_transform:
            update_transforms(training)
    realign(training)


def speech_of(shard: Shard, training: GmmTraining) -> Posteriors:
    model, weight = training.model, training.adaptation.options.silence_weight
    return trusted(shard.posteriors(model.transitions), model.silence_pdfs, weight)


def adapted_batch(shard: Shard, gmms: GmmSystem) -> AdaptedBatch:
    features = shard.features(gmms.front_end)
    return AdaptedBatch.start(gmms.front_end, shard.base(), gmms.gmm, shard.normalization, features)


def _for_all_shards(
    training: GmmTraining, name: str, estimate: Callable[[Shard], Outcome]
) -> Report:
    backed_off: list[tuple[str, str]] = []

    def sums(shard: Shard) -> np.ndarray:
        outcome = estimate(shard)
        backed_off.extend(outcome.backed_off(shard.speaker_names).items())
        warps = np.zeros(0) if outcome.warps is None else outcome.warps
        return np.array([outcome.gain, outcome.frames, len(warps), warps.sum(), warps @ warps])

    gain, frames, count, first, second = training.sum_over_shards(sums).tolist()
    report = {
        f"{name}_gain": gain / max(frames, 1),
        f"{name}_backed_off": dict(all_sum(backed_off)),
    }
    if count:
        mean = first / count
        report |= {"warp_mean": mean, "warp_deviation": max(second / count - mean**2, 0) ** 0.5}
    return report
