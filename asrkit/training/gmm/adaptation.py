"""Speaker-adaptive training: each speaker's warp and transform, and the parts that all share."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from asrkit.acoustic.adaptation.estimation import (
    estimate_transforms,
    outcome_of_warps,
    some_speakers_at_a_time,
    trusted,
)
from asrkit.acoustic.adaptation.methods import Adaptation, LinearWarping, Regression, Warping
from asrkit.acoustic.adaptation.outcome import Outcome
from asrkit.acoustic.adaptation.scores import AdaptedBatch
from asrkit.devices import to_device, to_host
from asrkit.gmm.statistics import gaussian_sums
from asrkit.gmm.update import update_ml
from asrkit.io.stored import Fields
from asrkit.ranks.world import all_sum, by_leader, leader_sum, world
from asrkit.seam import Posteriors
from asrkit.speech.store import FeatureStore
from asrkit.training.gmm.config import GmmStageConfig
from asrkit.training.gmm.steps import GmmTraining, gmm_statistics, realign
from asrkit.training.shards import Shard
from asrkit.transforms.exponential import Exponential, train_exponential
from asrkit.transforms.family import Family
from asrkit.transforms.fmllr import FmllrOptions, FmllrStats
from asrkit.transforms.linear_vtln import LinearVtlnStats, estimate_linear_vtln
from asrkit.transforms.regression_tree import grow_regression_tree
from asrkit.transforms.vtln import build_classifier, search_warps

BACKED_OFF = "fmllr_backed_off", "vtln_backed_off"
_EXPONENTIAL_SPEAKERS = 200  # at most, whose statistics the leader holds
_FIRST_ROUNDS, _LATER_ROUNDS = 12, 4
_CLASSIFIER_GAUSSIANS = 256


def planned_adaptation(config: GmmStageConfig) -> Adaptation | None:
    """The stage's adaptation of the features, without the parts that have yet to be trained."""
    if not config.adapts_features:
        return None
    options, vtln = _options(config), config.vtln
    if not config.fmllr.is_used:
        options = options._replace(form=vtln.form, by=vtln.by)
    warping = Warping(vtln.by, vtln.min_frames) if vtln.warps_filters else None
    return Adaptation(None, options, warping)


def update_warps(training: GmmTraining) -> Fields:
    """Search for each speaker's warp, also where decoding will use a classifier."""
    gmms, warping = training.gmms, training.adaptation.warping
    assert warping is not None

    def estimate(shard: Shard) -> Outcome:
        base, speech = shard.base(), _speech_posteriors(training, shard)
        found = search_warps(gmms.front_end, base, gmms.gmm, speech, warping.by, warping.min_frames)
        shard.normalization = replace(shard.normalization, warps=found.warps)
        return outcome_of_warps(found, base)

    return _for_all_shards(training, "vtln", estimate)


def update_transforms(training: GmmTraining) -> Fields:
    def estimate(shard: Shard) -> Outcome:
        batch, speech = _adapted_batch(training, shard), _speech_posteriors(training, shard)
        shard.normalization, outcome = estimate_transforms(batch, speech, training.adaptation)
        return outcome

    return _for_all_shards(training, "fmllr", estimate)


def update_family(training: GmmTraining) -> Fields:
    """Train linear VTLN's matrices, once; or A and B of the exponential transform, each time."""
    vtln, old = training.config.vtln, training.adaptation.linear
    if vtln.method == "linear":
        if old is None:
            family = by_leader(lambda: _linear_vtln(training))
            training.change_adaptation(linear=LinearWarping(family, vtln.min_frames))
        return {}
    transform, objective = _exponential(training, None if old is None else old.transform)
    training.change_adaptation(linear=LinearWarping(transform, vtln.min_frames))
    return {"exponential_objective": objective}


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


def complete_adaptation(training: GmmTraining) -> None:
    """Give the trained model all that it needs for a new speaker."""
    config, vtln = training.config, training.config.vtln
    if vtln.is_linear and not vtln.at_iterations:
        update_family(training)
    if vtln.method == "classifier":
        _add_classifier(training)
    if config.adapts_features:
        warps = vtln.warps if vtln.warps_filters else ()
        training.change_gmms(front_end=training.gmms.front_end.with_warps(warps))
    if config.is_adaptive:
        _add_unadapted_model(training)
    if config.regression.method != "none":
        _add_regression(training)


def _speech_posteriors(training: GmmTraining, shard: Shard) -> Posteriors:
    weight = training.adaptation.options.silence_weight
    return trusted(training.posteriors(shard), training.model.silence_pdfs, weight)


def _adapted_batch(training: GmmTraining, shard: Shard) -> AdaptedBatch:
    gmms, features = training.gmms, training.features(shard)
    return AdaptedBatch.start(gmms.front_end, shard.base(), gmms.gmm, shard.normalization, features)


