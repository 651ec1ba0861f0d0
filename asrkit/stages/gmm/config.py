"""The settings of a stage that trains a GMM system. Iterations count from 1."""

import logging
from dataclasses import dataclass, field

from asrkit.errors import check_settings, require
from asrkit.gmm.config import MixtureConfig
from asrkit.tree.config import TreeConfig

logger = logging.getLogger(__name__)

CONTEXTS = ("deltas", "lda", "source")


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
class AlignConfig:
    at_iterations: list[int] = field(default_factory=list)  # those that realign first
    acoustic_scale: float = 0.1
    beam: float = 10.0
    retry_beam: float = 40.0  # for utterances that the first beam loses
    boost_silence: float = 1.0  # a factor on the likelihood of silence


@dataclass
class MlltConfig:
    at_iterations: list[int] = field(default_factory=list)  # those that update the transform


@dataclass
class FmllrConfig:
    at_iterations: list[int] = field(default_factory=list)  # any makes the stage speaker-adaptive
    silence_weight: float = 0.0  # how much a frame of silence counts
    full_frames: float = 500.0  # that a speaker needs for a full transform
    diagonal_frames: float = 100.0  # ... for a diagonal one
    offset_frames: float = 20.0  # ... for an offset


@dataclass
class PronunciationConfig:
    estimate: bool = False  # probabilities of pronunciations and pauses, from the last alignment
    prior: float = 1.0  # the counts that a pronunciation starts with
    pause_prior: float = 2.0  # counts' worth of the share of pauses after all words


@dataclass
class StageDecodeConfig:
    enabled: bool = True  # if not, the stage gets a graph only when it is the last
    lm_weight: float | None = None  # in place of search.lm_weight


@dataclass
class GmmStageConfig:
    source: str | None = None  # the stage whose alignment it starts from; null is a flat start
    iterations: int = 16
    subset: SubsetConfig = field(default_factory=SubsetConfig)
    front_end: FrontEndConfig = field(default_factory=FrontEndConfig)
    tree: TreeConfig = field(default_factory=TreeConfig)
    mixtures: MixtureConfig = field(default_factory=MixtureConfig)
    align: AlignConfig = field(default_factory=AlignConfig)
    mllt: MlltConfig = field(default_factory=MlltConfig)
    fmllr: FmllrConfig = field(default_factory=FmllrConfig)
    pronunciations: PronunciationConfig = field(default_factory=PronunciationConfig)
    decode: StageDecodeConfig = field(default_factory=StageDecodeConfig)

    def validate(self, key: str, base_dimension: int) -> None:
        check_settings(key, self, positive=["iterations"])
        sizes = ["delta_window", "lda_dimension"], ["delta_order", "splice_frames"]
        check_settings(f"{key}.front_end", self.front_end, *sizes)
        self.tree.validate(f"{key}.tree")
        self.mixtures.validate(f"{key}.mixtures", self.iterations)
        positive = ["acoustic_scale", "beam", "retry_beam", "boost_silence"]
        check_settings(f"{key}.align", self.align, positive)
        counts = ["silence_weight", "full_frames", "diagonal_frames", "offset_frames"]
        check_settings(f"{key}.fmllr", self.fmllr, not_negative=counts)
        check_settings(f"{key}.pronunciations", self.pronunciations, ["prior", "pause_prior"])
        if self.subset.utterances is not None:
            check_settings(f"{key}.subset", self.subset, positive=["utterances"])
        if self.decode.lm_weight is not None:
            check_settings(f"{key}.decode", self.decode, positive=["lm_weight"])
        spliced = base_dimension * (2 * self.front_end.splice_frames + 1)
        require(
            self.front_end.kind != "lda" or self.front_end.lda_dimension <= spliced,
            f"{key}.front_end.lda_dimension is {self.front_end.lda_dimension}, but the spliced "
            f"features have only {spliced} dimensions. Lower it, or raise splice_frames.",
        )
        self._validate_choices(key)
        self._validate_schedules(key)

    def _validate_schedules(self, key: str) -> None:
        for name in ("align", "mllt", "fmllr"):
            due, setting = getattr(self, name).at_iterations, f"{key}.{name}.at_iterations"
            require(min(due, default=1) >= 1, f"{setting} is {due}, but iterations count from 1.")
            require(
                name == "align" or min(due, default=1) <= self.iterations,
                f"{setting} is {due}, all past the stage's {self.iterations} iterations, so no "
                "transform would be trained. Name an earlier one.",
            )
            if late := [iteration for iteration in due if iteration > self.iterations]:
                logger.warning("%s: the stage ends before %s.", setting, late)

    def _validate_choices(self, key: str) -> None:
        kind, tree = self.front_end.kind, self.tree
        require(
            kind in CONTEXTS,
            f'{key}.front_end.kind is "{kind}", but must be one of {", ".join(CONTEXTS)}.',
        )
        require(
            self.source or (kind == "deltas" and tree.width == 1 and not self.fmllr.at_iterations),
            f"{key} is a flat start, which trains unadapted monophones on deltas. "
            f"For anything else, name an earlier stage as {key}.source.",
        )
        require(
            not (self.mllt.at_iterations and self.fmllr.at_iterations),
            f"{key} has both MLLT and fMLLR iterations. Put MLLT in a stage before it.",
        )
