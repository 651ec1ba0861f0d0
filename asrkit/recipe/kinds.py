"""The table of the kinds of stage, and the settings of the two kinds that train nothing."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from asrkit.errors import require
from asrkit.training.chain.config import ChainStageConfig
from asrkit.training.config import NO_MODEL, StageConfig
from asrkit.training.encoder.config import EncoderStageConfig
from asrkit.training.gmm.config import GmmStageConfig
from asrkit.training.nnet.config import NetworkSequenceConfig, NetworkStageConfig
from asrkit.training.sequence.config import SequenceStageConfig
from asrkit.training.sgmm.config import SgmmStageConfig

Config = TypeVar("Config", bound=StageConfig)


@dataclass
class CombineStageConfig(StageConfig):
    """A stage that combines the lattices of earlier ones."""

    iterations: int = 0
    sources: list[str] = field(default_factory=list)  # the stages to combine
    weights: list[float] = field(default_factory=list)  # one for each; by default they are equal

    def model_kind(self, earlier: dict[str, StageConfig]) -> str:
        return NO_MODEL

    def validate(self, key: str, base_dimension: int) -> None:
        require(
            self.source is None and not self.iterations and self.decode.lm_weight is None,
            f"{key} trains nothing, and keeps each stage's own LM weight. "
            "Set only its sources and weights.",
        )
        require(
            len(set(self.sources)) == len(self.sources) > 1,
            f"{key}.sources is {self.sources}. Name two different stages or more.",
        )
        require(
            len(self.weights) in (0, len(self.sources))
            and all(1e-30 < w < 1e30 for w in self.weights),
            f"{key}.weights is {self.weights}. Give a number above 0 for each of its sources.",
        )

    def validate_sources(self, key: str, earlier: dict[str, StageConfig]) -> None:
        for name, stage in zip(self.sources, self.stages(), strict=True):
            numbers = getattr(earlier.get(stage, self).decode, "iterations", ())
            require(
                stage in earlier and name in (stage, *(f"{stage}.{n}" for n in numbers)),
                f'{key}.sources has "{name}", which is not an earlier stage, nor one of the '
                "iterations that such a stage decodes.",
            )

    def stages(self) -> list[str]:
        """The stage of each source, which may be an iteration of one: STAGE.N."""
        return [name.partition(".")[0] for name in self.sources]


@dataclass
class WordsStageConfig(StageConfig):
    """A stage that gives an earlier one's model another language model and classes."""

    iterations: int = 0
    lm: str | None = None  # an ARPA file; by default the run's
    estimate: bool = False  # or a model of the training transcripts, of estimate_lm.order
    classes: dict[str, Any] = field(default_factory=dict)  # each a file, or a list of entries
    unknown: dict[str, float] = field(default_factory=dict)  # the share of each open class
    unknown_share: float = 0.0  # the same for words outside any class
    unknown_lm: str | None = None  # an ARPA file of their phones; by default from the lexicon
    held_out: dict[str, str] = field(default_factory=dict)  # files of a class's words to forget

    def model_kind(self, earlier: dict[str, StageConfig]) -> str:
        return NO_MODEL

    def validate(self, key: str, base_dimension: int) -> None:
        super().validate(key, base_dimension)
        require(not self.iterations, f"{key} trains nothing. Leave its iterations at 0.")
        require(not (self.lm and self.estimate), f"{key} has both lm and estimate. Give only one.")
        for name, given in self.classes.items():
            require(
                isinstance(given, str | list),
                f"{key}.classes.{name} is {given}. Give a file, or a list of entries.",
            )
        for name in self.unknown:
            require(name in self.classes, f"{key}.unknown has {name}, which is not in its classes.")
        require(
            all(0 <= share < 1 for share in (self.unknown_share, *self.unknown.values())),
            f"{key}.unknown and {key}.unknown_share are shares: 0 or more, and less than 1.",
        )


class StageKind(NamedTuple):
    """A kind of stage. The files in configs/stage/ start from `<name>_schema`."""

    name: str
    config: type[StageConfig]
    stage: str  # the `Stage` class that runs it, by name, so that settings need no torch
    outlives_source: bool = False  # it is not left out with its source, as it may want another
    changes_words: bool = False  # it gives a model other words than the run's
    needs_gmms: bool = True  # in its source's model
    combines: Callable[[Any], list[str]] = lambda _: []  # the stages whose lattices it reads


_STAGES = "asrkit.recipe.stages"
STAGE_KINDS = (
    StageKind("gmm", GmmStageConfig, f"{_STAGES}:GmmStage", outlives_source=True),
    StageKind("sgmm", SgmmStageConfig, f"{_STAGES}:SgmmStage"),
    StageKind("sequence", SequenceStageConfig, f"{_STAGES}:SequenceStage"),
    StageKind("network", NetworkStageConfig, f"{_STAGES}:NetworkStage"),
    StageKind("encoder", EncoderStageConfig, f"{_STAGES}:EncoderStage"),
    StageKind("chain", ChainStageConfig, f"{_STAGES}:ChainStage"),
    StageKind(
        "network_sequence",
        NetworkSequenceConfig,
        f"{_STAGES}:NetworkSequenceStage",
        needs_gmms=False,
    ),
    StageKind(
        "words", WordsStageConfig, f"{_STAGES}:WordsStage", changes_words=True, needs_gmms=False
    ),
    StageKind(
        "combine", CombineStageConfig, f"{_STAGES}:CombineStage", combines=CombineStageConfig.stages
    ),
)


def kind_of(stage: StageConfig) -> StageKind:
    return next(kind for kind in STAGE_KINDS if type(stage) is kind.config)


def stages_of(stages: Mapping[str, object], config: type[Config]) -> dict[str, Config]:
    """The stages that have that class of settings, in order."""
    return {name: stage for name, stage in stages.items() if isinstance(stage, config)}
