"""The settings of a stage that trains a GMM system. Iterations count from 1."""

import math
from dataclasses import dataclass, field

from asrkit.errors import check_choice, check_settings, require
from asrkit.gmm.config import MixtureConfig
from asrkit.training.config import GMM, RealignConfig, StageConfig
from asrkit.tree.config import TreeConfig

_GROUPS = ("speaker", "utterance")
_FOLLOW_UPS = {"linear": "offset", "exponential": "diagonal"}
_WARP_LIMITS, _MOST_WARPS = (0.5, 2.0), 101


@dataclass
class SubsetConfig:
    utterances: int | None = None  # how many of the training set's to use; by default all
    shortest: bool = False  # take the shortest, which suit a flat start, and not an even spread


@dataclass
class FrontEndConfig:
    kind: str = "deltas"  # or "lda" on spliced frames, or "source" for that of the source stage
    delta_order: int = 2
    delta_window: int = 2  # frames on each side
    splice_frames: int = 4  # on each side
    lda_dimension: int = 40


@dataclass
class AlignConfig(RealignConfig):
    boost_silence: float = 1.0  # a factor on the likelihood of silence


@dataclass
class IterationsConfig:
    at_iterations: list[int] = field(default_factory=list)  # those that update the transform


@dataclass
class UnsupervisedConfig:
    enabled: bool = False  # also train on `untranscribed`, as the source stage recognises it
    min_confidence: float = 0.7  # frames whose state has a lower posterior are left out
    weighted: bool = True  # the others count by that posterior, and not in full


@dataclass
class PronunciationConfig:
    estimate: bool = False  # probabilities of pronunciations and pauses, from the last alignment
    prior: float = 1.0  # the counts that a pronunciation starts with
    pause_prior: float = 2.0  # counts' worth of the share of pauses after all words


@dataclass
class FmllrConfig:
    """Speakers' feature transforms. The last five settings hold for VTLN and regression too."""

    at_iterations: list[int] = field(default_factory=list)  # any makes the stage speaker-adaptive
    enabled: bool = False  # adapt in decoding even if there are none
    form: str = "full"  # or "offset", "diagonal", or "projecting" from the spliced frames
    by: str = "speaker"  # who gets a transform; or "utterance"
    projecting_frames: float = 6000.0  # that a speaker needs for a projecting transform
    full_frames: float = 500.0  # ... for a full one
    diagonal_frames: float = 100.0  # ... for a diagonal one
    offset_frames: float = 20.0  # ... for an offset
    silence_weight: float = 0.0  # how much a frame of silence counts
    min_confidence: float = 0.0  # in decoding, a state with a lower posterior does not count

    @property
    def is_used(self) -> bool:
        return self.enabled or bool(self.at_iterations)

    def validate(self, key: str) -> None:
        counts = [f"{form}_frames" for form in ("projecting", "full", "diagonal", "offset")]
        check_settings(key, self, not_negative=[*counts, "silence_weight"])
        check_choice(f"{key}.form", self.form, ("full", "diagonal", "offset", "projecting"))
        check_choice(f"{key}.by", self.by, _GROUPS)
        _check_confidence(key, self.min_confidence)


