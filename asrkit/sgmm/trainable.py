"""An SGMM that learns by gradients: the public twin of the model that decodes."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.devices import product, to_device
from asrkit.errors import require
from asrkit.gmm.full import FullGmm
from asrkit.gmm.tiles import LOG_POSTERIOR_FLOOR, take_rows
from asrkit.gmm.trainable import (
    Sizes,
    TrainableGmm,
    Whitening,
    as_parameter,
    block_values,
    checked_sizes,
    frozen_weights,
    in_blocks,
    log_softmax_by_pdf,
    logits_of,
    logsumexp_by_pdf,
)
from asrkit.kernels.ragged import gather_rows, offsets_of
from asrkit.public import check_counts, check_precision, checked_input, public_as
from asrkit.sgmm.algebra import form_coefficients, squares
from asrkit.sgmm.growth import grow_speaker_subspace, split_substates, start_sgmm
from asrkit.sgmm.model import Parameters, Sgmm
from asrkit.sgmm.ubm import select_on_device


class _Tables(NamedTuple):
    """What a frame's scores take from the parameters, for one speaker."""

    offsets: Tensor  # N s [I, D]
    factors: Tensor  # W [I, D, D]
    projections: Tensor  # W M [I, D, S]
    normalizers: Tensor  # [I, J]
    vectors: Tensor  # v [J, S]
    log_weights: Tensor  # of each pdf's sub-states


