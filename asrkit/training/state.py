"""The state of a system's training, which its steps read and change."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from asrkit.acoustic.gmm import AfterGmms, GmmSystem
from asrkit.model.model import Model
from asrkit.search.engine import Engine
from asrkit.statistics import SomeSummable
from asrkit.training.shards import Shard, sum_over

Report = dict[str, Any]  # a step's figures for the history


@dataclass
class Training:
    """The state between iterations. `history` has what the steps reported in each finished one."""

    shards: list[Shard]
    engine: Engine
    model: Model
    history: list[Report]

    @property
    def gmms(self) -> GmmSystem:
        return gmms_of(self.model)

    def change(self, **parts: Any) -> None:
        self.model = replace(self.model, **parts)

    def sum_over_shards(self, statistics: Callable[[Shard], SomeSummable]) -> SomeSummable:
        return sum_over(self.shards, statistics)


def gmms_of(model: Model) -> GmmSystem:
    """The GMMs that a model is, or that make its first passes."""
    gmms = model.acoustic.gmms if isinstance(model.acoustic, AfterGmms) else model.acoustic
    assert isinstance(gmms, GmmSystem)
    return gmms