@dataclass
class VtlnConfig:
    method: str = "none"  # or "search", "classifier" (fast VTLN), "linear", "exponential"
    at_iterations: list[int] = field(default_factory=list)  # any makes the stage speaker-adaptive
    by: str = "speaker"  # who gets a warp; or "utterance"
    # "none", "offset" or "diagonal". By default an offset after "linear", and a diagonal
    # transform after "exponential".
    follow_up: str | None = None
    lowest: float = 0.8  # the warps to choose from
    highest: float = 1.2
    step: float = 0.02
    min_frames: float = 50.0  # that a speaker needs for a warp

    @property
    def warps_filters(self) -> bool:
        return self.method in ("search", "classifier")

    @property
    def is_linear(self) -> bool:
        return self.method in _FOLLOW_UPS

    @property
    def form(self) -> str:
        """The form of the transform that follows the warp."""
        if self.method == "none":
            return "none"
        return self.follow_up or _FOLLOW_UPS.get(self.method, "none")

    @property
    def warps(self) -> tuple[float, ...]:
        """The warps to choose from: whole steps from 1, without 1 itself."""
        below = math.floor((1 - self.lowest) / self.step + 1e-6)
        above = math.floor((self.highest - 1) / self.step + 1e-6)
        return tuple(round(1 + n * self.step, 6) for n in range(-below, above + 1) if n)

    def validate(self, key: str) -> None:
        check_settings(key, self, ["step"], ["min_frames"])
        check_choice(f"{key}.method", self.method, ("none", "search", "classifier", *_FOLLOW_UPS))
        check_choice(f"{key}.by", self.by, _GROUPS)
        check_choice(f"{key}.follow_up", self.follow_up or "none", ("none", "offset", "diagonal"))
        low, high = _WARP_LIMITS
        require(
            low <= self.lowest <= 1 <= self.highest <= high,
            f"{key}.lowest and {key}.highest are {self.lowest:g} and {self.highest:g}, but must be "
            f"from {low:g} to 1, and from 1 to {high:g}.",
        )
        require(
            (self.highest - self.lowest) / self.step < _MOST_WARPS and self.warps,
            f"{key}.step is {self.step:g}, but must give from 2 to {_MOST_WARPS} warps.",
        )
        require(
            self.method != "none" or not self.at_iterations,
            f"{key}.at_iterations is set, but {key}.method is none. Choose one, such as search.",
        )


@dataclass
class RegressionConfig:
    """Transforms for classes of pdfs, which decoding estimates last."""

    method: str = "none"  # "mllr" or "mllr_offset" on the means, or "fmllr" on the features
    classes: int = 32  # at most
    class_frames: float = 3000.0  # that a class needs for a transform of its own

    def validate(self, key: str) -> None:
        check_settings(key, self, ["classes"], ["class_frames"])
        check_choice(f"{key}.method", self.method, ("none", "mllr", "mllr_offset", "fmllr"))
        require(self.classes <= 1024, f"{key}.classes is {self.classes}, but must be at most 1024.")


