"""The state of a GMM system's training, which its steps read and change."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from asrkit.devices import to_device, to_host
from asrkit.gmm.update import UpdateOptions
from asrkit.io.stored import Arrays
from asrkit.recognizer.model import Model
from asrkit.search.engine import Engine
from asrkit.stages.gmm.config import GmmStageConfig
from asrkit.stages.gmm.shard import Shard
from asrkit.statistics import SomeSummable, total
from asrkit.transforms.fmllr import FmllrOptions


def update_options(config: GmmStageConfig) -> UpdateOptions:
    mixtures = config.mixtures
    return UpdateOptions(mixtures.min_frames, mixtures.variance_floor, mixtures.variance_prior)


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
        """Every statistic of the whole corpus is gathered here and nowhere else."""
        return total(map(statistics, self.shards))

    @property
    def fmllr_options(self) -> FmllrOptions:
        return FmllrOptions(*(getattr(self.config.fmllr, name) for name in FmllrOptions._fields))

    def findings(self) -> Arrays:
        """The alignment of all frames and the transforms of all speakers, in the store's order."""
        arrays = {"alignment": np.concatenate([shard.alignment for shard in self.shards])}
        transforms = [to_host(s.transforms) for s in self.shards if s.transforms is not None]
        return arrays | ({"transforms": np.concatenate(transforms)} if transforms else {})

    def restore_findings(self, arrays: Arrays) -> None:
        frame = speaker = 0
        for shard in self.shards:
            frames, speakers = len(shard.alignment), len(shard.speaker_names)
            shard.alignment = arrays["alignment"][frame : frame + frames]
            if "transforms" in arrays:
                transforms = arrays["transforms"][speaker : speaker + speakers]
                shard.transforms = to_device(transforms, self.model.device).clone()
            frame, speaker = frame + frames, speaker + speakers
