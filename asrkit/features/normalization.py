"""Cepstral mean and variance normalization.

Viikki and Laurila (1998), "Cepstral domain segmental feature vector normalization for noise robust
speech recognition".
"""

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.devices import to_device
from asrkit.errors import require
from asrkit.features.config import NORMALIZATIONS
from asrkit.kernels.ragged import places_of

_VARIANCE_FLOOR = 1e-10


class Cmvn(nn.Module):
    """Gives each speaker or utterance zero mean, and with `variance` unit variance.

    The statistics come from the batch, so it must hold all of each speaker's utterances.
    """

    def __init__(self, by: str, variance: bool) -> None:
        super().__init__()
        require(
            by in NORMALIZATIONS,
            f"features.normalize_by is {by!r}, but must be one of {', '.join(NORMALIZATIONS)}.",
        )
        self.by, self.variance = by, variance

    def forward(self, features: Tensor, lengths: np.ndarray, speakers: np.ndarray) -> Tensor:
        """[total frames, dimension] -> the same. `speakers` has an index for each utterance."""
        if self.by == "none" or len(features) == 0:
            return features
        owners = speakers if self.by == "speaker" else np.arange(len(lengths))
        groups = np.unique(owners, return_inverse=True)[1]
        moments = self._moments(features, lengths, groups)
        frame_groups = to_device(np.repeat(groups, lengths), features.device)
        means = moments[:, 0]
        centered = features - means.to(features.dtype).index_select(0, frame_groups)
        if not self.variance:
            return centered
        scales = (moments[:, 1] - means * means).clamp(min=_VARIANCE_FLOOR).rsqrt()
        return centered * scales.to(features.dtype).index_select(0, frame_groups)

    def _moments(self, features: Tensor, lengths: np.ndarray, groups: np.ndarray) -> Tensor:
        """float64 [groups, 1 or 2, dimension]: the means of x and, for the variance, of x²."""
        sums = torch.stack([self._sums(each.double()) for each in features.split(lengths.tolist())])
        counts = to_device(np.bincount(groups, lengths).clip(min=1), sums.device)
        totals = sums.new_zeros((len(counts), *sums.shape[1:]))
        totals.index_add_(0, to_device(groups, sums.device), sums)
        return totals / counts[:, None, None]

    def _sums(self, utterance: Tensor) -> Tensor:
        if self.variance:
            return torch.stack([utterance.sum(dim=0), (utterance * utterance).sum(dim=0)])
        return utterance.sum(dim=0, keepdim=True)


class SlidingMean(nn.Module):
    """Takes from each frame the mean of the last six seconds, so a stream is just like a file.

    Attributes:
        prior: The training speech's mean, which helps out until that much has been heard.
    """

    FRAMES, _PRIOR_FRAMES = 600, 30
    prior: Tensor

    def __init__(self, dimension: int) -> None:
        super().__init__()
        self.register_buffer("prior", torch.zeros(dimension))

    def forward(self, features: Tensor, lengths: np.ndarray, past: int = 0) -> Tensor:
        """[total frames, dimension] -> the same, without the first `past` frames."""
        counts = np.minimum(places_of(lengths)[past:] + 1, self.FRAMES)
        weights = counts + self._PRIOR_FRAMES * (1 - counts / self.FRAMES)
        centered = features - self.prior
        sums = nn.functional.pad(centered.T.double().cumsum(1), (1, 0)).T
        firsts = to_device(np.arange(past, len(features)) + 1 - counts, features.device)
        means = (sums[past + 1 :] - sums[firsts]) / to_device(weights[:, None], features.device)
        return centered[past:] - means.to(features.dtype)
