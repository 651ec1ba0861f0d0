"""The settings of a pretrained encoder, and of the head on it."""

from dataclasses import dataclass, field

from asrkit.errors import check_settings, require


@dataclass
class PretrainedConfig:
    name: str = "openai/whisper-base"  # on the Hugging Face hub, as NAME[@REVISION]; or a folder
    layers: list[int] = field(default_factory=list)  # to mix, from 1; by default as suits its kind
    tuned_layers: int | None = None  # the top ones that learn too; by default 2 on a GPU, else 0
    tuned_rate_share: float = 0.05  # their learning rate, as a share of the head's

    def validate(self, key: str) -> None:
        require(self.name, f"{key}.name is empty. Name an encoder, such as openai/whisper-base.")
        require(
            min(self.layers, default=1) >= 1 and len(set(self.layers)) == len(self.layers),
            f"{key}.layers is {self.layers}. Name each layer once, counting from 1.",
        )
        check_settings(key, self, ["tuned_rate_share"])
        if self.tuned_layers is not None:
            check_settings(key, self, not_negative=["tuned_layers"])


@dataclass
class HeadConfig:
    """The shape of a head, which a model stores."""

    width: int = 256
    blocks: int = 3  # each a convolution in time and two linear layers, with a bypass
    context: int = 3  # the encoder's frames on each side that a block sees
    bottleneck: int = 192  # the inputs of the output layer
    dropout: float = 0.3

    def validate(self, key: str) -> None:
        check_settings(key, self, ["width", "bottleneck"], ["blocks", "context", "dropout"])
        require(self.dropout < 1, f"{key}.dropout is {self.dropout}, but must be less than 1.")