@dataclass
class GmmStageConfig(StageConfig):
    subset: SubsetConfig = field(default_factory=SubsetConfig)
    front_end: FrontEndConfig = field(default_factory=FrontEndConfig)
    tree: TreeConfig = field(default_factory=TreeConfig)
    mixtures: MixtureConfig = field(default_factory=MixtureConfig)
    align: AlignConfig = field(default_factory=AlignConfig)
    mllt: IterationsConfig = field(default_factory=IterationsConfig)
    hlda: IterationsConfig = field(default_factory=IterationsConfig)
    vtln: VtlnConfig = field(default_factory=VtlnConfig)
    fmllr: FmllrConfig = field(default_factory=FmllrConfig)
    regression: RegressionConfig = field(default_factory=RegressionConfig)
    unsupervised: UnsupervisedConfig = field(default_factory=UnsupervisedConfig)
    pronunciations: PronunciationConfig = field(default_factory=PronunciationConfig)

    @property
    def needs_retrained_source(self) -> bool:
        return not self.iterations

    def model_kind(self, earlier: dict[str, StageConfig]) -> str:
        return GMM

    @property
    def is_adaptive(self) -> bool:
        """Whether it trains on adapted features."""
        return bool(self.fmllr.at_iterations or self.vtln.at_iterations)

    @property
    def adapts_features(self) -> bool:
        """Whether the model adapts its features, in decoding at least."""
        return self.fmllr.is_used or self.vtln.method != "none"

    @property
    def transform_iterations(self) -> list[int]:
        """The iterations that estimate each speaker's transform, which a new warp outdates too."""
        vtln, own = self.vtln, self.fmllr.at_iterations
        follows = own or vtln.is_linear or vtln.form != "none"
        return sorted({*own, *vtln.at_iterations}) if follows else []

    @property
    def training_warps(self) -> tuple[float, ...]:
        """The warps that all the training speech is needed under."""
        vtln = self.vtln
        is_needed = vtln.method == "classifier" or (vtln.warps_filters and vtln.at_iterations)
        return vtln.warps if is_needed else ()

    def validate(self, key: str, base_dimension: int) -> None:
        super().validate(key, base_dimension)
        sizes = ["delta_window", "lda_dimension"]
        check_settings(f"{key}.front_end", self.front_end, sizes, ["delta_order", "splice_frames"])
        self.validate_parts(key, "tree", "align", "vtln", "fmllr", "regression")
        self.mixtures.validate(f"{key}.mixtures", self.iterations)
        check_settings(f"{key}.align", self.align, ["boost_silence"])
        _check_confidence(f"{key}.unsupervised", self.unsupervised.min_confidence)
        check_settings(f"{key}.pronunciations", self.pronunciations, ["prior", "pause_prior"])
        if self.subset.utterances is not None:
            check_settings(f"{key}.subset", self.subset, positive=["utterances"])
        spliced = base_dimension * (2 * self.front_end.splice_frames + 1)
        require(
            self.front_end.kind != "lda" or self.front_end.lda_dimension <= spliced,
            f"{key}.front_end.lda_dimension is {self.front_end.lda_dimension}, but the spliced "
            f"features have only {spliced} dimensions. Lower it, or raise splice_frames.",
        )
        self._validate_choices(key)
        self.check_schedule(key, "align")
        for name in "mllt", "hlda", "vtln", "fmllr":
            self.check_schedule(key, name, trains="transform")

    def validate_sources(self, key: str, earlier: dict[str, StageConfig]) -> None:
        kind = self.source_kind(earlier)
        require(
            self.iterations or kind == GMM,
            f"{key} would keep {kind}, which adapts in ways of its own. Give it another source.",
        )
        lineage, source = [self], self.source
        while source is not None:
            stage, source = earlier[source], earlier[source].source
            lineage += [stage] if isinstance(stage, GmmStageConfig) else []
        trained = [stage for stage in lineage if stage.iterations]
        front_end = next(s.front_end for s in trained if s.front_end.kind != "source")
        needs = {"hlda.at_iterations": bool(self.hlda.at_iterations)}
        needs["fmllr.form"] = self.fmllr.is_used and self.fmllr.form == "projecting"
        for name, is_set in needs.items():
            require(
                not is_set or front_end.kind == "lda",
                f"{key}.{name} starts from an LDA projection, and this stage's features have none. "
                f"Set {key}.front_end.kind=lda, or give it a source that has that.",
            )
        kept = lineage[1 : lineage.index(trained[0]) + 1]
        adapts = any(s.adapts_features or s.regression.method != "none" for s in kept)
        require(
            not (self.adapts_features and adapts),
            f"{key} keeps a model that adapts already, and to which only a regression.method can "
            "be added. Give it another source, and set all of its adaptation in this stage.",
        )

    def _validate_choices(self, key: str) -> None:
        kind = self.front_end.kind
        rotates = self.mllt.at_iterations or self.hlda.at_iterations
        check_choice(f"{key}.front_end.kind", kind, ("deltas", "lda", "source"))
        is_plain = kind == "deltas" and self.tree.width == 1 and self.iterations
        require(
            self.source or (is_plain and not self.is_adaptive and not self.unsupervised.enabled),
            f"{key} is a flat start, which trains unadapted monophones on deltas. "
            f"For anything else, name an earlier stage as {key}.source.",
        )
        require(
            self.iterations or not self.unsupervised.enabled,
            f"{key} has no iterations in which to train on untranscribed speech. Give it some.",
        )
        require(
            not (rotates and self.transform_iterations),
            f"{key} has both {'MLLT' if self.mllt.at_iterations else 'HLDA'} and fMLLR iterations, "
            "or those of linear VTLN or a follow-up. Put the first in a stage before it.",
        )
        require(
            not rotates or self.mixtures.is_diagonal,
            f"{key} has full covariances, which gain nothing from MLLT or HLDA. "
            "Train those in a stage before it.",
        )
        require(
            not self.fmllr.is_used or not (self.vtln.is_linear or self.vtln.form != "none"),
            f"{key} has fMLLR, which includes linear VTLN, the exponential transform and any "
            "follow-up. Choose one, or use vtln.method=search with no follow-up.",
        )


def _check_confidence(key: str, value: float) -> None:
    require(0 <= value < 1, f"{key}.min_confidence is {value}, but must be from 0 to less than 1.")
