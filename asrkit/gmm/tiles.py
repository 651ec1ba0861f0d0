"""Gaussian posteriors for frames that are assigned to pdfs.

Each pdf's frames are cut into tiles, and tiles of one length whose pdfs have about as many
Gaussians are stacked. A stack then needs only batched matrix products. On a CPU, the commonest sums
of diagonal mixtures are those of `cpu_statistics.py` instead.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import block_size, product, to_device
from asrkit.gmm.full import GAUSSIANS_AT_ONCE, FullGmm
from asrkit.gmm.model import Gmm, expand
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import offsets_of, places_of, rows_of
from asrkit.seam import Posteriors

Result = TypeVar("Result")

_TILE_FRAMES = (512, 128, 48)
_STACK_FRAMES = 4096
_FULL_STACK_FRAMES = 1024  # full covariances hold a vector for each frame and Gaussian
_PADDING_SCORE = -1e30
# Posteriors below e^-50 are raised to it: denormal numbers make matrix products crawl.
LOG_POSTERIOR_FLOOR = -50.0


class Stack(NamedTuple):
    """Tiles of frames, with their posteriors under the Gaussians of each tile's pdf.

    A padding frame has weight zero. A padding Gaussian has the index `model.num_gaussians`.
    Under full covariances `natural` is that of their diagonals, and the posteriors are exact.
    """

    frames: Tensor  # [tiles, frames]
    gaussians: Tensor  # [tiles, gaussians]
    expanded: Tensor  # [tiles, frames, 1 + 2 dim]
    natural: Tensor  # [tiles, gaussians, 1 + 2 dim]
    posteriors: Tensor  # [tiles, gaussians, frames], times the frames' weights
    log_likelihoods: Tensor  # [tiles, frames], weighted


class _Tiles(NamedTuple):
    frames: int  # in each tile
    pdfs: np.ndarray
    starts: np.ndarray  # each tile's first entry in the posteriors
    ends: np.ndarray  # where its pdf's entries end


def take_rows(matrix: Tensor, rows: Tensor) -> Tensor:
    """`matrix[rows]`, by a route that is several times as fast on the CPU."""
    return matrix.index_select(0, rows.reshape(-1)).view(*rows.shape, matrix.shape[1])


def map_stacks(
    function: Callable[[Stack], Result],
    model: Gmm,
    features: Tensor,
    posteriors: Posteriors,
) -> Iterator[Result]:
    """Apply `function` to stacks that cover every entry of `posteriors` once."""
    natural = torch.nn.functional.pad(model.diagonal().natural, (0, 0, 0, 1))
    natural[-1, :1] = _PADDING_SCORE

    def run(tiles: _Tiles) -> Result:
        entries, ends = tiles.starts[:, None] + np.arange(tiles.frames), tiles.ends[:, None]
        chosen = to_device(np.minimum(entries, ends - 1), model.device)
        frames = posteriors.frames.take(chosen)
        weights = posteriors.weights.take(chosen) * to_device(entries < ends, model.device)
        gaussians = _gaussians(model, tiles.pdfs)
        return function(_evaluate(model, natural, gaussians, features, frames, weights))

    on_cpu = _FULL_STACK_FRAMES if isinstance(model, FullGmm) else _STACK_FRAMES
    stack_frames = block_size(on_cpu, model.device)
    return ordered_map(run, _cut_tiles(posteriors.counts, model.sizes, stack_frames))


def _cut_tiles(counts: np.ndarray, sizes: np.ndarray, stack_frames: int) -> Iterator[_Tiles]:
    """Long tiles while a pdf has the frames to fill them, and short ones for the rest."""
    order = np.argsort(sizes, kind="stable")
    offsets = offsets_of(counts)
    starts, ends = offsets[order], offsets[order + 1]
    for frames in _TILE_FRAMES:
        is_shortest = frames == _TILE_FRAMES[-1]
        tiles = (ends - starts + (frames - 1 if is_shortest else frames // 8)).clip(0) // frames
        owners = rows_of(tiles)
        firsts = starts[owners] + frames * places_of(tiles)
        for first in range(0, len(owners), stack_frames // frames):
            stack = slice(first, first + stack_frames // frames)
            yield _Tiles(frames, order[owners[stack]], firsts[stack], ends[owners[stack]])
        starts = np.minimum(starts + frames * tiles, ends)


def _gaussians(model: Gmm, pdfs: np.ndarray) -> Tensor:
    sizes = model.sizes[pdfs, None]
    slots = np.arange(sizes.max())
    indices = np.where(slots < sizes, model.offsets[pdfs, None] + slots, model.num_gaussians)
    return to_device(indices, model.device)


def _full_scores(model: FullGmm, gaussians: Tensor, values: Tensor) -> Tensor:
    blocks = gaussians.clamp(max=model.num_gaussians - 1).split(GAUSSIANS_AT_ONCE, dim=1)
    scores = torch.cat([model.score_gaussians(block, values) for block in blocks], dim=1)
    return scores.masked_fill_((gaussians == model.num_gaussians)[:, :, None], _PADDING_SCORE)


def _evaluate(
    model: Gmm,
    natural: Tensor,
    gaussians: Tensor,
    features: Tensor,
    frames: Tensor,
    weights: Tensor,
) -> Stack:
    values = take_rows(features, frames)
    expanded, natural = expand(values), take_rows(natural, gaussians)
    if isinstance(model, FullGmm):
        scores = _full_scores(model, gaussians, values)
    else:
        scores = product(natural, expanded.transpose(1, 2))
    peaks = scores.amax(1, keepdim=True)
    posteriors = scores.sub_(peaks).clamp_(min=LOG_POSTERIOR_FLOOR).exp_()
    sums, weights = posteriors.sum(1, keepdim=True), weights[:, None]
    posteriors *= weights / sums
    log_likelihoods = ((peaks + sums.log()) * weights)[:, 0]
    return Stack(frames, gaussians, expanded, natural, posteriors, log_likelihoods)
