"""A stage's first model: a flat start, or a new front end and tree from an earlier alignment."""

import numpy as np
import torch

from asrkit.acoustic.adaptation.scores import Normalization
from asrkit.acoustic.gmm import GmmSystem
from asrkit.devices import to_device
from asrkit.features.context import Deltas, Splice
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.front_end import FrontEnd
from asrkit.gmm.model import DiagonalGmm
from asrkit.gmm.update import single_gaussians
from asrkit.hmm.alignment import context_windows, convert_alignment
from asrkit.hmm.topology import count_pdf_classes, fewest_frames
from asrkit.hmm.transitions import TransitionModel
from asrkit.kernels.ragged import gather_rows, offsets_of, ranges, rows_of
from asrkit.lang.language import Language
from asrkit.model.model import Model
from asrkit.ranks.world import by_leader, leader_sum, world
from asrkit.statistics import total
from asrkit.training.gmm.adaptation import (
    planned_adaptation,
    update_family,
    update_transforms,
    update_warps,
)
from asrkit.training.gmm.steps import GmmTraining
from asrkit.training.shards import Shard
from asrkit.training.stages import Training
from asrkit.transforms.lda import LdaStats, estimate_lda
from asrkit.tree.plan import TyingPlan, monophone_tree
from asrkit.tree.statistics import TreeStats, sum_by_group
from asrkit.tree.tree import Tree


def flat_start(training: GmmTraining) -> None:
    """Monophones with one Gaussian a state, from each utterance divided evenly among its states."""
    config, language, hmm = training.config, training.language, training.run.hmm
    extractor = FeatureExtractor(training.run.features, config.training_warps)
    front_end = _new_front_end(training, extractor).to(world().device)
    topologies = hmm.topologies_of(language.phones)
    tree = monophone_tree(language.phones, count_pdf_classes(topologies), hmm.share_variants)
    transitions = TransitionModel(topologies, tree)

    def gather(shard: Shard) -> np.ndarray:
        frames, pdfs = _even_segmentation(shard, language, transitions)
        stats = TreeStats.gather(shard.features(front_end), frames, pdfs[:, None])
        return sum_by_group(stats.moments, stats.events[:, 0], tree.num_pdfs)

    moments = torch.from_numpy(training.sum_over_shards(gather)).to(world().device)
    gmm = single_gaussians(moments, config.mixtures.update_options())
    gmms = GmmSystem(front_end, gmm, planned_adaptation(config))
    training.model = Model(gmms, language, transitions, hmm.self_loop_scale)


def _even_segmentation(
    shard: Shard, language: Language, transitions: TransitionModel
) -> tuple[np.ndarray, np.ndarray]:
    """Frames and their pdfs, for first pronunciations with a pause at both ends.

    An utterance that fits only by skipping states of its speech skips them evenly.
    """
    usable = [index for index, words in enumerate(shard.transcripts) if words is not None]
    sequences = [_plainest_phones(w, language) for w in shard.transcripts if w is not None]
    phones = np.concatenate([np.zeros(0, int), *sequences])
    owners, states = transitions.states_of_windows(phones[:, None])
    utterances = rows_of(np.array([len(sequence) for sequence in sequences], int))
    num_states = np.bincount(utterances[owners])
    lengths = shard.lengths[usable]
    shortest = list(map(fewest_frames, transitions.topologies))
    needs = np.where(language.phones.is_silence, transitions.num_hmm_states, shortest)
    needed = np.bincount(utterances, needs[phones])
    lengths = np.where(needed <= lengths, lengths, 0)  # too many words for the audio
    rows, times = rows_of(lengths), ranges(np.zeros_like(lengths), lengths)
    chosen = offsets_of(num_states)[rows] + times * num_states[rows] // lengths[rows]
    frames = offsets_of(shard.lengths)[usable][rows] + times
    return frames, transitions.pdfs[transitions.first_ids[states[chosen]]]


def _plainest_phones(words: np.ndarray, language: Language) -> np.ndarray:
    table = language.table
    pause = [language.phones.optional_silence]
    _, positions = gather_rows(table.phone_offsets, table.word_offsets[words])
    return np.concatenate([pause, table.phones[positions], pause])


def restart(training: GmmTraining) -> None:
    """Replace the source stage's model, which `training` holds with its alignment."""
    config = training.config
    keeps_features = config.front_end.kind == "source"
    warps = config.training_warps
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
        training.change_gmms(front_end=_new_front_end(training, training.model.extractor))
    elif config.transform_iterations:
        if config.vtln.is_linear:
            update_family(training)
        update_transforms(training)

    is_silence_alone = config.tree.table_file is None
    stats = tree_statistics(training, config.tree.width, config.tree.position, is_silence_alone)
    tree, gmm = by_leader(lambda: _tie(training, stats))
    retie(training, tree)
    training.change_gmms(gmm=gmm)


def _new_front_end(training: GmmTraining, extractor: FeatureExtractor) -> FrontEnd:
    config = training.config.front_end
    if config.kind == "deltas":
        return FrontEnd(extractor, Deltas(config.delta_order, config.delta_window))
    spliced = FrontEnd(extractor, Splice(config.splice_frames, config.splice_frames))

    def gather(shard: Shard) -> LdaStats:
        stats = LdaStats.zeros(training.gmms.num_pdfs, spliced.dimension, shard.device)
        stats.accumulate(shard.untransformed(spliced), training.posteriors(shard))
        return stats

    stats = training.sum_over_shards(gather)
    return spliced.projected_by(by_leader(lambda: estimate_lda(stats)), config.lda_dimension)


def tree_statistics(
    training: Training, width: int, centre: int, is_silence_alone: bool
) -> TreeStats:
    """The statistics of each context seen. Only the leader gets the sum, which may be large."""
    model, phones = training.model, training.model.language.phones

    def gather(shard: Shard) -> TreeStats:
        windows = context_windows(model.transitions, shard.alignment, shard.lengths, width, centre)
        if is_silence_alone:  # it sounds the same in any context, so the tree is given none
            windows *= ~phones.is_silence[windows[:, centre, None]] | (np.arange(width) == centre)
        is_trusted = shard.weights[shard.alignment > 0] > 0
        frames, windows = np.flatnonzero(shard.alignment)[is_trusted], windows[is_trusted]
        events = np.column_stack([windows, model.transitions.pdf_classes[shard.alignment[frames]]])
        return TreeStats.gather(training.features(shard), frames, events)

    return leader_sum(total(map(gather, training.shards)))


def retie(training: Training, tree: Tree) -> None:
    """Give the model new transitions for this tree, and the shards their alignment in those."""
    old = training.model.transitions
    new = TransitionModel(old.topologies, tree)
    for shard in training.shards:
        shard.alignment = convert_alignment(shard.alignment, shard.lengths, old, new)
    training.change(transitions=new)


def _tie(training: GmmTraining, stats: TreeStats) -> tuple[Tree, DiagonalGmm]:
    """A new tree, and a model with one Gaussian for each of its leaves."""
    config, model, phones = training.config.tree, training.model, training.model.language.phones
    classes = count_pdf_classes(model.transitions.topologies)
    tree = TyingPlan(config, phones, classes, model.transitions.tree.shares_variants).tie(stats)
    leaves = tree.pdfs(stats.events[:, :-1], stats.events[:, -1])
    moments = to_device(sum_by_group(stats.moments, leaves, tree.num_pdfs), model.device)
    return tree, single_gaussians(moments, training.config.mixtures.update_options())
