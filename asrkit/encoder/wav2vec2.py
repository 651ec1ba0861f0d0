"""wav2vec 2.0, HuBERT, WavLM, XLS-R and MMS, as transformers builds them.

Baevski et al. (2020), "wav2vec 2.0: a framework for self-supervised learning of speech
representations".
"""

from math import prod
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from asrkit.encoder.family import EMBEDDING_SAMPLES, Family
from asrkit.encoder.files import EncoderFiles, load_extra
from asrkit.errors import require
from asrkit.io.stored import Fields

_MARGIN = 40  # samples, by which the convolutions reach past each side of an embedding's own
_UNUSED = "id2label", "label2id", "architectures", "transformers_version", "dtype", "return_dict"


class Wav2Vec2(Family):
    first_weight = "feature_projection.projection.weight"
    network: Any

    def __init__(self, architecture: Fields, depth: int) -> None:
        super().__init__(architecture, depth)
        config = _config(_known(architecture) | {"num_hidden_layers": depth, "add_adapter": False})
        config.mask_time_prob = config.mask_feature_prob = 0.0
        self.width, self._normalizes = config.hidden_size, architecture["do_normalize"]
        with torch.device("meta"):
            self.network = load_extra("transformers").MODEL_MAPPING[type(config)](config)
        if config.do_stable_layer_norm:  # this follows the last layer of all
            self.network.encoder.layer_norm = nn.Identity()

    @staticmethod
    def read_architecture(files: EncoderFiles) -> tuple[Fields, int]:
        config = _config(architecture := _known(files.settings()))
        require(
            prod(config.conv_stride) == EMBEDDING_SAMPLES,
            f"{files.source}: its embeddings are not 20 ms apart. Name another encoder.",
        )
        normalizes = files.settings("preprocessor_config.json").get("do_normalize", True)
        return architecture | {"do_normalize": normalizes}, config.num_hidden_layers

    @staticmethod
    def usual_layers(depth: int) -> list[int]:
        """Middle layers, since the top ones serve the task of pretraining and know less of phones.

        Pasad et al. (2023), "Comparative layer-wise analysis of self-supervised speech models".
        """
        return sorted({max(round(depth * sixths / 6), 1) for sixths in (3, 4, 5)})

    @property
    def layers(self) -> nn.ModuleList:
        return self.network.encoder.layers

    def forward(self, waveform: Tensor) -> list[Tensor]:
        if self._normalizes:
            waveform = functional.layer_norm(waveform, waveform.shape, eps=1e-7)
        padded = functional.pad(waveform, (_MARGIN, _MARGIN))
        embeddings = self.network(padded[None], output_hidden_states=True).hidden_states
        return [each[0] for each in embeddings[1:]]


def _known(settings: Fields) -> Fields:
    """The keys that describe a network. Others, such as its kernels, can name remote code."""
    keys = _config({"model_type": settings["model_type"]}).to_dict().keys() - set(_UNUSED)
    return {k: v for k, v in settings.items() if k in keys and not k.startswith("_")}


def _config(settings: Fields) -> Any:
    return load_extra("transformers").AutoConfig.for_model(**settings)
