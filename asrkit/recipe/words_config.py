"""The settings of a stage that gives an earlier one's model another language model and classes."""

from dataclasses import dataclass, field
from typing import Any

from asrkit.errors import require
from asrkit.training.config import NO_MODEL, StageConfig


@dataclass
class WordsStageConfig(StageConfig):
    iterations: int = 0
    lm: str | None = None  # an ARPA file; by default the run's
    estimate: bool = False  # or a model of the training transcripts, of estimate_lm.order
    classes: dict[str, Any] = field(default_factory=dict)  # each a file, or a list of entries
    unknown: dict[str, float] = field(default_factory=dict)  # the share of each open class
    unknown_share: float = 0.0  # the same for words outside any class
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
