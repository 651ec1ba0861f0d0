"""Aligning the training speech with its transcripts, under any acoustic model."""

from collections.abc import Callable

import numpy as np

from asrkit.acoustic.gmm import GmmSystem
from asrkit.errors import require
from asrkit.graph.graph import Graph
from asrkit.lattice.lattice import Path
from asrkit.recognizer.alignment.forced import joined_alignments
from asrkit.seam import ModelScores, Scores
from asrkit.search.engine import AlignOptions
from asrkit.training.config import BeamConfig
from asrkit.training.shards import Shard
from asrkit.training.state import Report, Training


def gmm_scores(gmms: GmmSystem, shard: Shard) -> Scores:
    return ModelScores(gmms.gmm, shard.features(gmms.front_end), shard.lengths)


def align_shard(
    training: Training, config: BeamConfig, shard: Shard, scores: Scores
) -> list[Path | None]:
    """The shard keeps the alignment."""
    graphs = shard.graphs(training.model.language, training.model.transitions)
    paths = align_graphs(training, config, graphs, scores)
    shard.alignment = joined_alignments(paths, shard.lengths)
    return paths


def align_graphs(
    training: Training, config: BeamConfig, graphs: list[Graph], scores: Scores
) -> list[Path | None]:
    """Through a shard's graphs, under the model's present transitions."""
    options = AlignOptions(config.acoustic_scale, config.beam, config.retry_beam)
    transition_scores = training.model.transitions.scores(training.model.loop_scale)
    return list(training.engine.align(graphs, scores, options, transition_scores))


def align_all(
    training: Training, config: BeamConfig, scores_of: Callable[[Shard], Scores]
) -> Report:
    for shard in training.shards:
        align_shard(training, config, shard, scores_of(shard))
    return count_unaligned(training)


def count_unaligned(training: Training) -> Report:
    counts = training.sum_over_shards(lambda shard: np.bincount(shard.is_aligned, minlength=2))
    unaligned, aligned = counts.tolist()
    require(
        aligned,
        "no utterance could be aligned with its transcript. Check that the transcripts belong to "
        "the audio, and that it lasts at least 30 ms for each phone.",
    )
    return {"unaligned": unaligned}
