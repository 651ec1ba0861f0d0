"""The settings of the stage that trains a network by lattice-free MMI."""

from dataclasses import dataclass, field

from asrkit.errors import check_settings, require
from asrkit.nnet.config import FactorizedConfig
from asrkit.sequence.config import LatticeFreeConfig
from asrkit.training.config import CHAIN, BeamConfig, StageConfig
from asrkit.training.nnet.config import AudioStageConfig
from asrkit.tree.config import TreeConfig

SHORTEST_CHUNK_FRAMES = 45


@dataclass
class ChainBatchConfig:
    chunks: int = 32  # in a step, on each rank. In a flat start they are whole utterances.
    chunk_frames: int = 240
    least_steps: int = 40  # in an iteration, which goes over little speech more than once
    mask_frames: int = 16  # the most in a row that are hidden, about once a second
    mask_features: int = 12  # the most neighbouring mel bins that are hidden in each chunk
    warps: list[float] = field(default_factory=lambda: [0.92, 1.1])  # on a chunk's frequencies
    pause_share: float = 0.02  # of the chunks, which are a pause drawn out, with no speech

    def validate(self, key: str) -> None:
        masks = ["mask_frames", "mask_features", "pause_share"]
        check_settings(key, self, ["chunks", "least_steps"], masks)
        require(
            self.chunk_frames >= SHORTEST_CHUNK_FRAMES,
            f"{key}.chunk_frames is {self.chunk_frames}. Make it {SHORTEST_CHUNK_FRAMES} or more.",
        )
        require(self.pause_share < 1, f"{key}.pause_share must be less than 1.")
        require(
            len(self.warps) == 2 and 0.5 <= self.warps[0] <= self.warps[1] <= 2,
            f"{key}.warps is {self.warps}. Give the two ends of a range within 0.5 to 2.",
        )


@dataclass
class ChainCriterionConfig(LatticeFreeConfig):
    cross_entropy_weight: float = 0.1  # of a second output, which learns the numerators' pdfs
    tolerance_frames: int = 5  # by which a phone may stray from the source's alignment

    def validate(self, key: str) -> None:
        super().validate(key)
        check_settings(key, self, not_negative=["cross_entropy_weight"])
        require(
            self.tolerance_frames >= 2,
            f"{key}.tolerance_frames is {self.tolerance_frames}, so a short phone could fall "
            "between two frames of scores. Make it 2 or more.",
        )


@dataclass
class ChainStageConfig(AudioStageConfig):
    aligner: str | None = None  # the stage whose model places its edges; by default the source
    start: str | None = None  # a chain model, such as en-us, whose network is trained further
    start_rate_share: float = 0.2  # the learning rate of its layers, as a share of the others'
    tree: TreeConfig = field(default_factory=TreeConfig)
    network: FactorizedConfig = field(default_factory=FactorizedConfig)
    batch: ChainBatchConfig = field(default_factory=ChainBatchConfig)
    criterion: ChainCriterionConfig = field(default_factory=ChainCriterionConfig)
    align: BeamConfig = field(default_factory=BeamConfig)

    def model_kind(self, earlier: dict[str, StageConfig]) -> str:
        return CHAIN

    def validate(self, key: str, base_dimension: int) -> None:
        super().validate(key, base_dimension)
        check_settings(key, self, ["start_rate_share"])
        self.validate_parts(key, "tree", "network", "batch", "criterion", "augment", "align")
        require(
            (self.tree.width, self.tree.position) in ((1, 0), (2, 1)),
            f"{key}.tree may see only the phone before. Give it a width of 2, or 1, and no centre.",
        )
        require(
            self.optimizer.name != "natural_gradient",
            f"{key}.optimizer.name is natural_gradient, which a chain cannot take. Choose muon.",
        )

    def validate_sources(self, key: str, earlier: dict[str, StageConfig]) -> None:
        """It needs none: without a source it is a flat start."""
        sources = [self.source]
        while sources[-1] is not None:
            sources.append(earlier[sources[-1]].source)
        require(
            self.aligner in sources,
            f'{key}.aligner is "{self.aligner}", which it does not come from. Name another.',
        )
