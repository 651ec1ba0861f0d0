"""The settings of a network, and of how it learns."""

from dataclasses import dataclass, field
from typing import Any

from asrkit.errors import check_choice, check_settings, require

KINDS = ("tdnn", "sigmoid", "tanh", "pnorm", "module")


@dataclass
class NetworkConfig:
    """A model stores these."""

    kind: str = "tdnn"
    input: str = "adapted"  # the source's features; or "base", those before splicing and LDA
    layers: int = 6  # hidden ones
    width: int = 256  # of each one's output
    context: int = 2  # frames on each side that the first layer sees
    group: int = 5  # units that a p-norm joins
    subclasses: int = 0  # outputs in all, which the pdfs share by their frames; 0 is one each
    dropout: float = 0.1  # the share of a TDNN's or a sigmoid network's units that are left out
    module: str | None = None  # the name that a user's own is registered under
    arguments: dict[str, Any] = field(default_factory=dict)  # of that module

    def validate(self, key: str) -> None:
        check_choice(f"{key}.kind", self.kind, KINDS)
        check_choice(f"{key}.input", self.input, ("adapted", "base"))
        check_settings(key, self, ["layers", "width", "group"], ["context", "subclasses"])
        _check_share(f"{key}.dropout", self.dropout)
        require(
            (self.kind == "module") == bool(self.module),
            f'{key}.kind is "{self.kind}" and {key}.module is {self.module or "null"}. For a '
            'module of your own, set the kind "module" and its name; otherwise leave the name out.',
        )


@dataclass
class FactorizedConfig:
    """The shape of a factorised TDNN, which a model stores."""

    mel_bins: int = 40  # of its inputs
    layers: int = 10  # each sees 30 ms more on either side
    width: int = 640
    bottleneck: int = 96  # inside each layer
    output_bottleneck: int = 192
    dropout: float = 0.15  # a unit is scaled by up to twice this, up or down

    def validate(self, key: str) -> None:
        positive = ["layers", "width", "bottleneck", "output_bottleneck"]
        check_settings(key, self, positive, ["dropout"])
        require(3 <= self.mel_bins <= 128, f"{key}.mel_bins must be from 3 to 128.")
        require(self.dropout <= 0.5, f"{key}.dropout is {self.dropout}, but must be 0.5 at most.")
        require(
            max(self.bottleneck, self.output_bottleneck) <= self.width,
            f"{key}.width is {self.width}, which is less than a bottleneck. Lower {key}.bottleneck "
            f"and {key}.output_bottleneck.",
        )


@dataclass
class BatchConfig:
    frames: int = 1024  # that a step learns from, on each rank
    chunk_frames: int = 32  # of those that lie together, and so share their context
    stride: int = 3  # an iteration takes one frame in this many, as neighbours teach much the same
    mask_frames: int = 0  # the most in a row that are hidden in each chunk
    mask_features: int = 0  # the same for neighbouring features

    def validate(self, key: str) -> None:
        positive = ["frames", "chunk_frames", "stride"]
        check_settings(key, self, positive, ["mask_frames", "mask_features"])


@dataclass
class OptimizerConfig:
    """Rates are for the mean loss of a step's frames."""

    name: str = "adamw"  # or "muon", "sgd", "natural_gradient"
    learning_rate: float = 0.003
    weight_decay: float = 0.0  # of matrices, with all but natural_gradient
    momentum: float = 0.0  # with sgd
    max_change: float | None = None  # the longest step of a layer, with sgd and natural_gradient

    def validate(self, key: str) -> None:
        check_choice(f"{key}.name", self.name, ("adamw", "muon", "sgd", "natural_gradient"))
        check_settings(key, self, ["learning_rate"], ["weight_decay"])
        if self.max_change is not None:
            check_settings(key, self, ["max_change"])
        _check_share(f"{key}.momentum", self.momentum)
        require(
            self.name == "natural_gradient" or self.learning_rate * self.weight_decay < 0.05,
            f"{key}.weight_decay is {self.weight_decay}, which at this learning rate would erase "
            "the weights within a few steps. Lower it.",
        )


@dataclass
class ScheduleConfig:
    kind: str = "cosine"  # or "exponential"; or "halving", which follows the held-out loss
    final_share: float = 0.02  # of the learning rate, at which the first two end
    average_last: float = 0.0  # the share of the steps whose models are averaged at the end

    def validate(self, key: str) -> None:
        check_choice(f"{key}.kind", self.kind, ("cosine", "exponential", "halving"))
        check_settings(key, self, ["final_share"])
        _check_share(f"{key}.average_last", self.average_last)
        require(
            not (self.average_last and self.kind == "halving"),
            f"{key}.average_last needs a fixed last step, and halving stops early. Set it to 0.",
        )


def _check_share(key: str, value: float) -> None:
    require(0 <= value < 1, f"{key} is {value}, but must be 0 or more, and less than 1.")
