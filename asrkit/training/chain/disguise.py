"""What makes each step's filter banks unlike any before: other vocal tracts, and hidden parts."""

import numpy as np
import torch
from torch import Tensor

from asrkit.acoustic.chain import ChainSystem
from asrkit.devices import to_device
from asrkit.features.batch import pad, unpad
from asrkit.features.filters import mel_centres
from asrkit.nnet.batches import masked, warped
from asrkit.training.chain.config import ChainBatchConfig

_MASK_EVERY = 120  # frames


class Disguise:
    def __init__(self, config: ChainBatchConfig, system: ChainSystem) -> None:
        centres = mel_centres(system.front_end.extractor.config).astype(np.float32)
        self._config, self._centres = config, to_device(centres, system.device)

    def __call__(self, features: Tensor, lengths: np.ndarray) -> Tensor:
        """Normalised [frames, mel bins] of chunks end to end -> the same."""
        config, padded = self._config, pad(features, lengths)[0]
        padded, zero = warped(padded, self._centres, *config.warps), padded.new_zeros(())
        runs = max(round(padded.shape[1] / _MASK_EVERY), 1)
        most = config.mask_frames * min(padded.shape[1], _MASK_EVERY) // _MASK_EVERY
        for run in range(runs):
            padded = masked(padded, zero, most, 0 if run else config.mask_features)
        return torch.cat(unpad(padded, lengths.tolist()))
