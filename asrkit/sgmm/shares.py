"""How the weight on each (frame, pdf) is shared among sub-states and their Gaussians."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import block_size, product, to_device, to_host
from asrkit.gmm.tiles import take_rows
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import group_rows, rows_of
from asrkit.seam import Posteriors
from asrkit.sgmm.model import Voices
from asrkit.sgmm.scores import SgmmScores

Result = TypeVar("Result")

SPEAKERS_AT_ONCE = 64  # each has sums for every Gaussian
_BLOCK_ENTRIES = 4096
_USUAL_SUBSTATES = 16  # a group with more takes more of a block
# A Gaussian with less of a frame is given none. Most have, and they would be most of the work.
_NEGLIGIBLE = 1e-3


class Pairs(NamedTuple):
    """The pairs of an entry and a Gaussian that have any weight."""

    gaussians: np.ndarray
    speakers: np.ndarray
    weights: Tensor  # γ [pairs, 1]
    features: Tensor  # x [pairs, D]
    vectors: Tensor  # [pairs, S] of Σ γ v over the sub-states


class Shares(NamedTuple):
    """Of a block of entries. M is the most sub-states that one has; padding has weight zero."""

    speakers: Tensor  # [entries]
    substates: Tensor  # [entries, M]
    slots: Tensor  # [entries, M] in `substate_weights`
    cells: Tensor  # [entries, M, K] in a flat [I, J]
    posteriors: Tensor  # [entries, M, K], times the entries' weights
    projections: Tensor  # z [entries, K, S]
    log_likelihood: Tensor  # weighted and summed
    pairs: Pairs


def map_shares(
    function: Callable[[Shares], Result], scores: SgmmScores, voices: Voices, posteriors: Posteriors
) -> Iterator[Result]:
    """Apply `function` to blocks that cover every entry of `posteriors` once."""
    model, frames, pdfs = scores.model, to_host(posteriors.frames), rows_of(posteriors.counts)
    sizes = model.layout.sizes[model.layout.groups[pdfs]]
    order = np.argsort(sizes.astype(np.min_scalar_type(sizes.max(initial=0))), kind="stable")
    budget = block_size(_BLOCK_ENTRIES, model.device) * _USUAL_SUBSTATES
    _ = model.normalizers  # once, and not on each thread

    def run(block: slice) -> Result:
        entries = order[block]
        weights = posteriors.weights.take(to_device(entries, model.device))
        return function(_share(scores, voices, frames[entries], pdfs[entries], weights))

    return ordered_map(run, group_rows(sizes[order].clip(min=_USUAL_SUBSTATES), budget))


def _share(
    scores: SgmmScores, voices: Voices, frames: np.ndarray, pdfs: np.ndarray, weights: Tensor
) -> Shares:
    model, device = scores.model, scores.device
    groups, speakers = model.layout.groups[pdfs, None], scores.speakers_at(frames)
    sizes, selection = model.layout.sizes[groups], scores.selection[frames]
    ranks = np.minimum(np.arange(sizes.max()), sizes - 1)
    places = model.offsets[groups] + ranks, model.weight_offsets[pdfs, None] + ranks
    substates, slots, owners, gaussians = (
        to_device(each, device) for each in (*places, speakers, selection.astype(np.int64))
    )
    features = take_rows(scores.batch.features, to_device(frames, device))
    z, own = model.project(features, selection, voices, speakers)

    priors = model.substate_weights.take(slots).log_()
    priors -= voices.log_totals.take(owners[:, None] * model.num_substates + substates)
    priors.masked_fill_(to_device(np.arange(sizes.max()) >= sizes, device), -torch.inf)
    cells = (gaussians * model.num_substates)[:, None] + substates[:, :, None]
    vectors = take_rows(model.vectors, substates)
    shares = model.normalizers.take(cells).add_(own[:, None]).add_(priors[:, :, None])
    shares += product(vectors, z.mT)
    peaks = shares.flatten(1).amax(1)
    shares.sub_(peaks[:, None, None]).clamp_(min=-40.0).exp_()

    by_gaussian = shares.sum(1)
    totals = by_gaussian.sum(1, keepdim=True)
    is_kept = by_gaussian > _NEGLIGIBLE * totals
    scales = is_kept * (weights[:, None] / (by_gaussian * is_kept).sum(1, keepdim=True))
    shares *= scales[:, None]
    kept = np.flatnonzero(to_host(is_kept))
    entries, chosen = kept // selection.shape[1], to_device(kept, device)
    pairs = Pairs(
        selection.ravel()[kept].astype(np.int64),
        speakers[entries],
        (by_gaussian * scales).take(chosen)[:, None],
        take_rows(features, to_device(entries, device)),
        take_rows(product(shares.mT, vectors).flatten(0, 1), chosen),
    )
    log_likelihood = ((peaks + totals[:, 0].log()) * weights).sum(dtype=torch.float64)
    return Shares(owners, substates, slots, cells, shares, z, log_likelihood, pairs)
