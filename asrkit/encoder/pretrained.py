"""A pretrained encoder as a module: from audio to the embeddings of some of its layers."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import parametrize

from asrkit.encoder.config import PretrainedConfig
from asrkit.encoder.family import EMBEDDING_SAMPLES, Family
from asrkit.encoder.files import EncoderFiles, weights_digest
from asrkit.encoder.precision import in_bfloat16, is_reduced
from asrkit.encoder.wav2vec2 import Wav2Vec2
from asrkit.encoder.whisper import Whisper
from asrkit.errors import AsrkitError, require
from asrkit.features.resampling import resized
from asrkit.io.stored import Fields

FRAMES_AN_EMBEDDING = 2  # frames are 10 ms, and an encoder has an embedding for every 20
LONGEST_FRAMES = 3000  # Whisper's table of positions ends here
_MARGIN_FRAMES = 200
_TUNED_ON_A_GPU = 2
FAMILIES: dict[str, type[Family]] = {
    "whisper": Whisper,
    "wav2vec2": Wav2Vec2,
    "hubert": Wav2Vec2,
    "wavlm": Wav2Vec2,
}


@dataclass(frozen=True)
class EncoderIdentity:
    """All that a model stores of its encoder, besides the layers that it has trained.

    Attributes:
        digest: Of the pretrained weights that are used.
        architecture: The encoder's own settings.
        layers: Those whose embeddings the head reads, counted from 1.
    """

    source: str
    revision: str | None
    digest: str
    architecture: Fields
    layers: list[int]
    tuned_layers: int

    @property
    def files(self) -> EncoderFiles:
        return EncoderFiles(self.source, self.revision)


def identify(config: PretrainedConfig, device: torch.device) -> EncoderIdentity:
    """Find the encoder, download it if need be, and check that it can be used."""
    name = config.name
    files = EncoderFiles.find(name)
    settings = files.settings()
    require(settings, f"{name}: it has no config.json. Give a folder that transformers has saved.")
    require(
        (kind := str(settings.get("model_type"))) in FAMILIES,
        f"{name}: its model_type is {kind}, and asrkit takes {', '.join(FAMILIES)}. "
        "Name another encoder, such as openai/whisper-base.",
    )
    architecture, depth = FAMILIES[kind].read_architecture(files)
    layers = sorted(config.layers) or FAMILIES[kind].usual_layers(depth)
    tuned = config.tuned_layers
    if tuned is None:
        tuned = min(_TUNED_ON_A_GPU, layers[-1]) if device.type == "cuda" else 0
    require(
        layers[-1] <= depth,
        f"{name} has {depth} layers, and pretrained.layers is {layers}. Name lower ones.",
    )
    require(
        tuned <= layers[-1],
        f"pretrained.tuned_layers is {tuned}, and {layers[-1]} layers are used. Lower it.",
    )
    weights = _read(files, _build(architecture, layers))
    return EncoderIdentity(*files, weights_digest(weights.values()), architecture, layers, tuned)


class Encoder(nn.Module):
    """The layers up to the highest one that is read. None of them ever drops out.

    Only tuned layers have parameters. The other weights are constants, outside the `state_dict`.

    Attributes:
        weights: The pretrained ones, on the host.
    """

    def __init__(self, identity: EncoderIdentity, weights: dict[str, Tensor] | None = None) -> None:
        """Without `weights`, they are read from the encoder's files."""
        super().__init__()
        self.identity = identity
        self.family = _build(identity.architecture, identity.layers)
        self.weights = weights or _read(identity.files, self.family)
        require(
            weights_digest(self.weights.values()) == identity.digest,
            f"{identity.source}: these are not the weights that the model was trained with. "
            + identity.files.how_to_restore,
        )
        self.family.network.load_state_dict(self.weights, assign=True)
        _freeze(self.family, identity.tuned_layers)
        self._reduced: list[Encoder] = []  # a list, so that it is no submodule
        self.eval()

    @property
    def width(self) -> int:
        """The size of an embedding."""
        return len(self.identity.layers) * self.family.width

    def in_precision(self, precision: str) -> "Encoder":
        """The encoder to run without gradients, as that setting asks. It shares these weights."""
        if not is_reduced(precision, next(self.family.buffers()).device):
            return self
        if not self._reduced:
            encoder = copy.copy(self)
            encoder._modules, encoder._reduced = {"family": in_bfloat16(self.family)}, []
            self._reduced.append(encoder)
        return self._reduced[0]

    def train(self, mode: bool = True) -> "Encoder":
        return super().train(False)

    def forward(self, samples: Tensor) -> Tensor:
        """[frames, the samples of 10 ms] -> [frames / 2, width]: the layers, each normalised."""
        parts = [
            self._embeddings(samples[x.frames])[x.kept_embeddings] for x in windows(len(samples))
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _embeddings(self, samples: Tensor) -> Tensor:
        waveform = functional.pad(samples, (0, 0, 0, len(samples) % FRAMES_AN_EMBEDDING)).flatten()
        size = EMBEDDING_SAMPLES * count_embeddings(len(samples))
        embeddings = self.family(resized(waveform, size))  # as the model may have another rate
        chosen = torch.stack([embeddings[layer - 1] for layer in self.identity.layers], dim=1)
        return functional.layer_norm(chosen, chosen.shape[2:]).flatten(1)


class Window(NamedTuple):
    """Frames that an encoder sees at once, and the part of them that is kept."""

    frames: slice
    kept: slice  # counted from the first of `frames`

    @property
    def kept_embeddings(self) -> slice:
        return slice(self.kept.start // FRAMES_AN_EMBEDDING, count_embeddings(self.kept.stop))


def count_embeddings(frames: int) -> int:
    return -(-frames // FRAMES_AN_EMBEDDING)


def windows(
    frames: int, longest: int = LONGEST_FRAMES, margin: int = _MARGIN_FRAMES
) -> Iterator[Window]:
    """Windows whose kept parts join up to that many frames. All the sizes given are even."""
    count = 1 if frames <= longest else -(-frames // (longest - 2 * margin))
    edges = FRAMES_AN_EMBEDDING * (np.arange(count + 1) * count_embeddings(frames) // count)
    for start, stop in pairwise(np.minimum(edges, frames).tolist() if frames else ()):
        first = max(start - margin, 0)
        yield Window(slice(first, min(stop + margin, frames)), slice(start - first, stop - first))


def _build(architecture: Fields, layers: list[int]) -> Family:
    require(
        torch.__version__ >= "2.1",
        f"a pretrained encoder needs torch 2.1 or later, and this is {torch.__version__}. "
        "Run: pip install 'asrkit[pretrained]'",
    )
    return FAMILIES[architecture["model_type"]](architecture, max(layers))


def _read(files: EncoderFiles, family: Family) -> dict[str, Tensor]:
    needed = family.network.state_dict()
    weights = files.weights(needed, family.first_weight)
    for name, expected in needed.items():
        if name not in weights or weights[name].shape != expected.shape:
            raise AsrkitError(
                f"{files.source}: its weights do not fit its config.json, beginning with {name}. "
                "Fetch both again."
            )
    return weights


def _freeze(family: Family, tuned_layers: int) -> None:
    """Make constants of all weights, but for the top layers', which get copies to train."""
    tuned = set(family.layers[len(family.layers) - tuned_layers :].modules())
    for module in list(family.modules()):
        if parametrize.is_parametrized(module, "weight"):
            parametrize.remove_parametrizations(module, "weight")
    for module in family.modules():
        for name, values in list(module.named_parameters(recurse=False)):
            delattr(module, name)
            if module in tuned:
                module.register_parameter(name, nn.Parameter(values.detach().clone()))
            else:
                module.register_buffer(name, values.detach(), persistent=False)
