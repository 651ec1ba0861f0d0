"""The state of a GMM system's training, which its steps read and change."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from asrkit.recognizer.model import Model
from asrkit.search.engine import Engine
from asrkit.stages.gmm.config import GmmStageConfig
from asrkit.stages.gmm.shard import Shard, sum_over
from asrkit.statistics import SomeSummable
from asrkit.transforms.fmllr import FmllrOptions

Report = dict[str, Any]  # a step's figures for the history


@dataclass
class Training:
    """`history` has what the steps reported in each finished iteration."""

    config: GmmStageConfig
    shards: list[Shard]
    engine: Engine
    model: Model
    history: list[dict[str, Any]] = field(default_factory=list)

    def change(self, **parts: Any) -> None:
        self.model = replace(self.model, **parts)

    def sum_over_shards(self, statistics: Callable[[Shard], SomeSummable]) -> SomeSummable:
        return sum_over(self.shards, statistics)

    @property
    def fmllr_options(self) -> FmllrOptions:
        return FmllrOptions(*(getattr(self.config.fmllr, name) for name in FmllrOptions._fields))
