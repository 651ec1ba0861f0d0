"""The state of a system's training, which its steps read and change."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from asrkit.recognizer.model import Model
from asrkit.search.engine import Engine
from asrkit.stages.feature_store import FeatureStore
from asrkit.stages.gmm.config import GmmStageConfig
from asrkit.stages.gmm.shard import Shard, sum_over
from asrkit.statistics import SomeSummable

Report = dict[str, Any]  # a step's figures for the history


@dataclass
class BaseTraining:
    """`history` has what the steps reported in each finished iteration."""

    shards: list[Shard]
    engine: Engine
    model: Model
    history: list[Report]

    def change(self, **parts: Any) -> None:
        self.model = replace(self.model, **parts)

    def sum_over_shards(self, statistics: Callable[[Shard], SomeSummable]) -> SomeSummable:
        return sum_over(self.shards, statistics)


@dataclass
class Training(BaseTraining):
    """Of a GMM."""

    config: GmmStageConfig
    warped_sample: FeatureStore | None  # for linear VTLN: some speech under every warp
