"""Starting a new system from the alignment of an earlier one: a new front end, and a new tree."""

import numpy as np

from asrkit.devices import to_device
from asrkit.features.context import Deltas, Splice
from asrkit.features.front_end import FrontEnd
from asrkit.gmm.model import DiagonalGmm
from asrkit.gmm.update import single_gaussians
from asrkit.hmm.alignment import context_windows, convert_alignment
from asrkit.hmm.topology import count_pdf_classes
from asrkit.hmm.transitions import TransitionModel
from asrkit.ranks.world import by_leader, leader_sum
from asrkit.stages.gmm.shard import Shard
from asrkit.stages.gmm.steps import update_fmllr
from asrkit.stages.gmm.training import Training, update_options
from asrkit.statistics import total
from asrkit.transforms.lda import LdaStats, estimate_lda
from asrkit.tree.growing import GrowthOptions, grow_tree, shared_roots
from asrkit.tree.questions import cluster_questions
from asrkit.tree.statistics import TreeStats, sum_by_group
from asrkit.tree.tree import Tree


def restart(training: Training) -> None:
    """Replace the source stage's model, which `training` holds with its alignment."""
    config = training.config
    keeps_features = config.front_end.kind == "source"
    if not (keeps_features and config.fmllr.at_iterations):
        for shard in training.shards:
            shard.transforms = None
    if not keeps_features:
        training.change(front_end=_new_front_end(training))
    elif config.fmllr.at_iterations:
        update_fmllr(training)

    old = training.model.transitions
    tree, acoustic = _new_tree(training)
    new = TransitionModel(old.topologies, tree)
    for shard in training.shards:
        shard.alignment = convert_alignment(shard.alignment, shard.lengths, old, new)
    training.change(transitions=new, acoustic=acoustic, adaptation=None)


def _new_front_end(training: Training) -> FrontEnd:
    config, model = training.config.front_end, training.model
    extractor = model.front_end.extractor
    if config.kind == "deltas":
        return FrontEnd(extractor, Deltas(config.delta_order, config.delta_window))
    spliced = FrontEnd(extractor, Splice(config.splice_frames, config.splice_frames))

    def gather(shard: Shard) -> LdaStats:
        stats = LdaStats.zeros(model.transitions.num_pdfs, spliced.dimension, model.device)
        stats.accumulate(shard.unadapted(spliced).features, shard.posteriors(model.transitions))
        return stats

    stats = training.sum_over_shards(gather)
    return spliced.then(by_leader(lambda: estimate_lda(stats, config.lda_dimension)))


def _new_tree(training: Training) -> tuple[Tree, DiagonalGmm]:
    """The tree, and a model with one Gaussian for each of its leaves."""
    config, model, phones = training.config.tree, training.model, training.model.language.phones
    width, centre = config.width, config.width // 2 if config.centre is None else config.centre

    def gather(shard: Shard) -> TreeStats:
        windows = context_windows(model.transitions, shard.alignment, shard.lengths, width, centre)
        # Silence sounds the same in any context, so the tree is given none to ask about.
        windows *= ~phones.is_silence[windows[:, centre, None]] | (np.arange(width) == centre)
        frames = np.flatnonzero(shard.alignment)
        events = np.column_stack([windows, model.transitions.pdf_classes[shard.alignment[frames]]])
        return TreeStats.gather(shard.features(model.front_end), frames, events)

    # Only the leader needs these statistics, which grow with the number of contexts seen.
    stats = leader_sum(total(map(gather, training.shards)))
    return by_leader(lambda: _grow(training, stats, centre))


def _grow(training: Training, stats: TreeStats, centre: int) -> tuple[Tree, DiagonalGmm]:
    config, model, phones = training.config.tree, training.model, training.model.language.phones
    classes = count_pdf_classes(model.transitions.topologies)
    if config.width == 1:
        tree = Tree.monophone(phones.families, classes)
    else:
        options = GrowthOptions(config.leaves, config.min_gain, config.min_frames)
        questions = cluster_questions(stats, phones, centre)
        tree = grow_tree(stats, centre, shared_roots(phones.families, classes), questions, options)
    leaves = tree.pdfs(stats.events[:, :-1], stats.events[:, -1])
    moments = to_device(sum_by_group(stats.moments, leaves, tree.num_pdfs), model.device)
    return tree, single_gaussians(moments, update_options(training.config))
