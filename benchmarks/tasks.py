"""The work that both sides are given and what they return, in arrays that belong to neither."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Job(NamedTuple):
    """Work with its inputs converted and its models built. Only `run` is timed.

    Attributes:
        read: Converts what `run` returns for comparison.
        overhead: Repeats just the part of `run` that is not the library's own computation.
    """

    run: Callable[[], Any]
    read: Callable[[Any], Any] = lambda result: result
    overhead: Callable[[], Any] | None = None


# A way to do a task. It must be picklable, as the peers' routes run in another process.
Route = Callable[[Any], Job]


class Mixture(NamedTuple):
    weights: np.ndarray  # [gaussians]
    means: np.ndarray  # [gaussians, dim]
    variances: np.ndarray  # [gaussians, dim]


class Transducer(NamedTuple):
    """A graph for search. Labels are `pdf + 1`; an arc labelled -1 makes its source final."""

    num_states: int
    sources: np.ndarray
    destinations: np.ndarray
    labels: np.ndarray
    scores: np.ndarray
    words: np.ndarray


class FeatureTask(NamedTuple):
    """Kaldi's default MFCCs without dither. The result is [frames, 13]."""

    waveforms: list[np.ndarray]  # float32 in [-1, 1]
    sample_rate: int


class ScoringTask(NamedTuple):
    """The result is the log-likelihoods [frames, pdfs]."""

    mixtures: list[Mixture]
    features: np.ndarray


class StatisticsTask(NamedTuple):
    """The result is `Moments`."""

    mixtures: list[Mixture]
    features: np.ndarray
    pdfs: np.ndarray  # [frames]
    weights: np.ndarray  # [frames]


class Moments(NamedTuple):
    sums: np.ndarray  # [gaussians, 1 + 2 dim] of Σ γ [1, x, x²]
    log_likelihood: float


class Beams(NamedTuple):
    """In the units of graph scores."""

    acoustic_scale: float
    beam: float
    retry_beam: float = 0.0  # for an alignment that does not reach the end of its graph
    lattice_beam: float = 0.0  # zero asks for the best path alone
    max_active: int = 2**31 - 1


class SearchTask(NamedTuple):
    """The result is a `BestPath` for each utterance, or None where none reaches a final state."""

    graphs: list[Transducer]  # one for each utterance; in decoding, the same object for all
    utterances: list[np.ndarray]  # features, or log-likelihoods if there are no `mixtures`
    mixtures: list[Mixture] | None
    beams: Beams
    allow_partial: bool = False  # a lattice search gives its best path in any case


class BestPath(NamedTuple):
    words: list[int]
    pdfs: list[int]
    total: float  # graph score + acoustic scale × log-likelihood
