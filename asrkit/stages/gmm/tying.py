"""Tying the states of a new system, from the alignment of an earlier one."""

import numpy as np

from asrkit.devices import to_device
from asrkit.errors import require
from asrkit.gmm.model import DiagonalGmm
from asrkit.gmm.update import single_gaussians
from asrkit.hmm.alignment import context_windows
from asrkit.hmm.topology import count_pdf_classes
from asrkit.lang.phones import PhoneSet
from asrkit.ranks.world import by_leader, leader_sum
from asrkit.stages.config import RunConfig
from asrkit.stages.gmm.shard import Shard
from asrkit.stages.gmm.training import Training
from asrkit.statistics import total
from asrkit.tree.plan import TyingPlan
from asrkit.tree.statistics import TreeStats, sum_by_group
from asrkit.tree.tree import Tree


def check_tying(run: RunConfig, phones: PhoneSet) -> None:
    """Find what is wrong in any stage's topologies, roots, questions or table, before training."""
    classes = count_pdf_classes(run.hmm.topologies_of(phones))
    for name in run.stage_names:
        stage = run.stages[name]
        require(
            stage.source or stage.tree.is_monophone,
            f"stages.{name} is a flat start, which ties by monophone. "
            f"Move the settings of stages.{name}.tree to a later stage.",
        )
        TyingPlan(stage.tree, phones, classes, run.hmm.share_variants)


def new_tree(training: Training) -> tuple[Tree, DiagonalGmm]:
    """The tree, and a model with one Gaussian for each of its leaves."""
    config, model, phones = training.config.tree, training.model, training.model.language.phones
    width, centre = config.width, config.position

    def gather(shard: Shard) -> TreeStats:
        windows = context_windows(model.transitions, shard.alignment, shard.lengths, width, centre)
        if config.table_file is None:
            # Silence sounds the same in any context, so the tree is given none to ask about.
            windows *= ~phones.is_silence[windows[:, centre, None]] | (np.arange(width) == centre)
        is_trusted = shard.weights[shard.alignment > 0] > 0
        frames, windows = np.flatnonzero(shard.alignment)[is_trusted], windows[is_trusted]
        events = np.column_stack([windows, model.transitions.pdf_classes[shard.alignment[frames]]])
        return TreeStats.gather(shard.features(model.front_end), frames, events)

    # Only the leader needs these statistics, which grow with the number of contexts seen.
    stats = leader_sum(total(map(gather, training.shards)))
    return by_leader(lambda: _tie(training, stats))


def _tie(training: Training, stats: TreeStats) -> tuple[Tree, DiagonalGmm]:
    config, model, phones = training.config.tree, training.model, training.model.language.phones
    classes = count_pdf_classes(model.transitions.topologies)
    tree = TyingPlan(config, phones, classes, model.transitions.tree.shares_variants).tie(stats)
    leaves = tree.pdfs(stats.events[:, :-1], stats.events[:, -1])
    moments = to_device(sum_by_group(stats.moments, leaves, tree.num_pdfs), model.device)
    return tree, single_gaussians(moments, training.config.mixtures.update_options())
