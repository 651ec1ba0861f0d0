"""The steps of training that estimate each training speaker's warp and transform."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from asrkit.acoustic.adaptation import AdaptedBatch, Outcome
from asrkit.acoustic.adaptation.feature_space import estimate_transforms, outcome_of_warps
from asrkit.acoustic.adaptation.weighting import trusted
from asrkit.model.model import Adaptation, Model
from asrkit.ranks.world import all_sum
from asrkit.seam import Posteriors
from asrkit.training.gmm.steps import realign
from asrkit.training.shards import Shard
from asrkit.training.state import Report, Training
from asrkit.transforms.vtln import search_warps

BACKED_OFF = "fmllr_backed_off", "vtln_backed_off"


def update_warps(training: Training) -> Report:
    """By the search, also where decoding will use a classifier."""
    model, warping = training.model, adaptation_of(training.model).warping
    assert warping is not None

    def estimate(shard: Shard) -> Outcome:
        base, speech = shard.base(), speech_of(shard, model)
        found = search_warps(model.front_end, base, model.acoustic, speech, *warping[:2])
        shard.normalization = replace(shard.normalization, warps=found.warps)
        return outcome_of_warps(found, base)

    return _for_all_shards(training, "vtln", estimate)


def update_transforms(training: Training) -> Report:
    model = training.model

    def estimate(shard: Shard) -> Outcome:
        setting = batch_of(shard, model), speech_of(shard, model), adaptation_of(model)
        shard.normalization, outcome = estimate_transforms(*setting)
        return outcome

    return _for_all_shards(training, "fmllr", estimate)


def align_new_data(training: Training) -> None:
    """Give speech that the model was not trained on its alignment, and its speakers' transforms."""
    model, adaptation = training.model, training.model.adaptation
    if adaptation is not None and adaptation.unadapted is not None:
        training.change(acoustic=adaptation.unadapted)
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


def adaptation_of(model: Model) -> Adaptation:
    assert model.adaptation is not None
    return model.adaptation


def speech_of(shard: Shard, model: Model) -> Posteriors:
    weight = adaptation_of(model).options.silence_weight
    return trusted(model, shard.posteriors(model.transitions), weight, 0.0)


def batch_of(shard: Shard, model: Model) -> AdaptedBatch:
    setting = model.front_end, shard.base(), model.acoustic, shard.normalization
    return AdaptedBatch.start(*setting, shard.features(model.front_end))


def _for_all_shards(training: Training, name: str, estimate: Callable[[Shard], Outcome]) -> Report:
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
