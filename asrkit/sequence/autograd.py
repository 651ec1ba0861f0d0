"""The sequence criteria as an autograd function, for models that learn by gradients."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device
from asrkit.seam import MatrixScores
from asrkit.sequence.criteria import Criterion
from asrkit.sequence.denominator import Denominator

Finder = Callable[[int], Denominator | None]


def sequence_objective(
    log_likelihoods: Tensor, lengths: np.ndarray, criterion: Criterion, find: Finder
) -> Tensor:
    """Summed over utterances whose log-likelihoods [frames, pdfs] lie end to end."""
    if not log_likelihoods.detach().sum().isfinite():  # an engine may not survive them
        return log_likelihoods.sum() * torch.nan
    return _Criterion.apply(log_likelihoods, lengths, criterion, find)


class _Criterion(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, scores: Tensor, lengths: np.ndarray, criterion: Criterion, find: Finder
    ) -> Tensor:
        found = criterion(MatrixScores(scores.detach(), lengths), find)
        cells = found.frames * scores.shape[1] + found.pdfs
        slopes = criterion.acoustic_scale * found.weights
        context.shape = scores.shape
        context.save_for_backward(*(to_device(each, scores.device) for each in (cells, slopes)))
        return scores.new_full((), found.objective)

    @staticmethod
    def backward(context: Any, *outer: Tensor) -> tuple[Tensor, None, None, None]:
        cells, slopes = context.saved_tensors
        gradient = outer[0].new_zeros(context.shape)
        gradient.view(-1).index_copy_(0, cells, outer[0] * slopes.to(gradient.dtype))
        return gradient, None, None, None
