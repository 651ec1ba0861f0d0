"""Tying the states of a new system, from the alignment of an earlier one."""

import numpy as np

from asrkit.devices import to_device
from asrkit.gmm.model import DiagonalGmm
from asrkit.gmm.update import single_gaussians
from asrkit.hmm.alignment import context_windows, convert_alignment
from asrkit.hmm.topology import count_pdf_classes
from asrkit.hmm.transitions import TransitionModel
from asrkit.ranks.world import by_leader, leader_sum
from asrkit.statistics import total
from asrkit.training.gmm.state import GmmTraining
from asrkit.training.shards import Shard
from asrkit.training.state import Training
from asrkit.tree.plan import TyingPlan
from asrkit.tree.statistics import TreeStats, sum_by_group
from asrkit.tree.tree import Tree


def new_tree(training: GmmTraining) -> tuple[Tree, DiagonalGmm]:
    """The tree, and a model with one Gaussian for each of its leaves."""
    config = training.config.tree
    stats = tree_statistics(training, config.width, config.position, config.table_file is None)
    return by_leader(lambda: _tie(training, stats))


def tree_statistics(
    training: Training, width: int, centre: int, is_silence_alone: bool
) -> TreeStats:
    """Only the leader gets the sum, which grows with the number of contexts seen."""
    model, phones = training.model, training.model.language.phones

    def gather(shard: Shard) -> TreeStats:
        windows = context_windows(model.transitions, shard.alignment, shard.lengths, width, centre)
        if is_silence_alone:  # it sounds the same in any context, so the tree is given none
            windows *= ~phones.is_silence[windows[:, centre, None]] | (np.arange(width) == centre)
        is_trusted = shard.weights[shard.alignment > 0] > 0
        frames, windows = np.flatnonzero(shard.alignment)[is_trusted], windows[is_trusted]
        events = np.column_stack([windows, model.transitions.pdf_classes[shard.alignment[frames]]])
        return TreeStats.gather(shard.features(model.acoustic.front_end), frames, events)

    return leader_sum(total(map(gather, training.shards)))


def retie(training: Training, tree: Tree) -> None:
    """Give the model new transitions for this tree, and the shards their alignment in those."""
    old = training.model.transitions
    new = TransitionModel(old.topologies, tree)
    for shard in training.shards:
        shard.alignment = convert_alignment(shard.alignment, shard.lengths, old, new)
    training.change(transitions=new)


def _tie(training: GmmTraining, stats: TreeStats) -> tuple[Tree, DiagonalGmm]:
    config, model, phones = training.config.tree, training.model, training.model.language.phones
    classes = count_pdf_classes(model.transitions.topologies)
    tree = TyingPlan(config, phones, classes, model.transitions.tree.shares_variants).tie(stats)
    leaves = tree.pdfs(stats.events[:, :-1], stats.events[:, -1])
    moments = to_device(sum_by_group(stats.moments, leaves, tree.num_pdfs), model.device)
    return tree, single_gaussians(moments, training.config.mixtures.update_options())
