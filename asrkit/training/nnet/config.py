"""The settings of the stages that train networks. An iteration is one pass over the speech."""

from dataclasses import dataclass, field

from asrkit.errors import check_choice, check_settings, require
from asrkit.features.config import CorruptionConfig, FaultConfig
from asrkit.nnet.config import BatchConfig, NetworkConfig, OptimizerConfig, ScheduleConfig
from asrkit.sequence.config import CriterionConfig, DenominatorConfig
from asrkit.training.config import CHAIN, ENCODER, NETWORK, BeamConfig, RealignConfig, StageConfig


@dataclass
class LoopConfig:
    precision: str = "auto"  # bfloat16 where the device has it; or "float32", "bfloat16"
    average_every: int = 0  # steps between averages of the ranks' models; 0 shares each gradient
    checkpoint_steps: int = 200

    def validate(self, key: str) -> None:
        check_choice(f"{key}.precision", self.precision, ("auto", "float32", "bfloat16"))
        check_settings(key, self, ["checkpoint_steps"], ["average_every"])


@dataclass
class LearningConfig(StageConfig):
    held_out_share: float = 0.05  # of the speakers, who measure progress and are not learned from
    optimizer: OptimizerConfig = field(default_factory=OptimizerConfig)
    schedule: ScheduleConfig = field(default_factory=ScheduleConfig)
    loop: LoopConfig = field(default_factory=LoopConfig)

    def model_kind(self, earlier: dict[str, StageConfig]) -> str:
        return NETWORK

    def validate(self, key: str, base_dimension: int) -> None:
        super().validate(key, base_dimension)
        check_settings(key, self, ["iterations"])
        require(
            0 <= self.held_out_share <= 0.5,
            f"{key}.held_out_share is {self.held_out_share}, but must be from 0 to 0.5.",
        )
        require(
            self.held_out_share or self.schedule.kind != "halving",
            f"{key}.schedule.kind is halving, which follows the held-out loss. "
            f"Raise {key}.held_out_share.",
        )
        self.validate_parts(key, "optimizer", "schedule", "loop")

    def validate_sources(self, key: str, earlier: dict[str, StageConfig]) -> None:
        super().validate_sources(key, earlier)
        require(
            self.model_kind(earlier) != ENCODER or self.optimizer.name != "natural_gradient",
            f"{key}.optimizer.name is natural_gradient, which a head cannot take. Choose adamw.",
        )

    def check_schedule(self, key: str, part: str, trains: str | None = None) -> None:
        require(
            1 not in getattr(self, part).at_iterations,
            f"{key}.{part}.at_iterations has 1, before which the network has not learned. "
            "Start later.",
        )
        super().check_schedule(key, part, trains)


@dataclass
class AudioStageConfig(LearningConfig):
    """A stage whose model has its own analysis of the audio, and holds no GMM."""

    more_corpora: list[str] = field(default_factory=list)  # in any form, for this stage alone
    augment: CorruptionConfig = field(default_factory=CorruptionConfig)


@dataclass
class AugmentConfig(FaultConfig):
    """Only the copies at other speeds get faults, and with any faults their own volume."""

    speeds: list[float] = field(default_factory=list)  # of more copies of the speech, such as 0.9
    unadapted_share: float = 0.2  # of the utterances, which are learned without adaptation too


@dataclass
class PretrainConfig:
    """Pretraining of each layer in turn, as a restricted Boltzmann machine."""

    iterations: int = 0
    learning_rate: float = 0.04
    gaussian_learning_rate: float = 0.001  # of the first layer, whose inputs have no bound
    momentum: float = 0.9
    weight_decay: float = 0.0002


@dataclass
class NetworkStageConfig(LearningConfig):
    grow: bool = False  # start with one layer, and add the rest in half of the first iteration
    network: NetworkConfig = field(default_factory=NetworkConfig)
    batch: BatchConfig = field(default_factory=BatchConfig)
    augment: AugmentConfig = field(default_factory=AugmentConfig)
    pretrain: PretrainConfig = field(default_factory=PretrainConfig)
    align: RealignConfig = field(default_factory=RealignConfig)

    def validate(self, key: str, base_dimension: int) -> None:
        super().validate(key, base_dimension)
        self.validate_parts(key, "network", "batch", "augment", "align")
        self.check_schedule(key, "align")
        kind = self.network.kind
        speeds, share = self.augment.speeds, self.augment.unadapted_share
        require(
            all(0.5 <= each <= 2 and each != 1 for each in speeds),
            f"{key}.augment.speeds is {speeds}, but each must be from 0.5 to 2, and not 1.",
        )
        require(
            speeds or not self.augment.has_faults,
            f"{key}.augment gives faults to the copies at other speeds, and there are none. "
            f"Set {key}.augment.speeds=[0.9,1.1].",
        )
        require(0 <= share <= 1, f"{key}.augment.unadapted_share must be from 0 to 1.")
        rates = ["learning_rate", "gaussian_learning_rate"]
        others = ["iterations", "momentum", "weight_decay"]
        check_settings(f"{key}.pretrain", self.pretrain, rates, others)
        require(
            kind == "sigmoid" or not self.pretrain.iterations,
            f"{key}.pretrain.iterations is for sigmoid layers, and these are {kind}. Set it to 0.",
        )
        require(
            not self.grow or kind in ("sigmoid", "tanh", "pnorm"),
            f"{key}.grow is for sigmoid, tanh and pnorm layers, and not {kind}. Set it to false.",
        )


@dataclass
class RenewedLatticeConfig(DenominatorConfig):
    at_iterations: list[int] = field(default_factory=list)  # those that first make them anew


@dataclass
class NetworkSequenceConfig(LearningConfig):
    batch_frames: int = 1000  # roughly, in the whole utterances of a step on each rank
    criterion: CriterionConfig = field(default_factory=CriterionConfig)
    lattices: RenewedLatticeConfig = field(default_factory=RenewedLatticeConfig)
    align: BeamConfig = field(default_factory=BeamConfig)

    def model_kind(self, earlier: dict[str, StageConfig]) -> str:
        return self.source_kind(earlier)

    def validate(self, key: str, base_dimension: int) -> None:
        super().validate(key, base_dimension)
        check_settings(key, self, ["batch_frames"])
        self.validate_parts(key, "criterion", "lattices", "align")
        self.check_schedule(key, "lattices")

    def validate_sources(self, key: str, earlier: dict[str, StageConfig]) -> None:
        super().validate_sources(key, earlier)
        require(
            self.source_kind(earlier) != CHAIN,
            f"{key} cannot train a chain model further. Give that stage more iterations.",
        )
        require(
            self.source_kind(earlier) in (NETWORK, ENCODER),
            f"{key} trains a network further, and its source has none. "
            "For a GMM or an SGMM, use a stage of the kind mmi.",
        )
