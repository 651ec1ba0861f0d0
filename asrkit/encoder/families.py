"""How each family of encoders is built from transformers' modules, and run on a waveform.

Radford et al. (2022), "Robust speech recognition via large-scale weak supervision".
Baevski et al. (2020), "wav2vec 2.0: a framework for self-supervised learning of speech
representations". HuBERT, WavLM, XLS-R and MMS have the same form.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from asrkit.devices import product
from asrkit.encoder.files import load_extra
from asrkit.features.framing import add_constant
from asrkit.io.stored import Fields

SAMPLE_RATE, STATE_SAMPLES = 16000, 320
_WINDOW, _SHIFT = 400, 160  # samples; wav2vec 2.0's convolutions span as many as Whisper's window


class Family(nn.Module, ABC):
    """The lower layers of an encoder. Its `network` is made without weights.

    Attributes:
        first_weight: The name of a weight that only this part of a checkpoint has.
    """

    first_weight: ClassVar[str]
    network: Any

    def __init__(self, architecture: Fields, depth: int) -> None:
        super().__init__()
        self.normalizes = bool(architecture.get("do_normalize", True))
        self.config = config_of(architecture)
        self.config.num_hidden_layers = depth
        with torch.device("meta"):
            self.network = self.build()

    @abstractmethod
    def build(self) -> nn.Module: ...

    @property
    @abstractmethod
    def layers(self) -> nn.ModuleList: ...

    @staticmethod
    @abstractmethod
    def usual_layers(depth: int) -> list[int]:
        """The layers that tell phones apart best, of that many."""

    @abstractmethod
    def forward(self, waveform: Tensor) -> list[Tensor]:
        """[frames * 320] at 16 kHz -> the output [frames, width] of each layer."""


class Whisper(Family):
    first_weight = "conv1.weight"
    filters: Tensor
    window: Tensor

    def __init__(self, architecture: Fields, depth: int) -> None:
        super().__init__(architecture, depth)
        from transformers.audio_utils import mel_filter_bank

        bins, top = self.config.num_mel_bins, SAMPLE_RATE / 2
        filters = mel_filter_bank(_WINDOW // 2 + 1, bins, 0, top, SAMPLE_RATE, "slaney", "slaney")
        add_constant(self, "filters", filters)
        add_constant(self, "window", np.hanning(_WINDOW + 1)[:-1])

    def build(self) -> nn.Module:
        from transformers.models.whisper.modeling_whisper import WhisperEncoder

        network: Any = WhisperEncoder(self.config)
        network.layer_norm = nn.Identity()
        return network

    @property
    def layers(self) -> nn.ModuleList:
        return self.network.layers

    @staticmethod
    def usual_layers(depth: int) -> list[int]:
        step = max(depth // 6, 1)
        return list(range(depth, 0, -step))[:3][::-1]

    def forward(self, waveform: Tensor) -> list[Tensor]:
        """Unlike Whisper's own, it does not pad the audio to 30 s."""
        network = self.network
        hidden = functional.gelu(network.conv1(self.log_mels(waveform).T[None]))
        hidden = functional.gelu(network.conv2(hidden)).transpose(1, 2)
        states = [hidden.contiguous() + network.embed_positions.weight[: hidden.shape[1]]]
        for layer in self.layers:
            states.append(layer(states[-1], None))
        return [each[0] for each in states[1:]]

    def log_mels(self, waveform: Tensor) -> Tensor:
        """[samples] -> [samples / 160, bins]."""
        padded = functional.pad(waveform[None], (_WINDOW // 2, _WINDOW // 2), "reflect")[0]
        frames = padded.unfold(0, _WINDOW, _SHIFT)[:-1]
        power = torch.view_as_real(torch.fft.rfft(frames * self.window)).square().sum(2)
        levels = product(power, self.filters).clamp(min=1e-10).log10()
        return (torch.maximum(levels, levels.max() - 8) + 4) / 4


class Wav2Vec2(Family):
    first_weight = "feature_projection.projection.weight"

    def build(self) -> nn.Module:
        self.config.update({"mask_time_prob": 0.0, "mask_feature_prob": 0.0, "add_adapter": False})
        network = load_extra("transformers").MODEL_MAPPING[type(self.config)](self.config)
        if self.config.do_stable_layer_norm:  # this follows the last layer of all
            network.encoder.layer_norm = nn.Identity()
        return network

    @property
    def layers(self) -> nn.ModuleList:
        return self.network.encoder.layers

    @staticmethod
    def usual_layers(depth: int) -> list[int]:
        """The top layers serve the task of pretraining, and know less of phones.

        Pasad et al. (2023), "Comparative layer-wise analysis of self-supervised speech models".
        """
        return sorted({max(round(depth * sixths / 6), 1) for sixths in (3, 4, 5)})

    def forward(self, waveform: Tensor) -> list[Tensor]:
        if self.normalizes:
            waveform = functional.layer_norm(waveform, waveform.shape, eps=1e-7)
        margin = (_WINDOW - STATE_SAMPLES) // 2
        padded = functional.pad(waveform, (margin, margin))
        states = self.network(padded[None], output_hidden_states=True).hidden_states
        return [each[0] for each in states[1:]]


FAMILIES: dict[str, type[Family]] = {
    "whisper": Whisper,
    "wav2vec2": Wav2Vec2,
    "hubert": Wav2Vec2,
    "wavlm": Wav2Vec2,
}


def config_of(architecture: Fields) -> Any:
    """transformers' configuration, with only the keys that describe a network.

    Others, such as the choice of an attention kernel, can name code on the hub.
    """
    kind = load_extra("transformers").CONFIG_MAPPING[architecture["model_type"]]
    known = [key for key in kind().to_dict() if key in architecture and not key.startswith("_")]
    return kind(**{key: architecture[key] for key in known})
