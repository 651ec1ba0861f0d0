"""The settings of a stage that trains a GMM system. Iterations count from 1."""

from dataclasses import dataclass, field

from asrkit.errors import check_settings, require

CONTEXTS = ("deltas", "lda", "source")
MAX_CONTEXT_WIDTH = 9


@dataclass
class FrontEndConfig:
    kind: str = "deltas"  # or "lda" on spliced frames, or "source" for that of the source stage
    delta_order: int = 2
    delta_window: int = 2  # frames on each side
    splice_frames: int = 4  # on each side
    lda_dimension: int = 40


@dataclass
class TreeConfig:
    width: int = 3  # phones in a context window; 1 trains monophones, without a tree
    centre: int | None = None  # the modelled phone's place in it, from 0; by default the middle
    leaves: int = 2000  # at most; every phone gets one in any case
    min_gain: float = 300.0  # in log-likelihood, that a split must bring
    min_frames: float = 20.0  # in a leaf


@dataclass
class MixtureConfig:
    gaussians: int = 10000  # in all, at most; every pdf gets one in any case
    growth_iterations: int = 11  # the number of Gaussians rises evenly over these
    power: float = 0.25  # a pdf's share goes with its frames to this power
    frames_per_gaussian: float = 20.0  # a pdf grows only while it has this many
    min_frames: float = 10.0  # a Gaussian with fewer is removed
    variance_floor: float = 0.001  # as a share of the variance of all the data
    variance_prior: float = 0.0  # frames' worth of its pdf's variance that a Gaussian is given


@dataclass
class AlignConfig:
    iterations: list[int] = field(default_factory=list)  # those that realign first
    acoustic_scale: float = 0.1
    beam: float = 10.0
    retry_beam: float = 40.0  # for utterances that the first beam loses
    boost_silence: float = 1.0  # a factor on the likelihood of silence


@dataclass
class MlltConfig:
    iterations: list[int] = field(default_factory=list)  # those that update the transform


@dataclass
class FmllrConfig:
    iterations: list[int] = field(default_factory=list)  # any makes the stage speaker-adaptive
    silence_weight: float = 0.0  # how much a frame of silence counts
    full_frames: float = 500.0  # that a speaker needs for a full transform
    diagonal_frames: float = 100.0  # ... for a diagonal one
    offset_frames: float = 20.0  # ... for an offset


@dataclass
class GmmStageConfig:
    source: str | None = None  # the stage whose alignment it starts from; null is a flat start
    iterations: int = 16
    front_end: FrontEndConfig = field(default_factory=FrontEndConfig)
    tree: TreeConfig = field(default_factory=TreeConfig)
    mixtures: MixtureConfig = field(default_factory=MixtureConfig)
    align: AlignConfig = field(default_factory=AlignConfig)
    mllt: MlltConfig = field(default_factory=MlltConfig)
    fmllr: FmllrConfig = field(default_factory=FmllrConfig)

    def validate(self, key: str) -> None:
        check_settings(key, self, positive=["iterations"])
        sizes = ["delta_window", "lda_dimension"], ["delta_order", "splice_frames"]
        check_settings(f"{key}.front_end", self.front_end, *sizes)
        check_settings(f"{key}.tree", self.tree, ["width", "leaves"], ["min_gain", "min_frames"])
        check_settings(
            f"{key}.mixtures",
            self.mixtures,
            ["gaussians", "growth_iterations", "frames_per_gaussian", "min_frames"],
            ["power", "variance_floor", "variance_prior"],
        )
        positive = ["acoustic_scale", "beam", "retry_beam", "boost_silence"]
        check_settings(f"{key}.align", self.align, positive)
        counts = ["silence_weight", "full_frames", "diagonal_frames", "offset_frames"]
        check_settings(f"{key}.fmllr", self.fmllr, not_negative=counts)
        self._validate_choices(key)

    def _validate_choices(self, key: str) -> None:
        kind, tree = self.front_end.kind, self.tree
        require(
            kind in CONTEXTS,
            f'{key}.front_end.kind is "{kind}", but must be one of {", ".join(CONTEXTS)}.',
        )
        require(
            tree.width <= MAX_CONTEXT_WIDTH and 0 <= (tree.centre or 0) < tree.width,
            f"{key}.tree.width must be at most {MAX_CONTEXT_WIDTH}, and its centre from 0 to one "
            "less than the width.",
        )
        require(
            self.source or (kind == "deltas" and tree.width == 1 and not self.fmllr.iterations),
            f"{key} is a flat start, which trains unadapted monophones on deltas. "
            f"For anything else, name an earlier stage as {key}.source.",
        )
        require(
            not (self.mllt.iterations and self.fmllr.iterations),
            f"{key} has both MLLT and fMLLR iterations. Put MLLT in a stage before it.",
        )
