"""The steps that an iteration of training is made of. Each returns figures for the history."""

from functools import partial

import numpy as np

from asrkit.features.affine import Affine
from asrkit.gmm.statistics import GmmStats
from asrkit.hmm.pronunciations import count_pronunciations, estimate_pronunciations
from asrkit.ranks.world import by_leader
from asrkit.training.aligning import align_all, gmm_scores
from asrkit.training.gmm.mixtures import updated_gmm
from asrkit.training.gmm.state import GmmTraining
from asrkit.training.shards import Shard
from asrkit.training.state import Report, Training
from asrkit.transforms.hlda import HldaStats, estimate_hlda
from asrkit.transforms.mllt import MlltStats, estimate_mllt


def realign(training: GmmTraining) -> Report:
    gmms, config = training.gmms, training.config.align
    boosted = gmms.gmm.boosted(training.model.silence_pdfs, config.boost_silence)
    return align_all(training, config, partial(gmm_scores, gmms.changed(gmm=boosted)))


def update_mllt(training: GmmTraining) -> Report:
    model, gmms = training.model, training.gmms

    def gather(shard: Shard) -> MlltStats:
        stats = MlltStats.zeros_like(gmms.gmm)
        features, posteriors = shard.features(gmms.front_end), shard.posteriors(model.transitions)
        stats.accumulate(gmms.gmm, features, posteriors)
        return stats

    stats = training.sum_over_shards(gather)
    matrix, gain = by_leader(lambda: estimate_mllt(stats))
    training.change_gmms(
        front_end=gmms.front_end.then(Affine.linear(matrix)),
        gmm=gmms.gmm.with_rotated_means(matrix),
    )
    return {"mllt_gain": gain}


def update_hlda(training: GmmTraining) -> Report:
    model, gmms = training.model, training.gmms
    spliced, full = gmms.front_end.untransformed(), gmms.front_end.full_transform
    assert full is not None

    def gather(shard: Shard) -> HldaStats:
        features = shard.untransformed(spliced), shard.features(gmms.front_end)
        return HldaStats.gather(gmms.gmm, *features, shard.posteriors(model.transitions))

    stats = training.sum_over_shards(gather)
    found = by_leader(lambda: estimate_hlda(stats, gmms.gmm, full))
    front_end = gmms.front_end.projected_by(found.full, gmms.front_end.dimension)
    training.change_gmms(front_end=front_end, gmm=found.model)
    return {"hlda_gain": found.gain}


def reestimate(training: GmmTraining, gaussians: int, random: np.random.Generator) -> Report:
    """One EM update of the GMM and the transitions, after which the GMM grows to `gaussians`."""
    stats, counts = gmm_statistics(training), count_transitions(training)
    gmm, report = by_leader(lambda: updated_gmm(training, stats, gaussians, random))
    training.change_gmms(gmm=gmm)
    training.change(transitions=training.model.transitions.updated(counts))
    if (transform := training.gmms.front_end.transform) is not None:
        report["log_determinant"] = transform.log_determinant()
    return report


def count_transitions(training: Training) -> np.ndarray:
    size = training.model.transitions.num_ids + 1
    return training.sum_over_shards(
        lambda shard: np.bincount(shard.alignment, shard.confidences, size)
    )


def update_pronunciations(training: GmmTraining) -> None:
    model, config = training.model, training.config.pronunciations

    def count(shard: Shard) -> np.ndarray:
        utterances = zip(shard.transcripts, shard.is_aligned, strict=True)
        words = [words for words, is_aligned in utterances if is_aligned and words is not None]
        batch = shard.alignment, shard.lengths, words
        return count_pronunciations(model.language, model.transitions, *batch)

    counts, priors = training.sum_over_shards(count), (config.prior, config.pause_prior)
    training.change(language=estimate_pronunciations(model.language, counts, *priors))


def gmm_statistics(training: GmmTraining, observe_unadapted: bool = False) -> GmmStats:
    model, gmms = training.model, training.gmms

    def gather(shard: Shard) -> GmmStats:
        stats = GmmStats.zeros_like(gmms.gmm)
        features, posteriors = shard.features(gmms.front_end), shard.posteriors(model.transitions)
        observed = gmms.front_end(shard.base()).features if observe_unadapted else None
        stats.accumulate(gmms.gmm, features, posteriors, observed)
        return stats

    return training.sum_over_shards(gather)
