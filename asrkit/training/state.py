"""The state of a system's training, which its steps read and change."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from asrkit.model.model import Model
from asrkit.search.engine import Engine
from asrkit.speech.store import FeatureStore
from asrkit.statistics import SomeSummable
from asrkit.training.gmm.config import GmmStageConfig
from asrkit.training.shards import Shard, sum_over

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
