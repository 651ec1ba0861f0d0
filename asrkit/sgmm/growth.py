"""An SGMM's start from a UBM, and its growth: more sub-states, and larger subspaces."""

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device, to_host
from asrkit.gmm.full import FullGmm, whitening_factors
from asrkit.kernels.ragged import gather_rows, offsets_of, ranges, rows_of
from asrkit.sgmm.model import Layout, Parameters, Sgmm
from asrkit.sgmm.update import mean_curvatures

_SPLIT_DISTANCE = 0.1  # in standard deviations of the features


def start_sgmm(ubm: FullGmm, groups: np.ndarray, selected: int, dimension: int) -> Sgmm:
    """Every pdf is the UBM, by a vector [1, 0, ...] of at most `dimension` and D + 1 entries."""
    weights, means, _ = ubm.moments()
    sizes = np.ones(groups.max() + 1, np.int64)
    parameters = Parameters(
        vectors=means.new_ones((len(sizes), 1)),
        substate_weights=means.new_ones(len(groups)),
        mean_projections=means[:, :, None],
        weight_projections=weights.log()[:, None],
        speaker_projections=means.new_zeros((*means.shape, 0)),
        speaker_weights=means.new_zeros((len(means), 0)),
        factors=ubm.factors,
    )
    layout = Layout(groups.astype(np.int64), sizes, min(selected, ubm.num_gaussians))
    return grow_subspace(Sgmm(ubm, layout, parameters), dimension)


def grow_subspace(model: Sgmm, dimension: int) -> Sgmm:
    """Up to D dimensions more for the sub-states. No likelihood changes."""
    old = model.in_float64()
    columns = _new_columns(model, dimension - old.vectors.shape[1])
    padding = 0, columns.shape[2]
    return model.changed(
        vectors=torch.nn.functional.pad(old.vectors, padding),
        mean_projections=torch.cat([old.mean_projections, columns], dim=2),
        weight_projections=torch.nn.functional.pad(old.weight_projections, padding),
    )


def grow_speaker_subspace(model: Sgmm, dimension: int) -> Sgmm:
    """Up to D dimensions more for the speakers, whose vectors need as many zeros."""
    old, columns = model.in_float64(), _new_columns(model, dimension - model.speaker_dimension)
    return model.changed(
        speaker_projections=torch.cat([old.speaker_projections, columns], dim=2),
        speaker_weights=torch.nn.functional.pad(old.speaker_weights, (0, columns.shape[2])),
    )


def _new_columns(model: Sgmm, count: int) -> Tensor:
    """[I, D, at most `count`]: the directions in which the UBM's means differ most."""
    weights, means, _ = model.ubm.moments()
    within = (weights[:, None, None] * model.ubm.covariances()).sum(0)
    spread = (means - weights @ means) @ whitening_factors(within).T
    axes = torch.linalg.eigh(spread.T @ (weights[:, None] * spread))[1].flip(1)
    directions = torch.linalg.cholesky(within) @ axes[:, : max(count, 0)]
    return directions.expand(model.num_gaussians, -1, -1)


def split_substates(
    model: Sgmm, occupancies: np.ndarray, sizes: np.ndarray, random: np.random.Generator
) -> Sgmm:
    """Split the heaviest sub-states until each group has at least as many as `sizes` asks."""
    while ((present := model.layout.sizes) < sizes).any():
        heaviest_first = np.lexsort((-occupancies, rows_of(present)))
        copies = np.ones(model.num_substates, np.int64)
        copies[heaviest_first[ranges(model.offsets[:-1], np.clip(sizes - present, 0, present))]] = 2
        model, occupancies = _split(model, copies, random), np.repeat(occupancies / copies, copies)
    return model


def _split(model: Sgmm, copies: np.ndarray, random: np.random.Generator) -> Sgmm:
    old, parents, device = model.in_float64(), rows_of(copies), model.device
    second_halves = np.flatnonzero(np.diff(parents) == 0) + 1
    shifts = np.zeros((len(parents), old.vectors.shape[1]))
    shifts[second_halves] = random.normal(size=(len(second_halves), shifts.shape[1]))
    shifts[second_halves - 1] = -shifts[second_halves]
    # A direction that hardly moves the means may still move the weights, so its step is bounded.
    spreads, axes = np.linalg.eigh(
        to_host(mean_curvatures(old.factors, old.mean_projections).mean(0))
    )
    root = axes / np.sqrt(np.maximum(spreads, 0.1 * np.median(spreads) + 1e-10)) @ axes.T
    vectors = old.vectors[to_device(parents, device)] + to_device(
        _SPLIT_DISTANCE * shifts @ root, device
    )

    slot_copies = copies[gather_rows(model.offsets, model.layout.groups)[1]]
    halved = old.substate_weights / to_device(slot_copies, device)
    layout = model.layout._replace(sizes=np.diff(offsets_of(copies)[model.offsets]))
    weights = halved[to_device(rows_of(slot_copies), device)]
    return Sgmm(model.ubm, layout, old._replace(vectors=vectors, substate_weights=weights))
