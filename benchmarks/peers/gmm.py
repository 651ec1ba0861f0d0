"""Scoring and statistics by kaldi-hmm-gmm."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from benchmarks.peers.process import libraries
from benchmarks.tasks import Job, Mixture, Moments, ScoringTask, StatisticsTask


def diagonal_gmm(mixture: Mixture) -> Any:
    gmm = libraries().hmm_gmm.DiagGmm(*mixture.means.shape)
    gmm.set_weights(mixture.weights)
    gmm.set_invvars_and_means(1 / mixture.variances, mixture.means)
    gmm.compute_gconsts()
    return gmm


def acoustic_model(mixtures: Sequence[Mixture]) -> Any:
    model = libraries().hmm_gmm.AmDiagGmm()
    for mixture in mixtures:
        model.add_pdf(diagonal_gmm(mixture))
    return model


def log_sum(scores: np.ndarray) -> np.ndarray:
    """[frames, gaussians] -> [frames]."""
    # numpy vectorises only along a long last axis, and its exp is slow where it underflows.
    scores = scores.T.copy()
    peaks = scores.max(axis=0)
    scores -= peaks
    np.exp(np.maximum(scores, -80, out=scores), out=scores)
    return np.log(scores.sum(axis=0)) + peaks


def score_by_pdf(task: ScoringTask, block_frames: int) -> Job:
    """A matrix product for each pdf and block of frames, and a log-sum-exp in numpy."""
    gmms = [diagonal_gmm(mixture) for mixture in task.mixtures]
    blocks = _blocks(task.features, block_frames)
    samples = {gmm.num_gauss: gmm.log_likelihoods_matrix(blocks[0]) for gmm in gmms}

    def run() -> list[list[np.ndarray]]:
        return [[log_sum(gmm.log_likelihoods_matrix(block)) for gmm in gmms] for block in blocks]

    def only_sum() -> None:
        for block in blocks:
            for mixture in task.mixtures:
                log_sum(samples[len(mixture.weights)][: len(block)])

    return Job(run, lambda columns: np.hstack(columns).T, only_sum)


def score_all_gaussians(task: ScoringTask, block_frames: int) -> Job:
    """One matrix product for each block of frames, and a log-sum-exp for each pdf in numpy."""
    gmm = diagonal_gmm(Mixture(*map(np.concatenate, zip(*task.mixtures, strict=True))))
    blocks = _blocks(task.features, block_frames)
    cuts = np.cumsum([len(mixture.weights) for mixture in task.mixtures])[:-1]
    sample = gmm.log_likelihoods_matrix(blocks[0])

    def sums(scores: np.ndarray) -> list[np.ndarray]:
        return [log_sum(part) for part in np.split(scores, cuts, axis=1)]

    return Job(
        lambda: [sums(gmm.log_likelihoods_matrix(block)) for block in blocks],
        lambda columns: np.hstack(columns).T,
        lambda: [sums(sample[: len(block)]) for block in blocks],
    )


def score_by_frame(task: ScoringTask) -> Job:
    """A call for each frame and pdf. The whole log-likelihood is the peer's own."""

    def run(model: Any, frames: list[np.ndarray]) -> list[list[float]]:
        score, pdfs = model.log_likelihood, range(model.num_pdfs)
        return [[score(pdf, frame) for pdf in pdfs] for frame in frames]

    real = acoustic_model(task.mixtures), list(task.features)
    return Job(partial(run, *real), np.array, partial(run, *_trivial(task)))


def accumulate_by_frame(task: StatisticsTask, sort: bool) -> Job:
    """A call for each frame, which is all that it offers. Sorting by pdf is not timed."""
    hmm_gmm = libraries().hmm_gmm
    order = np.argsort(task.pdfs, kind="stable") if sort else slice(None)
    pdfs, weights = task.pdfs[order].tolist(), task.weights[order].tolist()

    def run(model: Any, frames: list[np.ndarray]) -> Any:
        statistics = hmm_gmm.AccumAmDiagGmm()
        statistics.init(model, hmm_gmm.GmmUpdateFlags.kGmmAll)
        accumulate = statistics.accumulate_for_gmm
        for frame, pdf, weight in zip(frames, pdfs, weights, strict=True):
            accumulate(model, frame, pdf, weight)
        return statistics

    real = acoustic_model(task.mixtures), list(task.features[order])
    return Job(partial(run, *real), _moments, partial(run, *_trivial(task)))


def _blocks(features: np.ndarray, frames: int) -> list[np.ndarray]:
    return [features[start : start + frames] for start in range(0, len(features), frames)]


def _trivial(task: ScoringTask | StatisticsTask) -> tuple[Any, list[np.ndarray]]:
    """As many pdfs and frames, with one Gaussian and one dimension: only the calls cost time."""
    unit = Mixture(np.ones(1), np.zeros((1, 1)), np.ones((1, 1)))
    frames = np.zeros((len(task.features), 1), np.float32)
    return acoustic_model([unit] * len(task.mixtures)), list(frames)


def _moments(statistics: Any) -> Moments:
    rows = [
        np.column_stack([pdf.occupancy, pdf.mean_accumulator, pdf.variance_accumulator])
        for pdf in map(statistics.get_acc, range(statistics.num_accs))
    ]
    return Moments(np.vstack(rows), statistics.tot_log_like)
