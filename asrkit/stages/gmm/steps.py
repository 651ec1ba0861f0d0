"""The steps that an iteration of training is made of. Each returns figures for the history."""

import numpy as np

from asrkit.errors import require
from asrkit.features.affine import Affine
from asrkit.gmm.statistics import GmmStats
from asrkit.gmm.update import update_ml
from asrkit.graph.graph import Graph
from asrkit.graph.training import with_transitions
from asrkit.hmm.pronunciations import count_pronunciations, estimate_pronunciations
from asrkit.ranks.world import all_sum, by_leader
from asrkit.recognizer.adaptation import AdaptedBatch, weigh_silence
from asrkit.recognizer.model import Adaptation
from asrkit.seam import ModelScores
from asrkit.search.engine import AlignOptions
from asrkit.stages.gmm.mixtures import updated_gmm
from asrkit.stages.gmm.shard import Shard
from asrkit.stages.gmm.training import Report, Training
from asrkit.transforms.mllt import MlltStats, estimate_mllt

BACKED_OFF = "fmllr_backed_off"


def realign(training: Training) -> Report:
    model, config = training.model, training.config.align
    options = AlignOptions(config.acoustic_scale, config.beam, config.retry_beam)
    acoustic = model.acoustic.boosted(model.silence_pdfs, config.boost_silence)
    transition_scores = model.transitions.scores(model.loop_scale)

    def align(shard: Shard) -> np.ndarray:
        graphs = [
            Graph.empty() if graph is None else with_transitions(graph, transition_scores)
            for graph in shard.graphs(model.language, model.transitions)
        ]
        scores = ModelScores(acoustic, shard.features(model.front_end), shard.lengths)
        paths = training.engine.align(graphs, scores, options)
        shard.alignment = np.concatenate(
            [
                np.zeros(length, np.int32) if path is None else path.alignment
                for path, length in zip(paths, shard.lengths, strict=True)
            ]
        )
        return np.bincount(shard.is_aligned, minlength=2)

    unaligned, aligned = training.sum_over_shards(align).tolist()
    require(
        aligned,
        "no utterance could be aligned with its transcript. Check that the transcripts belong to "
        "the audio, and that it lasts at least 30 ms for each phone.",
    )
    return {"unaligned": unaligned}


def update_mllt(training: Training) -> Report:
    model = training.model

    def gather(shard: Shard) -> MlltStats:
        stats = MlltStats.zeros_like(model.acoustic)
        features, posteriors = shard.features(model.front_end), shard.posteriors(model.transitions)
        stats.accumulate(model.acoustic, features, posteriors)
        return stats

    stats = training.sum_over_shards(gather)
    matrix, gain = by_leader(lambda: estimate_mllt(stats))
    training.change(
        front_end=model.front_end.then(Affine.linear(matrix)),
        acoustic=model.acoustic.with_rotated_means(matrix),
    )
    return {"mllt_gain": gain}


def update_fmllr(training: Training) -> Report:
    model, options = training.model, training.fmllr_options
    backed_off: list[tuple[str, str]] = []

    def estimate(shard: Shard) -> np.ndarray:
        batch = AdaptedBatch.start(
            shard.unadapted(model.front_end), model.acoustic, shard.transforms
        )
        speech = weigh_silence(model, shard.posteriors(model.transitions), options.silence_weight)
        result = batch.estimate(speech, options)
        shard.transforms = result.transforms
        backed_off.extend(result.backed_off(shard.speaker_names).items())
        return np.array([result.gain, result.frames])

    gain, count = training.sum_over_shards(estimate).tolist()
    return {"fmllr_gain": gain / max(count, 1), BACKED_OFF: dict(all_sum(backed_off))}


def reestimate(training: Training, gaussians: int, random: np.random.Generator) -> Report:
    """One EM update of the GMM and the transitions, after which the GMM grows to `gaussians`."""
    stats, counts = _gmm_statistics(training), count_transitions(training)
    acoustic, report = by_leader(lambda: updated_gmm(training, stats, gaussians, random))
    training.change(acoustic=acoustic, transitions=training.model.transitions.updated(counts))
    return report


def count_transitions(training: Training) -> np.ndarray:
    size = training.model.transitions.num_ids + 1
    return training.sum_over_shards(lambda shard: np.bincount(shard.alignment, minlength=size))


def update_pronunciations(training: Training) -> None:
    model, config = training.model, training.config.pronunciations

    def count(shard: Shard) -> np.ndarray:
        utterances = zip(shard.transcripts, shard.is_aligned, strict=True)
        words = [words for words, is_aligned in utterances if is_aligned and words is not None]
        batch = shard.alignment, shard.lengths, words
        return count_pronunciations(model.language, model.transitions, *batch)

    counts, priors = training.sum_over_shards(count), (config.prior, config.pause_prior)
    training.change(language=estimate_pronunciations(model.language, counts, *priors))


def align_new_data(training: Training) -> None:
    """Give speech that the model was not trained on its alignment, and its speakers' transforms."""
    model = training.model
    if model.adaptation is not None:
        training.change(acoustic=model.adaptation.unadapted)
        realign(training)
        training.model = model
        update_fmllr(training)
    realign(training)


def add_unadapted_model(training: Training) -> None:
    """Retrain the model for unadapted features in one pass, for the first pass of decoding."""
    stats = _gmm_statistics(training, observe_unadapted=True)
    options = training.config.mixtures.update_options()
    unadapted, _ = by_leader(lambda: update_ml(training.model.acoustic, stats, options))
    training.change(adaptation=Adaptation(unadapted, training.fmllr_options))


def _gmm_statistics(training: Training, observe_unadapted: bool = False) -> GmmStats:
    model = training.model

    def gather(shard: Shard) -> GmmStats:
        stats = GmmStats.zeros_like(model.acoustic)
        features, posteriors = shard.features(model.front_end), shard.posteriors(model.transitions)
        observed = shard.unadapted(model.front_end).features if observe_unadapted else None
        stats.accumulate(model.acoustic, features, posteriors, observed)
        return stats

    return training.sum_over_shards(gather)
