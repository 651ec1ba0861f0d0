"""The state of a GMM system's training, which its steps read and change."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from asrkit.recognizer.model import Model
from asrkit.search.engine import Engine
from asrkit.stages.feature_store import FeatureStore
from asrkit.stages.gmm.config import GmmStageConfig
from asrkit.stages.gmm.shard import Shard, sum_over
from asrkit.statistics import SomeSummable

Report = dict[str, Any]  # a step's figures for the history


@dataclass
class Training:
    """`history` has what the steps reported in each finished iteration."""

    config: GmmStageConfig
    shards: list[Shard]
    engine: Engine
    warped_sample: FeatureStore | None  # for linear VTLN: some speech under every warp
    model: Model
    history: list[dict[str, Any]] = field(default_factory=list)

    def change(self, **parts: Any) -> None:
        self.model = replace(self.model, **parts)

    def sum_over_shards(self, statistics: Callable[[Shard], SomeSummable]) -> SomeSummable:
        return sum_over(self.shards, statistics)
