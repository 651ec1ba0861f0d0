"""Starting a new system from the alignment of an earlier one: a new front end, and a new tree."""

from asrkit.acoustic.adaptation.scores import Normalization
from asrkit.features.context import Deltas, Splice
from asrkit.features.front_end import FrontEnd
from asrkit.ranks.world import by_leader
from asrkit.training.gmm.adaptation import planned_adaptation, update_family
from asrkit.training.gmm.speakers import update_transforms, update_warps
from asrkit.training.gmm.state import GmmTraining
from asrkit.training.gmm.tying import new_tree, retie
from asrkit.training.shards import Shard
from asrkit.transforms.lda import LdaStats, estimate_lda


def restart(training: GmmTraining) -> None:
    """Replace the source stage's model, which `training` holds with its alignment."""
    config = training.config
    keeps_features, warps = config.front_end.kind == "source", config.training_warps
    is_warped = bool(warps and config.vtln.at_iterations)
    for shard in training.shards:
        kept = shard.normalization
        if kept.warps is not None and not is_warped:  # and any transform is of warped features
            kept = Normalization()
        if not (keeps_features and config.transform_iterations):
            kept = Normalization(kept.warps)
        shard.normalization = kept
    training.change_gmms(adaptation=planned_adaptation(config))
    if is_warped:
        update_warps(training)
    if not keeps_features:
        training.change_gmms(front_end=_new_front_end(training))
    elif config.transform_iterations:
        if config.vtln.is_linear:
            update_family(training)
        update_transforms(training)

    tree, gmm = new_tree(training)
    retie(training, tree)
    training.change_gmms(gmm=gmm)


def _new_front_end(training: GmmTraining) -> FrontEnd:
    config, model = training.config.front_end, training.model
    extractor = model.extractor
    if config.kind == "deltas":
        return FrontEnd(extractor, Deltas(config.delta_order, config.delta_window))
    spliced = FrontEnd(extractor, Splice(config.splice_frames, config.splice_frames))

    def gather(shard: Shard) -> LdaStats:
        stats = LdaStats.zeros(model.transitions.num_pdfs, spliced.dimension, model.device)
        stats.accumulate(shard.untransformed(spliced), shard.posteriors(model.transitions))
        return stats

    stats = training.sum_over_shards(gather)
    return spliced.projected_by(by_leader(lambda: estimate_lda(stats)), config.lda_dimension)
