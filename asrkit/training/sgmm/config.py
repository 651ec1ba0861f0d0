"""The settings of a stage that trains an SGMM. Iterations count from 1."""

from dataclasses import dataclass, field

from asrkit.errors import check_settings, require
from asrkit.training.config import GMM, SGMM, RealignConfig, StageConfig

_MOST_GAUSSIANS = 65535  # a selection is stored in 16 bits


@dataclass
class UbmConfig:
    gaussians: int = 400  # at most
    iterations: int = 4
    selected: int = 10  # Gaussians that score each frame
    silence_weight: float = 0.5  # how much a frame of silence counts
    min_frames: float = 100.0  # a Gaussian with fewer is removed


@dataclass
class SecondLevelConfig:
    """The source's pdfs become groups that share sub-states, and are split further."""

    leaves: int = 5000  # at most; every group gets one in any case
    min_gain: float = 100.0  # in log-likelihood, that a split must bring
    min_frames: float = 40.0  # in a leaf


@dataclass
class SubstateConfig:
    count: int = 8000  # in all, roughly; every group gets one in any case
    at_iterations: list[int] = field(default_factory=list)  # those that split first
    power: float = 0.2  # a group's share goes with its frames to this power
    frames_per_substate: float = 40.0  # a group grows only while it has this many


@dataclass
class SubspaceConfig:
    dimension: int | None = None  # of a sub-state's vector; by default the features' plus 1
    at_iterations: list[int] = field(default_factory=list)  # those that first grow it past that


@dataclass
class SpeakerVectorConfig:
    dimension: int = 20  # 0 for none
    at_iterations: list[int] = field(default_factory=list)  # those that estimate them first
    weights: bool = True  # whether they change the Gaussians' weights as well as their means
    prior_frames: float = 20.0  # of the average speaker, in each speaker's estimate


@dataclass
class SgmmFmllrConfig:
    enabled: bool = False  # in decoding, on top of any adaptation that the source has
    min_frames: float = 1000.0  # that a speaker needs for it


@dataclass
class SgmmStageConfig(StageConfig):
    covariance_prior: float = 50.0  # frames' worth of the mean covariance that each one is given
    ubm: UbmConfig = field(default_factory=UbmConfig)
    tree: SecondLevelConfig = field(default_factory=SecondLevelConfig)
    substates: SubstateConfig = field(default_factory=SubstateConfig)
    subspace: SubspaceConfig = field(default_factory=SubspaceConfig)
    speaker_vectors: SpeakerVectorConfig = field(default_factory=SpeakerVectorConfig)
    fmllr: SgmmFmllrConfig = field(default_factory=SgmmFmllrConfig)
    align: RealignConfig = field(default_factory=RealignConfig)

    def model_kind(self, earlier: dict[str, StageConfig]) -> str:
        return SGMM

    def validate(self, key: str, base_dimension: int) -> None:
        super().validate(key, base_dimension)
        check_settings(key, self, ["covariance_prior"])
        positive = ["gaussians", "iterations", "selected", "min_frames"]
        check_settings(f"{key}.ubm", self.ubm, positive, ["silence_weight"])
        require(
            self.ubm.gaussians <= _MOST_GAUSSIANS,
            f"{key}.ubm.gaussians is {self.ubm.gaussians}, but must be at most {_MOST_GAUSSIANS}.",
        )
        check_settings(f"{key}.tree", self.tree, ["leaves"], ["min_gain", "min_frames"])
        check_settings(
            f"{key}.substates", self.substates, ["count", "frames_per_substate"], ["power"]
        )
        if self.subspace.dimension is not None:
            check_settings(f"{key}.subspace", self.subspace, ["dimension"])
        speakers = self.speaker_vectors
        check_settings(f"{key}.speaker_vectors", speakers, ["prior_frames"], ["dimension"])
        check_settings(f"{key}.fmllr", self.fmllr, not_negative=["min_frames"])
        self.align.validate(f"{key}.align")
        if not self.iterations:
            return
        for name in "substates", "subspace", "align":
            self.check_schedule(key, name)
        require(
            1 not in self.substates.at_iterations,
            f"{key}.substates.at_iterations has 1, when all sub-states are alike. Start later.",
        )
        if speakers.dimension:
            require(
                speakers.at_iterations,
                f"{key}.speaker_vectors.at_iterations is empty. "
                "Name one, or set the dimension to 0.",
            )
            self.check_schedule(key, "speaker_vectors", trains="speaker vector")

    def validate_sources(self, key: str, earlier: dict[str, StageConfig]) -> None:
        super().validate_sources(key, earlier)
        kind = self.source_kind(earlier)
        require(
            kind == SGMM or self.iterations,
            f"{key} has no iterations, and its source no SGMM to keep. Give it some, such as 20.",
        )
        require(
            kind == GMM or not self.iterations,
            f"{key} starts from a GMM, and its source is {kind}. Name a GMM stage as its source, "
            "or keep an SGMM with iterations=0.",
        )
