"""Run by every rank: checks each kind of exchange, and sums real statistics over a run's data."""

import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch

from asrkit.gmm.statistics import GmmStats
from asrkit.kernels.parallel import thread_budget
from asrkit.model.folder import load_model
from asrkit.ranks.joining import joined
from asrkit.ranks.world import all_sum, by_leader, collect, is_leader, leader_sum, world
from asrkit.speech.store import FeatureStore
from asrkit.statistics import total
from asrkit.training.alignments import read_alignments
from asrkit.training.config import LangConfig
from asrkit.training.shards import make_shards


def corpus_statistics(run):
    """Those of the last stage, and how many frames this rank held."""
    [features] = run.glob(".cache/features-train-*/output")
    [trained] = run.glob(".cache/tri3-" + "?" * 20 + "/output")
    model = load_model(trained / "model", torch.device("cpu"))
    shards, _ = make_shards(FeatureStore(features), model.language, LangConfig(), 0.01, {})
    read_alignments(shards, trained / "alignment")

    def gather(shard):
        stats = GmmStats.zeros_like(model.acoustic.gmm)
        posteriors = shard.posteriors(model.transitions)
        stats.accumulate(model.acoustic.gmm, shard.features(model.acoustic.front_end), posteriors)
        return stats

    return all_sum(total(map(gather, shards))), sum(len(shard.alignment) for shard in shards)


def check_exchanges(rank, size):
    assert all_sum(np.array([1, rank])).tolist() == [size, sum(range(size))]
    assert all_sum([rank]) == list(range(size))
    assert leader_sum(str(rank)) == ("".join(map(str, range(size))) if rank == 0 else str(rank))
    assert by_leader(lambda: (rank, world().size, all_sum([rank]))) == (0, 1, [0])
    expected = [None] + [other for other in range(2, size) for _ in range(other)]
    own = [None] if rank == 0 else [rank] * rank * (rank != 1)
    assert list(collect(own)) == (expected if rank == 0 else [])


def check_unequal_cards(run, rank):
    """Every utterance is still searched exactly once."""
    store = FeatureStore(next(run.glob(".cache/features-train-*/output")))
    utterances = range(len(store.lengths))
    expected = store.partition(1)
    with patch("asrkit.speech.store.batch_frames", return_value=10**9 if rank else 1):
        assert store.batches("any") == expected
    assert all_sum([index for batch in expected for index in utterances[batch]]) == list(utterances)


if __name__ == "__main__":
    with joined("cpu", 5) as here, thread_budget(1):
        check_exchanges(here.rank, here.size)
        check_unequal_cards(Path(sys.argv[1]), here.rank)
        stats, frames = corpus_statistics(Path(sys.argv[1]))
        held = leader_sum([frames])
        if is_leader():
            np.savez(sys.argv[2], moments=stats.moments, score=stats.log_likelihood, held=held)
