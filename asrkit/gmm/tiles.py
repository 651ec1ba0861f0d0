"""Gaussian posteriors for frames that are assigned to pdfs.

Each pdf's frames are cut into tiles of one size, and tiles of pdfs with about as many Gaussians
are stacked. A stack then needs only batched matrix products, with little padding.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import block_size, to_device
from asrkit.gmm.model import DiagonalGmm, expand
from asrkit.parallel import ordered_map
from asrkit.ragged import offsets_of, ranges
from asrkit.seam import Posteriors

Result = TypeVar("Result")

_TILE_FRAMES = 64
_STACK_TILES = 96
# Posteriors below e^-50 are raised to it: denormal numbers make matrix products crawl.
_LOG_POSTERIOR_FLOOR = -50.0


class Stack(NamedTuple):
    """Tiles of frames, with their posteriors under the Gaussians of each tile's pdf.

    A padding frame has weight zero. A padding Gaussian has the index `model.num_gaussians`.
    """

    frames: Tensor  # [tiles, frames]
    gaussians: Tensor  # [tiles, gaussians]
    expanded: Tensor  # [tiles, frames, 1 + 2 dim]
    natural: Tensor  # [tiles, gaussians, 1 + 2 dim]
    posteriors: Tensor  # [tiles, gaussians, frames], times the frames' weights
    log_likelihood: Tensor  # of all the frames, weighted


def take_rows(matrix: Tensor, rows: Tensor) -> Tensor:
    """`matrix[rows]`, by a route that is several times as fast on the CPU."""
    return matrix.index_select(0, rows.reshape(-1)).view(*rows.shape, matrix.shape[1])


def map_stacks(
    function: Callable[[Stack], Result],
    model: DiagonalGmm,
    features: Tensor,
    posteriors: Posteriors,
) -> Iterator[Result]:
    """Apply `function` to stacks that cover every entry of `posteriors` once."""
    pdfs, starts, ends = _cut_tiles(posteriors.counts, model.sizes)
    padding = model.natural.new_zeros((1, model.natural.shape[1]))
    padding[0, 0] = -1e30
    natural = torch.cat([model.natural, padding])
    step = block_size(_STACK_TILES, model.device)

    def run(first: int) -> Result:
        tiles = slice(first, first + step)
        entries = starts[tiles, None] + np.arange(_TILE_FRAMES)
        is_real = to_device(entries < ends[tiles, None], model.device)
        chosen = to_device(np.minimum(entries, ends[tiles, None] - 1), model.device)
        frames, weights = posteriors.frames.take(chosen), posteriors.weights.take(chosen) * is_real
        return function(
            _evaluate(natural, _gaussians(model, pdfs[tiles]), features, frames, weights)
        )

    return ordered_map(run, range(0, len(pdfs), step))


def _cut_tiles(counts: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each tile's pdf, its first entry, and the end of its pdf's entries."""
    order = np.argsort(sizes, kind="stable")
    tiles = -(-counts[order] // _TILE_FRAMES)
    pdfs, offsets = np.repeat(order, tiles), offsets_of(counts)
    starts = offsets[pdfs] + _TILE_FRAMES * ranges(np.zeros_like(tiles), tiles)
    return pdfs, starts, offsets[pdfs + 1]


def _gaussians(model: DiagonalGmm, pdfs: np.ndarray) -> Tensor:
    sizes = model.sizes[pdfs, None]
    slots = np.arange(sizes.max())
    indices = np.where(slots < sizes, model.offsets[pdfs, None] + slots, model.num_gaussians)
    return to_device(indices, model.device)


def _evaluate(
    natural: Tensor, gaussians: Tensor, features: Tensor, frames: Tensor, weights: Tensor
) -> Stack:
    expanded, natural = expand(take_rows(features, frames)), take_rows(natural, gaussians)
    scores = torch.bmm(natural, expanded.transpose(1, 2))
    peaks = scores.amax(1, keepdim=True)
    posteriors = scores.sub_(peaks).clamp_(min=_LOG_POSTERIOR_FLOOR).exp_()
    sums, weights = posteriors.sum(1, keepdim=True), weights[:, None]
    posteriors *= weights / sums
    log_likelihood = ((peaks + sums.log()) * weights).sum(dtype=torch.float64)
    return Stack(frames, gaussians, expanded, natural, posteriors, log_likelihood)
