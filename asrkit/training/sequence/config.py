"""The settings of a stage of discriminative training."""

from dataclasses import dataclass, field

from asrkit.errors import check_settings, require
from asrkit.gmm.config import EbwConfig
from asrkit.sequence.config import CriterionConfig, DenominatorConfig
from asrkit.training.config import NETWORK, BeamConfig, StageConfig, StageDecodeConfig


@dataclass
class SequenceDecodeConfig(StageDecodeConfig):
    iterations: list[int] = field(default_factory=list)  # also decoded, as stages named STAGE.N


@dataclass
class SequenceStageConfig(StageConfig):
    iterations: int = 4
    decode: SequenceDecodeConfig = field(default_factory=SequenceDecodeConfig)
    criterion: CriterionConfig = field(default_factory=CriterionConfig)
    lattices: DenominatorConfig = field(default_factory=DenominatorConfig)
    align: BeamConfig = field(default_factory=BeamConfig)
    update: EbwConfig = field(default_factory=EbwConfig)

    def validate(self, key: str, base_dimension: int) -> None:
        super().validate(key, base_dimension)
        check_settings(key, self, ["iterations"])
        self.validate_parts(key, "criterion", "lattices", "align", "update")
        require(
            all(1 <= each <= self.iterations for each in self.decode.iterations),
            f"{key}.decode.iterations is {self.decode.iterations}, but the stage's iterations "
            f"are 1 to {self.iterations}. Choose among them.",
        )

    def validate_sources(self, key: str, earlier: dict[str, StageConfig]) -> None:
        super().validate_sources(key, earlier)
        require(
            self.source_kind(earlier) != NETWORK,
            f"{key} updates Gaussians, and its source is a network. Use a stage of the kind smbr, "
            "which has the same criteria.",
        )
