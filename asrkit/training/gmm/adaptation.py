"""Training the parts of a model's adaptation that all speakers share."""

from dataclasses import replace

import numpy as np
import torch

from asrkit.acoustic.adaptation.estimation import some_speakers_at_a_time
from asrkit.acoustic.adaptation.methods import Adaptation, LinearWarping, Regression, Warping
from asrkit.devices import to_device, to_host
from asrkit.gmm.statistics import gaussian_sums
from asrkit.gmm.update import update_ml
from asrkit.ranks.world import all_sum, by_leader, leader_sum
from asrkit.training.gmm.config import GmmStageConfig
from asrkit.training.gmm.speakers import adapted_batch, speech_of, update_warps
from asrkit.training.gmm.state import GmmTraining
from asrkit.training.gmm.steps import gmm_statistics
from asrkit.training.shards import Shard
from asrkit.training.state import Report
from asrkit.transforms.exponential import Exponential, train_exponential
from asrkit.transforms.family import Family
from asrkit.transforms.fmllr import FmllrOptions, FmllrStats
from asrkit.transforms.linear_vtln import LinearVtlnStats, estimate_linear_vtln
from asrkit.transforms.regression_tree import grow_regression_tree
from asrkit.transforms.vtln import build_classifier

_EXPONENTIAL_SPEAKERS = 200  # at most, whose statistics the leader holds
_FIRST_ROUNDS, _LATER_ROUNDS = 12, 4
_CLASSIFIER_GAUSSIANS = 256


def planned_adaptation(config: GmmStageConfig) -> Adaptation | None:
    """That of the features, without the parts that have yet to be trained."""
    if not config.adapts_features:
        return None
    options, vtln = _options(config), config.vtln
    if not config.fmllr.is_used:
        options = options._replace(form=vtln.form, by=vtln.by)
    warping = Warping(vtln.by, vtln.min_frames) if vtln.warps_filters else None
    return Adaptation(None, options, warping)


def update_family(training: GmmTraining) -> Report:
    """The matrices of linear VTLN, once; or A and B of the exponential transform, each time."""
    vtln, old = training.config.vtln, training.adaptation.linear
    if vtln.method == "linear":
        if old is None:
            family = by_leader(lambda: _linear_vtln(training))
            training.change_adaptation(linear=LinearWarping(family, vtln.min_frames))
        return {}
    transform, objective = _exponential(training, None if old is None else old.transform)
    training.change_adaptation(linear=LinearWarping(transform, vtln.min_frames))
    return {"exponential_objective": objective}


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


def _options(config: GmmStageConfig) -> FmllrOptions:
    return FmllrOptions(*(getattr(config.fmllr, name) for name in FmllrOptions._fields))


def _linear_vtln(training: GmmTraining) -> Family:
    store, gmms = training.warped_sample, training.gmms
    assert store is not None
    front_end = gmms.front_end.with_warps(training.config.vtln.warps)
    base, warps = store.batch(slice(0, len(store.lengths)), gmms.device), np.sort(front_end.warps)
    warped = (front_end(base, np.full(len(base.lengths), warp)).features for warp in warps)
    return estimate_linear_vtln(LinearVtlnStats.gather(front_end(base).features, warped), warps)


def _exponential(
    training: GmmTraining, old: Family | Exponential | None
) -> tuple[Exponential, float]:
    """From the statistics of whole speakers, also if each utterance is to get a transform."""
    model, gmms = training.model, training.gmms
    speakers = int(all_sum(np.array([sum(len(s.speaker_names) for s in training.shards)]))[0])
    stride, parts = -(-speakers // _EXPONENTIAL_SPEAKERS), []
    for shard in training.shards:
        batch = adapted_batch(shard, gmms)
        inputs, targets = gmms.front_end(batch.base), batch.targets(speech_of(shard, training))
        for some in some_speakers_at_a_time(inputs, targets):
            first = -(shard.first_speaker + some.numbers.start) % stride
            parts.append([each[first::stride].clone() for each in some.statistics().tensors()])
    parts = leader_sum(parts)

    def train() -> tuple[Exponential, float]:
        stats = FmllrStats(*(torch.cat(column) for column in zip(*parts, strict=True)))
        start, rounds = (
            Exponential.untrained(gmms.front_end.dimension, model.device),
            _FIRST_ROUNDS,
        )
        if isinstance(old, Exponential):
            start, rounds = old, _LATER_ROUNDS
        new, objectives = train_exponential(start, stats, training.adaptation.options, rounds)
        return Exponential(new.generator, new.base), objectives[-1]

    return by_leader(train)


def _add_classifier(training: GmmTraining) -> None:
    """One Gaussian for each class of like pdfs, from warped speech."""
    before = [shard.normalization for shard in training.shards]
    if not training.config.vtln.at_iterations:
        update_warps(training)
    model, gmms = training.model, training.gmms

    def gather(shard: Shard) -> np.ndarray:
        warped, features = shard.untransformed(gmms.front_end), shard.features(gmms.front_end)
        observed, posteriors = (
            torch.cat([warped, warped**2], 1),
            shard.posteriors(model.transitions),
        )
        sums = gaussian_sums(gmms.gmm, features, posteriors, observed)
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
