"""The SGMM's parameters, and the log-likelihoods that they give."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.devices import block_size, product, to_device
from asrkit.gmm.full import FullGmm
from asrkit.gmm.tiles import take_rows
from asrkit.kernels.ragged import gather_rows, offsets_of, rows_of
from asrkit.seam import OnDemand
from asrkit.sgmm import cpu_scoring
from asrkit.sgmm.algebra import form_coefficients, squares
from asrkit.sgmm.tiles import Tiles
from asrkit.sgmm.ubm import select_gaussians

if TYPE_CHECKING:
    from asrkit.sgmm.trainable import TrainableSgmm

_BLOCK_SCORES = 1 << 20  # selected Gaussians times sub-states times frames
_BLOCK_FRAMES, _BLOCK_SUBSTATES = 2048, 1024


class Layout(NamedTuple):
    """The pdfs of a group share its sub-states, and each has weights of its own for them."""

    groups: np.ndarray  # [pdfs]
    sizes: np.ndarray  # [groups], how many sub-states each has
    selected: int  # Gaussians that score a frame


class Parameters(NamedTuple):
    """Gaussian i of a sub-state v has, for a speaker s, the mean Mᵢ v + Nᵢ s.

    Its weight is the softmax over i of wᵢ · v + uᵢ · s.
    """

    vectors: Tensor  # v [J, S], group by group
    substate_weights: Tensor  # for each pdf in turn, those of its group's sub-states
    mean_projections: Tensor  # M [I, D, S]
    weight_projections: Tensor  # w [I, S]
    speaker_projections: Tensor  # N [I, D, T]
    speaker_weights: Tensor  # u [I, T]
    factors: Tensor  # [I, D, D], lower triangular. With W one of them, WᵀW is a precision.


class Voices(NamedTuple):
    """What some speakers' vectors do to the model."""

    offsets: Tensor  # [speakers, I, D] of Nᵢ s
    boosts: Tensor  # [speakers, I] of uᵢ · s, less a constant for each speaker
    log_totals: Tensor  # [speakers, J], of a sub-state's weights after those boosts


