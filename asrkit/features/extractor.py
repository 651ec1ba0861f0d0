"""Base features from waveforms, of whatever kind the settings ask for."""

import math
from collections.abc import Mapping, Sequence
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.errors import require
from asrkit.features.config import NETWORK, SAMPLES, SPECTRAL_KINDS, FeatureConfig
from asrkit.features.framing import SAMPLE_SCALE, Framing, add_constant
from asrkit.features.network.flow import FeatureNetwork, joined
from asrkit.features.spectral import SpectralFeatures
from asrkit.features.voicing import Voicing
from asrkit.io.stored import Arrays


class FeatureExtractor(nn.Module):
    """Holds only constants, so threads may share it.

    For each of `warps`, a frame is followed by one more copy of its features, computed with that
    warp on top of `config.warp`. A speaker is then warped by choosing columns, without the audio.
    `weights` are those of a network's modules, in place of the files that its nodes name.
    """

    _nothing: Tensor

    def __init__(
        self, config: FeatureConfig, warps: Sequence[float] = (), weights: Arrays | None = None
    ) -> None:
        super().__init__()
        config.validate()
        self.config, self.warps = deepcopy(config), tuple(map(float, warps))
        config, self.dimension = self.config, config.dimension
        require(
            not self.warps or config.filter_banks(),
            "these features have no filter bank that asrkit computes, so they cannot be warped. "
            "Choose mfcc, fbank or plp, or do without VTLN.",
        )
        self.spectral, self.network = None, None
        if config.kind in SPECTRAL_KINDS:
            self.spectral = SpectralFeatures(config, config, self.warps)
        elif config.kind == NETWORK:
            self.network = FeatureNetwork(config, self.warps, weights)
        shift = config.shift_samples
        self.framing = Framing(config, shift, shift) if config.kind == SAMPLES else None
        self.voicing = Voicing(config) if config.voicing else None
        self._external_nodes = set(config.external_nodes())
        add_constant(self, "_nothing", np.zeros(0))

    @property
    def device(self) -> torch.device:
        return self._nothing.device

    @property
    def dtype(self) -> torch.dtype:
        return self._nothing.dtype

    @property
    def width(self) -> int:
        """The columns of a frame, with its warped copies."""
        return self.dimension * (1 + len(self.warps))

    @property
    def margin_frames(self) -> int:
        """The shifts of audio on either side of a frame that go into it. Not for a network."""
        beyond = self.voicing.size - self.config.frame_samples if self.voicing else 0
        return max(math.ceil(beyond / 2 / self.config.shift_samples), 0)

    def weights(self) -> Arrays:
        return {} if self.network is None else self.network.weights()

    def identity(self) -> dict[str, object]:
        """All that decides the features, but for the audio, the tables and the warps."""
        modules = {} if self.network is None else {"modules": self.network.module_digests}
        return self.config.stored() | modules

    def with_warps(self, warps: Sequence[float]) -> "FeatureExtractor":
        return FeatureExtractor(self.config, warps, self.weights()).to(self.device)

    def num_frames(self, num_samples: int) -> int:
        self.config.require_audio(has_tables=True)
        return self.config.num_frames(num_samples)

    def forward(
        self, waveforms: Sequence[Tensor], external: Sequence[Mapping[str, np.ndarray]] = ()
    ) -> tuple[Tensor, np.ndarray]:
        """Waveforms [samples] in [-1, 1] -> features [total frames, width] and lengths.

        `external` has, for each waveform, each external node's values at its frames.
        The features have the module's dtype, and are differentiable by the waveforms.
        """
        for waveform in waveforms:
            if waveform.dim() != 1 or not waveform.is_floating_point():
                raise ValueError(
                    "A waveform must be one channel of floats in [-1, 1], "
                    f"not {waveform.dtype} of shape {list(waveform.shape)}."
                )
        lengths = np.array([self.num_frames(len(waveform)) for waveform in waveforms], np.int64)
        if not (framed := np.flatnonzero(lengths).tolist()):
            return self._nothing.new_zeros((0, self.width)), lengths
        audio = [waveforms[index].to(self.dtype) for index in framed], lengths[framed]
        if self.spectral is not None:
            features = self.spectral(*audio)
        elif self.framing is not None:
            features = torch.cat(list(self.framing(*audio))) / SAMPLE_SCALE
        else:
            assert self.network is not None
            given = [external[index] if external else {} for index in framed]
            if any(self._external_nodes - set(each) for each in given):
                self.config.require_audio()
            features = self.network(*audio, given)
        if self.voicing is not None:
            features = joined([features, self.voicing(*audio)])
        return features.flatten(1), lengths