@public_as("Sgmm")
class TrainableSgmm(nn.Module):
    """A subspace GMM. Gaussian i of a sub-state v has, for a speaker s, the mean Mᵢ v + Nᵢ s.

    Its weight is the softmax over i of wᵢ · v + uᵢ · s. A frame is scored by the Gaussians that the
    UBM selects for it. The UBM is not trained, and no gradient passes through its choice.

    Attributes:
        vectors: v [J, S]
        substate_logits: For each pdf in turn, those of the weights of its sub-states.
        mean_projections: M [I, D, S]
        weight_projections: w [I, S]
        speaker_projections: N [I, D, T]
        speaker_weights: u [I, T]
        whitening: The covariances, which all sub-states share.
    """

    vectors: nn.Parameter
    substate_logits: nn.Parameter
    mean_projections: nn.Parameter
    weight_projections: nn.Parameter
    speaker_projections: nn.Parameter
    speaker_weights: nn.Parameter
    whitening: Whitening

    def __init__(
        self,
        ubm: TrainableGmm,
        num_pdfs: int,
        substates: int | Sizes = 1,
        *,
        subspace: int | None = None,
        speaker_subspace: int = 0,
        selected: int = 15,
    ) -> None:
        """Every pdf starts as `ubm`, a GMM with one pdf. Its sub-states are set slightly apart.

        `subspace` is S, at most and by default D + 1. `speaker_subspace` is T, at most D.
        """
        super().__init__()
        require(
            isinstance(ubm, TrainableGmm) and ubm.num_pdfs == 1,
            "ubm must be a FullGmm or DiagonalGmm with one pdf, as FullGmm(dimension, 1, 400) is.",
        )
        subspace = ubm.dimension + 1 if subspace is None else subspace
        check_counts(1, num_pdfs=num_pdfs, subspace=subspace, selected=selected)
        check_counts(0, speaker_subspace=speaker_subspace)
        require(
            subspace <= ubm.dimension + 1 and speaker_subspace <= ubm.dimension,
            f"subspace is {subspace} and speaker_subspace {speaker_subspace}, but with this UBM "
            f"they can be at most {ubm.dimension + 1} and {ubm.dimension}.",
        )
        sizes = checked_sizes("substates", substates, num_pdfs)
        model = start_sgmm(FullGmm.of(ubm.frozen()), np.arange(num_pdfs), selected, subspace)
        model = grow_speaker_subspace(model, speaker_subspace)
        random = np.random.default_rng(int(torch.randint(1 << 62, ())))
        self._copy(split_substates(model, np.ones(num_pdfs), sizes, random))
        self.to(ubm.means.dtype)

    @classmethod
    def _of(cls, model: Sgmm) -> "TrainableSgmm":
        twin = cls.__new__(cls)
        nn.Module.__init__(twin)
        twin._copy(model)
        return twin

    def _copy(self, model: Sgmm) -> None:
        self._ubm, self._layout = _copied(model.ubm), model.layout
        self.vectors = as_parameter(model.vectors)
        self.substate_logits = as_parameter(logits_of(model.substate_weights))
        self.mean_projections = as_parameter(model.mean_projections)
        self.weight_projections = as_parameter(model.weight_projections)
        self.speaker_projections = as_parameter(model.speaker_projections)
        self.speaker_weights = as_parameter(model.speaker_weights)
        self.whitening = Whitening(model.factors)

    @property
    def dimension(self) -> int:
        return self.mean_projections.shape[1]

    @property
    def num_pdfs(self) -> int:
        return len(self._layout.groups)

    @property
    def substate_weights(self) -> Tensor:
        """For each pdf in turn, the weights of its sub-states, which sum to one."""
        return log_softmax_by_pdf(self.substate_logits, self._sizes).exp()

    @property
    def covariances(self) -> Tensor:
        """[I, D, D]"""
        return self.whitening.covariances()

    @property
    def _sizes(self) -> np.ndarray:
        """[pdfs], how many sub-states each has."""
        return self._layout.sizes[self._layout.groups]

    @torch.no_grad()
    def frozen(self) -> Sgmm:
        """A float32 copy without gradients, of the kind that decodes."""
        parameters = Parameters(
            vectors=self.vectors.clone(),
            substate_weights=frozen_weights(self.substate_logits, self._sizes),
            mean_projections=self.mean_projections.clone(),
            weight_projections=self.weight_projections.clone(),
            speaker_projections=self.speaker_projections.clone(),
            speaker_weights=self.speaker_weights.clone(),
            factors=self.whitening(),
        )
        return Sgmm(_copied(self._ubm), self._layout, parameters)

    def forward(self, features: Tensor, speaker: Tensor | None = None) -> Tensor:
        """Log-likelihoods [..., pdfs] of features [..., D], said by the `speaker` vector [T]."""
        check_precision(self.vectors.dtype)
        features = checked_input("features", features, "...", self.dimension, like=self.vectors)
        size = self.speaker_weights.shape[1]
        speaker = self.vectors.new_zeros(size) if speaker is None else speaker
        speaker = checked_input("speaker", speaker, size, like=self.vectors)
        frames = features.reshape(-1, self.dimension)
        selection = select_on_device(self._ubm, frames, self._layout.selected)

        factors = self.whitening()
        projections = product(factors, self.mean_projections)
        tables = _Tables(
            offsets=(self.speaker_projections * speaker).sum(2),
            factors=factors,
            projections=projections,
            normalizers=self._normalizers(projections, speaker),
            vectors=self.vectors,
            log_weights=log_softmax_by_pdf(self.substate_logits, self._sizes),
        )
        per_gaussian = max(len(self.vectors), factors[0].numel(), projections[0].numel())
        per_frame = max(selection.shape[1] * per_gaussian, len(self.substate_logits))
        step = block_values(frames.device) // per_frame + 1
        if len(frames) <= step:
            scores = self._score_block(selection, slice(None), frames, *tables).contiguous()
        else:
            scores = in_blocks(partial(self._score_block, selection), step, frames, *tables)
        return scores.reshape(*features.shape[:-1], self.num_pdfs)

    def _normalizers(self, projections: Tensor, speaker: Tensor) -> Tensor:
        """[I, J], the weighted log-likelihood of the speaker's offset under each Gaussian."""
        boosts = (self.speaker_weights * speaker).sum(1, keepdim=True)
        log_weights = (product(self.weight_projections, self.vectors.T) + boosts).log_softmax(0)
        exact = projections.double()
        distances = form_coefficients(exact.mT @ exact) @ squares(self.vectors.double()).T
        peaks = self.whitening.log_peaks()[:, None] + log_weights
        return peaks - 0.5 * distances.to(peaks.dtype)

    def _score_block(self, choice: Tensor, rows: slice, frames: Tensor, *tables: Tensor) -> Tensor:
        """[frames, pdfs]. With y = W (x - N s), a Gaussian adds y · W M v - y · y / 2."""
        offsets, factors, projections, normalizers, vectors, log_weights = tables
        selection = choice[rows]

        def selected(matrices: Tensor) -> Tensor:
            flat = take_rows(matrices.flatten(1), selection)
            return flat.view(*selection.shape, *matrices.shape[1:])

        centred = frames[:, None] - selected(offsets)
        whitened = (selected(factors) * centred[:, :, None]).sum(3)  # [frames, K, D]
        projected = (selected(projections) * whitened[..., None]).sum(2)  # [frames, K, S]
        own = 0.5 * whitened.square().sum(2, keepdim=True)
        scores = product(projected, vectors.T).add_(selected(normalizers)).sub_(own)
        peaks = scores.detach().amax(1)
        shares = scores.sub_(peaks[:, None]).clamp(min=LOG_POSTERIOR_FLOOR).exp_()  # [frames, K, J]
        of_substates = (shares.sum(1).log() + peaks).T.contiguous()
        slots = gather_rows(offsets_of(self._layout.sizes), self._layout.groups)[1]
        weighted = take_rows(of_substates, to_device(slots, frames.device)) + log_weights[:, None]
        return logsumexp_by_pdf(weighted, self._sizes).T

    def extra_repr(self) -> str:
        gaussians, _, subspace = self.mean_projections.shape
        return (
            f"dimension={self.dimension}, num_pdfs={self.num_pdfs}, substates={len(self.vectors)}, "
            f"gaussians={gaussians}, selected={self._layout.selected}, subspace={subspace}, "
            f"speaker_subspace={self.speaker_weights.shape[1]}"
        )


def _copied(ubm: FullGmm) -> FullGmm:
    return FullGmm(ubm.weights.clone(), ubm.means.clone(), ubm.factors.clone(), ubm.sizes)
