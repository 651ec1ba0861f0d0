"""A file such as `final.mdl`: a `TransitionModel`, and then an `AmDiagGmm`."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from asrkit.errors import require
from asrkit.gmm.model import DiagonalGmm
from asrkit.hmm.topology import Topology
from asrkit.kaldi.tokens import Tokens
from asrkit.kaldi.topology import read_topologies

_OTHER_MODELS = {
    "<Nnet3>": "an nnet3 or chain model",
    "<Nnet>": "an nnet1 or nnet2 model",
    "<SGMM>": "a subspace GMM",
    "<FullGMM>": "a GMM with full covariances",
    "<DiagGMM>": "a single GMM, such as a UBM",
}


class AcousticFile(NamedTuple):
    path: Path
    topologies: dict[int, Topology]  # by Kaldi's phone id, ascending
    states: np.ndarray  # [transition states, 3] of (phone, HMM state, pdf)
    log_probabilities: np.ndarray  # by transition id
    gmm: DiagonalGmm


def read_acoustic_file(path: Path) -> AcousticFile:
    tokens = Tokens(path)
    _refuse_other_models(tokens)
    tokens.expect("<TransitionModel>")
    topologies, states = read_topologies(tokens), _read_states(tokens)
    tokens.check(
        len(states) >= sum(map(len, topologies.values())), "some HMM states have no transitions"
    )
    folded = [phone for phone, own in topologies.items() if any(s.entry_probability for s in own)]
    states[:, 1] -= np.isin(states[:, 0], folded)
    tokens.expect("<LogProbs>")
    log_probabilities = tokens.vector()
    tokens.check(
        (np.isfinite(log_probabilities) & (log_probabilities <= 0)).all(),
        "a transition's probability is 0, above 1 or not a number",
    )
    tokens.expect("</LogProbs>")
    tokens.expect("</TransitionModel>")
    _refuse_other_models(tokens)
    return AcousticFile(path, topologies, states, log_probabilities, _read_gmm(tokens))


def _refuse_other_models(tokens: Tokens) -> None:
    kind = _OTHER_MODELS.get(tokens.peek())
    require(
        kind is None,
        f"{tokens.path}: this is {kind}, and asrkit imports only HMMs with diagonal GMMs. "
        "Give the GMM system that it was trained from, such as exp/tri3b.",
    )


def _read_states(tokens: Tokens) -> np.ndarray:
    """A tuple has one more number than a triple: the pdf of the self-loop."""
    form = tokens.expect("<Triples>", "<Tuples>")
    width = 3 if form == "<Triples>" else 4
    numbers = [tokens.integer() for _ in range(width * tokens.count("transition states"))]
    states = np.array(numbers, np.int64).reshape(-1, width)
    tokens.expect(form.replace("<", "</"))
    tokens.check((states[:, 2] == states[:, -1]).all(), "a state's two pdfs differ")
    return states[:, :3]


def _read_gmm(tokens: Tokens) -> DiagonalGmm:
    tokens.expect("<DIMENSION>")
    dimension = tokens.count("dimensions")
    tokens.expect("<NUMPDFS>")
    mixtures = [_read_mixture(tokens, dimension) for _ in range(tokens.count("pdfs"))]
    tokens.check(mixtures, "it has no pdfs")
    weights, linear, precisions = (
        torch.from_numpy(np.concatenate(column)) for column in zip(*mixtures, strict=True)
    )
    sizes = np.array([len(mixture[0]) for mixture in mixtures])
    gmm = DiagonalGmm.from_moments(weights, linear / precisions, 1 / precisions, sizes)
    tokens.check(gmm.natural.isfinite().all(), "a Gaussian's parameters are not finite")
    return gmm


def _read_mixture(tokens: Tokens, dimension: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights, μ/σ² and 1/σ². Like Kaldi, this does not trust the stored constants."""
    tokens.expect("<DiagGMM>", "<DiagGMMBegin>")
    if tokens.accept("<GCONSTS>"):
        tokens.vector()
    tokens.expect("<WEIGHTS>")
    weights = tokens.vector()
    tokens.expect("<MEANS_INVVARS>")
    linear = tokens.matrix()
    tokens.expect("<INV_VARS>")
    precisions = tokens.matrix()
    tokens.expect("</DiagGMM>", "<DiagGMMEnd>")
    tokens.check(
        linear.shape == precisions.shape == (len(weights), dimension),
        "a mixture's weights, means and variances differ in size",
    )
    tokens.check(
        (weights >= 0).all() and weights.any() and (precisions > 0).all(),
        "a mixture's weights or variances are not positive",
    )
    return weights[weights > 0], linear[weights > 0], precisions[weights > 0]
