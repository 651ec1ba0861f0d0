"""A GMM's training state, and the steps of an iteration. Each returns figures for the history."""

from dataclasses import replace
from typing import Any

import numpy as np

from asrkit.acoustic.adaptation.methods import Adaptation
from asrkit.devices import to_host
from asrkit.features.affine import Affine
from asrkit.gmm.full import FullGmm
from asrkit.gmm.mix_up import allocate_gaussians, mix_up
from asrkit.gmm.model import Gmm
from asrkit.gmm.statistics import GmmStats
from asrkit.gmm.update import update_ml
from asrkit.hmm.pronunciations import count_pronunciations, estimate_pronunciations
from asrkit.io.stored import Fields
from asrkit.ranks.world import by_leader
from asrkit.seam import ModelScores
from asrkit.training.gmm.config import GmmStageConfig
from asrkit.training.shards import Shard
from asrkit.training.stages import Training
from asrkit.transforms.hlda import HldaStats, estimate_hlda
from asrkit.transforms.mllt import MlltStats, estimate_mllt


class GmmTraining(Training):
    """The state of GMM training between iterations. The stage sets `config`."""

    config: GmmStageConfig

    @property
    def adaptation(self) -> Adaptation:
        assert self.gmms.adaptation is not None
        return self.gmms.adaptation

    def change_gmms(self, **parts: Any) -> None:
        self.change(acoustic=self.gmms.changed(**parts))

    def change_adaptation(self, **parts: Any) -> None:
        self.change_gmms(adaptation=replace(self.adaptation, **parts))


def realign(training: GmmTraining) -> Fields:
    config = training.config.align
    boosted = training.gmms.gmm.boosted(training.model.silence_pdfs, config.boost_silence)
    return training.align(
        config, lambda _, shard: ModelScores(boosted, training.features(shard), shard.lengths)
    )


def update_mllt(training: GmmTraining) -> Fields:
    gmm = training.gmms.gmm

    def gather(shard: Shard) -> MlltStats:
        stats = MlltStats.zeros_like(gmm)
        stats.accumulate(gmm, training.features(shard), training.posteriors(shard))
        return stats

    stats = training.sum_over_shards(gather)
    matrix, gain = by_leader(lambda: estimate_mllt(stats))
    front_end = training.gmms.front_end.then(Affine.linear(matrix))
    training.change_gmms(front_end=front_end, gmm=gmm.with_rotated_means(matrix))
    return {"mllt_gain": gain}


def update_hlda(training: GmmTraining) -> Fields:
    gmms = training.gmms
    spliced, full = gmms.front_end.untransformed(), gmms.front_end.full_transform
    assert full is not None

    def gather(shard: Shard) -> HldaStats:
        inputs, features = shard.untransformed(spliced), training.features(shard)
        return HldaStats.gather(gmms.gmm, inputs, features, training.posteriors(shard))

    stats = training.sum_over_shards(gather)
    found = by_leader(lambda: estimate_hlda(stats, gmms.gmm, full))
    front_end = gmms.front_end.projected_by(found.full, gmms.front_end.dimension)
    training.change_gmms(front_end=front_end, gmm=found.model)
    return {"hlda_gain": found.gain}


def reestimate(training: GmmTraining) -> Fields:
    """One EM update of the GMM and the transitions, after which the GMM may grow."""
    stats = gmm_statistics(training)
    gmm, report = by_leader(lambda: _updated_gmm(training, stats))
    training.change_gmms(gmm=gmm)
    training.change(transitions=training.model.transitions.updated(training.count_transitions()))
    if (transform := training.gmms.front_end.transform) is not None:
        report["log_determinant"] = transform.log_determinant()
    return report


def _updated_gmm(training: GmmTraining, stats: GmmStats) -> tuple[Gmm, Fields]:
    old, config = training.gmms.gmm, training.config.mixtures
    new, report = update_ml(old, stats, config.update_options())
    occupancies = to_host(old.sum_by_pdf(stats.occupancies))
    # The last iteration adds no Gaussians, as they would go untrained.
    last_growth = min(config.growth_iterations, training.config.iterations - 1)
    if training.iteration <= last_growth:
        count = old.num_pdfs + (config.gaussians - old.num_pdfs) * training.iteration // last_growth
        if count > new.num_gaussians:
            sizes = allocate_gaussians(occupancies, count, config.power, config.frames_per_gaussian)
            new = mix_up(new, sizes, training.random())
    # Mixtures grow while they are diagonal, which is cheaper and needs fewer frames.
    if not config.is_diagonal and training.iteration >= last_growth:
        new = FullGmm.of(new)
    per_frame = float(stats.log_likelihood) / float(occupancies.sum())
    return new, {"log_likelihood": per_frame, **report._asdict(), "gaussians": new.num_gaussians}


def gmm_statistics(training: GmmTraining, observe_unadapted: bool = False) -> GmmStats:
    gmms = training.gmms

    def gather(shard: Shard) -> GmmStats:
        stats = GmmStats.zeros_like(gmms.gmm)
        observed = gmms.front_end(shard.base()).features if observe_unadapted else None
        stats.accumulate(gmms.gmm, training.features(shard), training.posteriors(shard), observed)
        return stats

    return training.sum_over_shards(gather)


def update_pronunciations(training: GmmTraining) -> None:
    language, transitions = training.model.language, training.model.transitions

    def count(shard: Shard) -> np.ndarray:
        utterances = zip(shard.transcripts, shard.is_aligned, strict=True)
        words = [words for words, is_aligned in utterances if is_aligned and words is not None]
        return count_pronunciations(language, transitions, shard.alignment, shard.lengths, words)

    config = training.config.pronunciations
    counts = training.sum_over_shards(count)
    language = estimate_pronunciations(language, counts, config.prior, config.pause_prior)
    training.change(language=language)
