"""A chain model's HMMs and its denominator, from an alignment or from transcripts alone."""

from typing import NamedTuple

import numpy as np

from asrkit.hmm.alignment import phone_segments
from asrkit.hmm.topology import Topology, chain_topology, count_pdf_classes
from asrkit.hmm.transitions import TransitionModel
from asrkit.kernels.ragged import offsets_of, places_of
from asrkit.lang.language import Language
from asrkit.lang.phones import PhoneSet
from asrkit.lang.variants import phone_families
from asrkit.nnet.factorized import SUBSAMPLING
from asrkit.ranks.world import by_leader, leader_sum
from asrkit.sequence.lattice_free.numerators import TimedPhones
from asrkit.sequence.lattice_free.phone_graph import PhoneCounts, PhoneGraph, PhoneSequences
from asrkit.statistics import total
from asrkit.training.chain.config import ChainStageConfig
from asrkit.training.shards import Shard
from asrkit.training.stages import Training
from asrkit.tree.plan import TyingPlan
from asrkit.tree.statistics import TreeStats


class AlignedPhones(NamedTuple):
    """The phones of a rank's utterances. One that is not aligned has none."""

    sequences: PhoneSequences
    frames: np.ndarray  # [phones]


class ChainHmms(NamedTuple):
    transitions: TransitionModel
    denominator: PhoneGraph
    timed: TimedPhones | None = None  # without these, transcripts give the numerators


def from_alignment(training: Training, config: ChainStageConfig) -> ChainHmms:
    """`training` holds the source's model and its alignment."""
    model, width = training.model, config.tree.width
    found = [_aligned_phones(model.transitions, shard) for shard in training.shards]

    def gather(shard: Shard, own: AlignedPhones) -> TreeStats:
        windows = _windows(own.sequences.grams(), width, training.language).repeat(own.frames, 0)
        events = np.column_stack([windows, places_of(own.frames) >= SUBSAMPLING])
        stats = TreeStats.gather(training.features(shard), np.flatnonzero(shard.alignment), events)
        shard.forget()
        return stats

    stats = leader_sum(total(map(gather, training.shards, found)))
    columns = zip(*((*each.sequences, each.frames) for each in found), strict=True)
    phones, lengths, frames = map(np.concatenate, columns)
    sequences = PhoneSequences(phones, lengths)
    counts = leader_sum(PhoneCounts.of(sequences))
    shares_variants = model.transitions.tree.shares_variants
    hmms = by_leader(lambda: _build(config, training.language, shares_variants, stats, counts))
    timed = TimedPhones(hmms.denominator, sequences, frames, config.criterion.tolerance_frames)
    return hmms._replace(timed=timed)


def from_transcripts(training: Training, config: ChainStageConfig) -> ChainHmms:
    """With no sound to go by, the tree tells apart the contexts that are frequent."""
    language, shares_variants = training.language, training.run.hmm.share_variants

    def count(shard: Shard) -> PhoneCounts:
        random = np.random.default_rng([training.run.seed, shard.first_frame])
        transcripts = [words for words in shard.transcripts if words is not None]
        return PhoneCounts.of(PhoneSequences.drawn(transcripts, language, random))

    counts = leader_sum(total(map(count, training.shards)))

    def build() -> ChainHmms:
        families = phone_families(language.phones, shares_variants) + 1
        pairs = _windows(counts.grams, 2, language)
        # As if each phone's features said which one came before it.
        marks = np.eye(families.max() + 1)[families[pairs[:, 0]]]
        moments = counts.counts[:, None] * np.column_stack([np.ones(len(marks)), marks, marks])
        windows = pairs[:, -config.tree.width :]
        first, rest = (
            TreeStats(np.insert(windows, windows.shape[1], x, 1), moments) for x in (0, 1)
        )
        return _build(config, language, shares_variants, first + rest, counts)

    return by_leader(build)


def tying_plan(config: ChainStageConfig, phones: PhoneSet, shares_variants: bool) -> TyingPlan:
    return TyingPlan(config.tree, phones, count_pdf_classes(_topologies(phones)), shares_variants)


def _topologies(phones: PhoneSet) -> list[Topology]:
    return [(), *[chain_topology()] * (phones.size - 1)]


def _aligned_phones(transitions: TransitionModel, shard: Shard) -> AlignedPhones:
    phones, starts, frames = phone_segments(transitions, shard.alignment)
    lengths = np.diff(starts.searchsorted(offsets_of(shard.lengths)))
    return AlignedPhones(PhoneSequences(phones, lengths), frames)


def _windows(grams: np.ndarray, width: int, language: Language) -> np.ndarray:
    """Each phone's context window. Silence sounds the same in any context, so it has none."""
    windows = grams[:, -width:].copy()
    windows[language.phones.is_silence[windows[:, -1]], :-1] = 0
    return windows


def _build(
    config: ChainStageConfig,
    language: Language,
    shares_variants: bool,
    stats: TreeStats,
    counts: PhoneCounts,
) -> ChainHmms:
    tree = tying_plan(config, language.phones, shares_variants).tie(stats)
    denominator = PhoneGraph(counts, tree, config.criterion.long_histories)
    return ChainHmms(TransitionModel(_topologies(language.phones), tree), denominator)
