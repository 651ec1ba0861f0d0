"""The settings of a stage that combines the lattices of earlier ones."""

from dataclasses import dataclass, field

from asrkit.errors import require
from asrkit.training.config import NO_MODEL, StageConfig


@dataclass
class CombineStageConfig(StageConfig):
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
        for name in self.sources:
            require(name in earlier, f'{key}.sources has "{name}", which is not an earlier stage.')