class Sgmm(nn.Module):
    """Holds `Parameters` in float32. `ubm` selects the Gaussians that score each frame.

    Attributes:
        offsets: Group g has the sub-states `offsets[g]:offsets[g + 1]`.
        weight_offsets: The same for each pdf's `substate_weights`.
    """

    vectors: Tensor
    substate_weights: Tensor
    mean_projections: Tensor
    weight_projections: Tensor
    speaker_projections: Tensor
    speaker_weights: Tensor
    factors: Tensor

    def __init__(self, ubm: FullGmm, layout: Layout, parameters: Parameters) -> None:
        super().__init__()
        self.ubm, self.layout = ubm, layout
        for name, values in parameters._asdict().items():
            self.register_buffer(name, values.float().contiguous())
        self.offsets = offsets_of(layout.sizes)
        self.weight_offsets = offsets_of(layout.sizes[layout.groups])

    @property
    def num_pdfs(self) -> int:
        return len(self.layout.groups)

    @property
    def num_gaussians(self) -> int:
        """Those that all sub-states share."""
        return len(self.factors)

    @property
    def num_substates(self) -> int:
        return len(self.vectors)

    @property
    def speaker_dimension(self) -> int:
        return self.speaker_weights.shape[1]

    @property
    def device(self) -> torch.device:
        return self.vectors.device

    def describe(self) -> str:
        return (
            f"SGMM, {self.num_pdfs} pdfs in {len(self.layout.sizes)} groups, {self.num_substates} "
            f"sub-states of {self.vectors.shape[1]} dimensions, {self.num_gaussians} Gaussians"
        )

    def in_float64(self) -> Parameters:
        return Parameters(*(self.get_buffer(name).double() for name in Parameters._fields))

    def changed(self, **parameters: Any) -> "Sgmm":
        return Sgmm(self.ubm, self.layout, self.in_float64()._replace(**parameters))

    def trainable(self) -> "TrainableSgmm":
        """A copy that has parameters and passes gradients. Its `frozen` is the way back."""
        from asrkit.sgmm.trainable import TrainableSgmm  # which imports this module

        return TrainableSgmm._of(self)

    def pdf_of_weights(self) -> Tensor:
        return to_device(rows_of(np.diff(self.weight_offsets)), self.device)

    def select(self, features: Tensor) -> np.ndarray:
        return select_gaussians(self.ubm, features, self.layout.selected)

    def voices(self, vectors: Tensor) -> Voices:
        """From speaker vectors [speakers, T]."""
        boosts = product(vectors, self.speaker_weights.T)
        boosts = (boosts - boosts.amax(1, keepdim=True)).clamp(min=-30.0)
        offsets = product(vectors, self.speaker_projections.flatten(0, 1).T)
        shape = len(vectors), *self.factors.shape[:2]
        return Voices(offsets.view(shape), boosts, product(boosts.exp(), self.weights.T).log())

    def forward(
        self,
        features: Tensor,
        pdfs: np.ndarray | None = None,
        selection: np.ndarray | None = None,
        speaker: Tensor | None = None,
    ) -> Tensor:
        """Log-likelihoods [frames, pdfs] of features [frames, D] of the `speaker` vector [T]."""
        pdfs = np.arange(self.num_pdfs) if pdfs is None else pdfs
        selection = self.select(features) if selection is None else selection
        voice, step, blocks = self._voice(speaker), block_size(_BLOCK_FRAMES, self.device), []
        for start in range(0, len(features), step):
            setting = features[start : start + step], selection[start : start + step], voice
            source = self._on_demand(*setting, len(pdfs))
            if source is None:
                blocks.append(self.score_by_scatter(*setting, pdfs))
            else:
                blocks.append(
                    torch.from_numpy(cpu_scoring.score_all(source, len(setting[0]), pdfs))
                )
        return torch.cat([features.new_zeros((0, len(pdfs))), *blocks])

    def on_demand(
        self,
        features: Tensor,
        columns: int,
        selection: np.ndarray | None = None,
        speaker: Tensor | None = None,
    ) -> OnDemand | None:
        selection = self.select(features) if selection is None else selection
        return self._on_demand(features, selection, self._voice(speaker), columns)

    def project(
        self, features: Tensor, selection: np.ndarray, voices: Voices, speakers: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        """z [frames, K, S] and n [frames, K], for the frames' `speakers` among `voices`.

        A sub-state's Gaussian then scores z · v + n + its entry in `normalizers` - `log_totals`.
        """
        tiles, device = Tiles.of(selection.ravel()), self.device
        frames = tiles.rows.clip(min=0) // selection.shape[1]
        gaussians, places = to_device(tiles.gaussians, device), to_device(tiles.places, device)
        values = take_rows(features, to_device(frames, device))
        cells = to_device(speakers[frames] * self.num_gaussians + tiles.gaussians[:, None], device)
        if self.speaker_dimension:
            values -= take_rows(voices.offsets.flatten(0, 1), cells)
        whitened = product(values, self._whitening.index_select(0, gaussians))
        projected = product(whitened, self._whitened_projections.index_select(0, gaussians))
        own = voices.boosts.take(cells) - 0.5 * whitened.square_().sum(2)
        places = places.view(selection.shape)
        return take_rows(projected.flatten(0, 1), places), own.take(places)

    def score_by_scatter(
        self, features: Tensor, selection: np.ndarray, voice: Voices, pdfs: np.ndarray
    ) -> Tensor:
        """`forward` in tensor operations alone, which run on any device."""
        owners, substates = gather_rows(self.offsets, self.layout.groups[pdfs])
        needed, inverse = np.unique(substates, return_inverse=True)
        arrays = owners, needed, inverse, gather_rows(self.weight_offsets, pdfs)[1]
        pdf_of, chosen, columns, slots = (to_device(each, self.device) for each in arrays)
        table = self.normalizers[:, chosen] - voice.log_totals[0, chosen]
        z, own = self.project(features, selection, voice, np.zeros(len(features), int))
        rows = to_device(selection.astype(np.int64), self.device)
        step = block_size(_BLOCK_SCORES, self.device) // (selection.shape[1] * len(needed) + 1) + 1
        parts = zip(z.split(step), own.split(step), rows.split(step), strict=True)
        vectors = self.vectors[chosen].T
        sums = [
            (product(a, vectors) + b[:, :, None] + take_rows(table, c)).logsumexp(1)
            for a, b, c in parts
        ]
        scores = torch.cat(sums).T[columns] + self.substate_weights[slots].log()[:, None]
        peaks = scores.new_full((len(pdfs), len(features)), -torch.inf)
        peaks.scatter_reduce_(0, pdf_of[:, None].expand_as(scores), scores, "amax")
        totals = torch.zeros_like(peaks).index_add_(0, pdf_of, (scores - peaks[pdf_of]).exp_())
        return (totals.log_() + peaks).T

    @cached_property
    def weights(self) -> Tensor:
        """[J, I], for the zero speaker vector."""
        return self._log_weights().clamp_(min=-40.0).exp_()

    @cached_property
    def normalizers(self) -> Tensor:
        """[I, J], the weighted log-likelihood of the zero vector under each Gaussian."""
        whitened = self._whitened_projections.double()
        forms, blocks = form_coefficients(product(whitened.mT, whitened)), self.vectors.double()
        distances = [forms @ squares(block).T for block in blocks.split(_BLOCK_SUBSTATES)]
        scales = self.factors.diagonal(dim1=1, dim2=2).double() / math.sqrt(2 * math.pi)
        peaks = scales.log().sum(1, keepdim=True) + self._log_weights().T
        return (peaks - 0.5 * torch.cat(distances, dim=1)).float().contiguous()

    @cached_property
    def _whitening(self) -> Tensor:
        return self.factors.mT.contiguous()  # a transposed view takes a CPU twice as long

    @cached_property
    def _whitened_projections(self) -> Tensor:
        return product(self.factors, self.mean_projections)

    def _log_weights(self) -> Tensor:
        return product(self.vectors, self.weight_projections.T).log_softmax(1)

    def _voice(self, speaker: Tensor | None) -> Voices:
        speaker = self.vectors.new_zeros(self.speaker_dimension) if speaker is None else speaker
        return self.voices(speaker[None])

    def _on_demand(
        self, features: Tensor, selection: np.ndarray, voice: Voices, columns: int
    ) -> OnDemand | None:
        if self.device.type != "cpu":
            return None
        z, own = self.project(features, selection, voice, np.zeros(len(features), int))
        return cpu_scoring.score_on_demand(
            self._tables, voice.log_totals, z, own, selection, columns
        )

    @cached_property
    def _tables(self) -> cpu_scoring.Tables:
        groups, sizes, _ = self.layout
        pdfs = np.column_stack([self.offsets[groups], sizes[groups], self.weight_offsets[:-1]])
        return cpu_scoring.Tables.of(self.normalizers, self.vectors, self.substate_weights, pdfs)