def _for_all_shards(
    training: GmmTraining, name: str, estimate: Callable[[Shard], Outcome]
) -> Fields:
    backed_off: list[tuple[str, str]] = []

    def sums(shard: Shard) -> np.ndarray:
        outcome = estimate(shard)
        backed_off.extend(outcome.backed_off(shard.speaker_names).items())
        warps = np.zeros(0) if outcome.warps is None else outcome.warps
        return np.array([outcome.gain, outcome.frames, len(warps), warps.sum(), warps @ warps])

    gain, frames, count, first, second = training.sum_over_shards(sums).tolist()
    report: Fields = {f"{name}_gain": gain / max(frames, 1)}
    report[f"{name}_backed_off"] = dict(all_sum(backed_off))
    if count:
        mean = first / count
        report |= {"warp_mean": mean, "warp_deviation": max(second / count - mean**2, 0) ** 0.5}
    return report


def _options(config: GmmStageConfig) -> FmllrOptions:
    return FmllrOptions(*(getattr(config.fmllr, name) for name in FmllrOptions._fields))


def _linear_vtln(training: GmmTraining) -> Family:
    assert training.data.warped_sample is not None
    store = FeatureStore(training.data.warped_sample.folder)
    gmms = training.gmms
    front_end = gmms.front_end.with_warps(training.config.vtln.warps)
    base = store.batch(slice(0, len(store.lengths)), gmms.device)
    warps = np.sort(front_end.warps)
    warped = (front_end(base, np.full(len(base.lengths), warp)).features for warp in warps)
    return estimate_linear_vtln(LinearVtlnStats.gather(front_end(base).features, warped), warps)


def _exponential(
    training: GmmTraining, old: Family | Exponential | None
) -> tuple[Exponential, float]:
    """The exponential transform and its objective, from the statistics of whole speakers."""
    front_end = training.gmms.front_end
    speakers = training.sum_over_shards(lambda shard: np.array([len(shard.speaker_names)])).item()
    stride = -(-speakers // _EXPONENTIAL_SPEAKERS)
    parts = []
    for shard in training.shards:
        batch = _adapted_batch(training, shard)
        targets = batch.targets(_speech_posteriors(training, shard))
        for some in some_speakers_at_a_time(front_end(batch.base), targets):
            first = -(shard.speaker_range.start + some.numbers.start) % stride
            parts.append([each[first::stride].clone() for each in some.statistics().tensors()])
    parts = leader_sum(parts)

    def train() -> tuple[Exponential, float]:
        stats = FmllrStats(*(torch.cat(column) for column in zip(*parts, strict=True)))
        start, rounds = Exponential.untrained(front_end.dimension, world().device), _FIRST_ROUNDS
        if isinstance(old, Exponential):
            start, rounds = old, _LATER_ROUNDS
        new, objectives = train_exponential(start, stats, training.adaptation.options, rounds)
        return Exponential(new.generator, new.base), objectives[-1]

    return by_leader(train)


def _add_classifier(training: GmmTraining) -> None:
    """Train fast VTLN: one Gaussian for each class of like pdfs, from warped speech."""
    before = [shard.normalization for shard in training.shards]
    if not training.config.vtln.at_iterations:
        update_warps(training)
    model, gmms = training.model, training.gmms

    def gather(shard: Shard) -> np.ndarray:
        warped, features = shard.untransformed(gmms.front_end), training.features(shard)
        observed = torch.cat([warped, warped**2], 1)
        sums = gaussian_sums(gmms.gmm, features, training.posteriors(shard), observed)
        return to_host(gmms.gmm.sum_by_pdf(sums))

    moments = training.sum_over_shards(gather)

    def build() -> Warping:
        tree = grow_regression_tree(gmms.gmm, model.silence_pdfs, _CLASSIFIER_GAUSSIANS)
        leaves, classes = np.unique(tree.leaves, return_inverse=True)
        sums = to_device(np.eye(len(leaves))[classes].T @ moments, model.device)
        classifier = build_classifier(sums, np.isin(leaves, tree.leaves[model.silence_pdfs]))
        return Warping(training.config.vtln.by, training.config.vtln.min_frames, classifier)

    training.change_adaptation(warping=by_leader(build))
    for shard, normalization in zip(training.shards, before, strict=True):
        shard.normalization = normalization


def _add_unadapted_model(training: GmmTraining) -> None:
    """Retrain the model for unadapted features in one pass, for the first pass of decoding."""
    stats = gmm_statistics(training, observe_unadapted=True)
    options = training.config.mixtures.update_options()
    unadapted, _ = by_leader(lambda: update_ml(training.gmms.gmm, stats, options))
    training.change_adaptation(unadapted=unadapted)


def _add_regression(training: GmmTraining) -> None:
    model, gmms, config = training.model, training.gmms, training.config.regression
    tree = by_leader(lambda: grow_regression_tree(gmms.gmm, model.silence_pdfs, config.classes))
    # The stage's own thresholds and weights go before those of a model that it keeps.
    own = _options(training.config)._asdict().items()
    chosen = {key: value for key, value in own if value != FmllrOptions._field_defaults[key]}
    old = gmms.adaptation or Adaptation(None, FmllrOptions(form="none"))
    options = old.options._replace(**chosen)._replace(form=old.options.form, by=old.options.by)
    training.change_gmms(adaptation=replace(old, options=options))
    training.change_adaptation(regression=Regression(config.method, tree, config.class_frames))
