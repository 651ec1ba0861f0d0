"""Tying the states of a new system, from the alignment of an earlier one."""

import numpy as np

from asrkit.devices import to_device
from asrkit.gmm.model import DiagonalGmm
from asrkit.gmm.update import single_gaussians
from asrkit.hmm.alignment import context_windows
from asrkit.hmm.topology import count_pdf_classes
from asrkit.ranks.world import by_leader, leader_sum
from asrkit.stages.gmm.shard import Shard
from asrkit.stages.gmm.training import Training
from asrkit.statistics import total
from asrkit.tree.growing import GrowthOptions, grow_tree, shared_roots
from asrkit.tree.questions import cluster_questions
from asrkit.tree.statistics import TreeStats, sum_by_group
from asrkit.tree.tree import Tree


def new_tree(training: Training) -> tuple[Tree, DiagonalGmm]:
    """The tree, and a model with one Gaussian for each of its leaves."""
    config, model, phones = training.config.tree, training.model, training.model.language.phones
    width, centre = config.width, config.width // 2 if config.centre is None else config.centre

    def gather(shard: Shard) -> TreeStats:
        windows = context_windows(model.transitions, shard.alignment, shard.lengths, width, centre)
        # Silence sounds the same in any context, so the tree is given none to ask about.
        windows *= ~phones.is_silence[windows[:, centre, None]] | (np.arange(width) == centre)
        is_trusted = shard.weights[shard.alignment > 0] > 0
        frames, windows = np.flatnonzero(shard.alignment)[is_trusted], windows[is_trusted]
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
    return tree, single_gaussians(moments, training.config.mixtures.update_options())
