"""What asrkit needs of a family of pretrained encoders."""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor, nn

from asrkit.encoder.files import EncoderFiles
from asrkit.io.stored import Fields

SAMPLE_RATE, EMBEDDING_SAMPLES = 16000, 320


class Family(nn.Module, ABC):
    """The lowest `depth` layers of an encoder.

    Attributes:
        network: It has no values until a checkpoint's are assigned, and has the same names.
        first_weight: The name of a weight that only this part of a checkpoint has.
        width: Of each layer's output.
    """

    first_weight: ClassVar[str]
    network: nn.Module
    width: int

    @abstractmethod
    def __init__(self, architecture: Fields, depth: int) -> None:
        super().__init__()

    @staticmethod
    @abstractmethod
    def read_architecture(files: EncoderFiles) -> tuple[Fields, int]:
        """The settings to build an encoder from, and its number of layers."""

    @staticmethod
    @abstractmethod
    def usual_layers(depth: int) -> list[int]:
        """The layers that tell phones apart best, of that many."""

    @property
    @abstractmethod
    def layers(self) -> nn.ModuleList: ...

    @abstractmethod
    def forward(self, waveform: Tensor) -> list[Tensor]:
        """[embeddings * 320] at 16 kHz -> the output [embeddings, width] of each layer."""
