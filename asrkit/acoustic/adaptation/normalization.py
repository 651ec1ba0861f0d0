"""What has been found out about the speakers of a batch, and the features that it gives."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from asrkit.features.batch import Batch
from asrkit.features.front_end import FrontEnd
from asrkit.transforms.fmllr import apply_transforms


@dataclass(frozen=True, eq=False)
class Normalization:
    warps: np.ndarray | None = None  # [utterances] of factors
    transforms: Tensor | None = None  # [speakers or utterances, dim, inputs + 1]
    by: str = "speaker"  # who has a transform; or "utterance"
    is_projecting: bool = False  # the transforms take the place of the front end's own

    def features(self, front_end: FrontEnd, base: Batch) -> Tensor:
        if self.transforms is None:
            return front_end(base, self.warps).features
        if self.is_projecting:
            front_end = front_end.untransformed()
        inputs = front_end(base, self.warps).grouped(self.by)
        return apply_transforms(inputs.features, self.transforms, inputs.speaker_frames)
