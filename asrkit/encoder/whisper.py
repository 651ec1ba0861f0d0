"""Whisper's encoder, on just the audio that there is and not on 30 s.

Radford et al. (2022), "Robust speech recognition via large-scale weak supervision". The names of
its modules are those of the checkpoints on the Hugging Face hub.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from asrkit.devices import product
from asrkit.encoder.family import SAMPLE_RATE, Family
from asrkit.encoder.files import EncoderFiles
from asrkit.errors import require
from asrkit.features.framing import add_constant
from asrkit.io.stored import Fields

_WINDOW, _SHIFT = 400, 160  # samples
_POSITIONS = 1500
_SIZES = "num_mel_bins", "d_model", "encoder_attention_heads", "encoder_ffn_dim", "encoder_layers"


class Whisper(Family):
    first_weight = "conv1.weight"
    network: "_Network"
    filters: Tensor
    window: Tensor

    def __init__(self, architecture: Fields, depth: int) -> None:
        super().__init__(architecture, depth)
        bins, self.width, heads, inner, _ = (architecture[key] for key in _SIZES)
        with torch.device("meta"):
            layers = (_Layer(self.width, heads, inner) for _ in range(depth))
            self.network = _Network(bins, self.width, nn.ModuleList(layers))
        add_constant(self, "filters", _mel_filters(bins))
        add_constant(self, "window", np.hanning(_WINDOW + 1)[:-1])

    @staticmethod
    def read_architecture(files: EncoderFiles) -> tuple[Fields, int]:
        settings = files.settings()
        for key in _SIZES:
            require(
                isinstance(settings.get(key), int),
                f"{files.source}: its config.json has no number for {key}. Fetch it again.",
            )
        return {key: settings[key] for key in ("model_type", *_SIZES)}, settings["encoder_layers"]

    @staticmethod
    def usual_layers(depth: int) -> list[int]:
        return list(range(depth, 0, -max(depth // 6, 1)))[:3][::-1]

    @property
    def layers(self) -> nn.ModuleList:
        return self.network.layers

    def forward(self, waveform: Tensor) -> list[Tensor]:
        return self.network(self.log_mels(waveform))

    def log_mels(self, waveform: Tensor) -> Tensor:
        """[samples] -> [samples / 160, bins]."""
        padded = functional.pad(waveform[None], (_WINDOW // 2, _WINDOW // 2), "reflect")[0]
        frames = padded.unfold(0, _WINDOW, _SHIFT)[:-1]
        power = torch.view_as_real(torch.fft.rfft(frames * self.window)).square().sum(2)
        levels = product(power, self.filters).clamp(min=1e-10).log10()
        return (torch.maximum(levels, levels.max() - 8) + 4) / 4


class _Network(nn.Module):
    def __init__(self, bins: int, width: int, layers: nn.ModuleList) -> None:
        super().__init__()
        self.conv1 = nn.Conv1d(bins, width, 3, padding=1)
        self.conv2 = nn.Conv1d(width, width, 3, stride=2, padding=1)
        self.embed_positions = nn.Embedding.from_pretrained(torch.empty(_POSITIONS, width))
        self.layers = layers

    def forward(self, log_mels: Tensor) -> list[Tensor]:
        hidden = functional.gelu(self.conv2(functional.gelu(self.conv1(log_mels.T[None]))))[0].T
        embeddings = [hidden.contiguous() + self.embed_positions.weight[: len(hidden)]]
        for layer in self.layers:
            embeddings.append(layer(embeddings[-1]))
        return embeddings[1:]


class _Layer(nn.Module):
    def __init__(self, width: int, heads: int, inner: int) -> None:
        super().__init__()
        self._heads = heads
        self.self_attn_layer_norm, self.final_layer_norm = nn.LayerNorm(width), nn.LayerNorm(width)
        self.self_attn = nn.ModuleDict(
            {f"{x}_proj": nn.Linear(width, width, bias=x != "k") for x in ("q", "k", "v", "out")}
        )
        self.fc1, self.fc2 = nn.Linear(width, inner), nn.Linear(inner, width)

    def forward(self, hidden: Tensor) -> Tensor:
        hidden = hidden + self._attend(self.self_attn_layer_norm(hidden))
        return hidden + self.fc2(functional.gelu(self.fc1(self.final_layer_norm(hidden))))

    def _attend(self, hidden: Tensor) -> Tensor:
        queries, keys, values = (
            self.self_attn[f"{x}_proj"](hidden)
            .view(1, len(hidden), self._heads, -1)
            .transpose(1, 2)
            for x in "qkv"
        )
        attended = functional.scaled_dot_product_attention(queries, keys, values)
        return self.self_attn["out_proj"](attended[0].transpose(0, 1).flatten(1))


def _mel_filters(bins: int) -> np.ndarray:
    """[FFT bins, bins]: triangles of equal area on Slaney's scale, which is linear to 1 kHz."""
    step = np.log(6.4) / 27
    mels = np.linspace(0, 15 + np.log(SAMPLE_RATE / 2000) / step, bins + 2)
    edges = np.where(mels < 15, mels * 1000 / 15, 1000 * np.exp(step * (mels - 15)))
    low, centre, high = edges[:-2], edges[1:-1], edges[2:]
    hertz = np.fft.rfftfreq(_WINDOW, 1 / SAMPLE_RATE)[:, None]
    triangles = np.minimum((hertz - low) / (centre - low), (high - hertz) / (high - centre))
    return triangles.clip(min=0) * 2 / (high - low)
