"""The settings of the stage that trains a head on a pretrained encoder."""

from dataclasses import dataclass, field

from asrkit.encoder.config import HeadConfig, PretrainedConfig
from asrkit.errors import check_settings
from asrkit.training.config import ENCODER, RealignConfig, StageConfig
from asrkit.training.nnet.config import AudioStageConfig


@dataclass
class ChunkConfig:
    frames: int = 3200  # in a step, on each rank
    chunk_frames: int = 160  # of those that lie together. Tuned layers take 15 s at a time.
    least_steps: int = 60  # in an iteration, which goes over little speech more than once

    def validate(self, key: str) -> None:
        check_settings(key, self, ["frames", "chunk_frames", "least_steps"])


@dataclass
class EncoderStageConfig(AudioStageConfig):
    pretrained: PretrainedConfig = field(default_factory=PretrainedConfig)
    head: HeadConfig = field(default_factory=HeadConfig)
    batch: ChunkConfig = field(default_factory=ChunkConfig)
    align: RealignConfig = field(default_factory=RealignConfig)

    def model_kind(self, earlier: dict[str, StageConfig]) -> str:
        return ENCODER

    def validate(self, key: str, base_dimension: int) -> None:
        super().validate(key, base_dimension)
        self.validate_parts(key, "pretrained", "head", "batch", "augment", "align")
        self.check_schedule(key, "align")
