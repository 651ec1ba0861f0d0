"""The state of a GMM's training, which its steps read and change."""

from dataclasses import dataclass, replace
from typing import Any

from asrkit.acoustic.adaptation.methods import Adaptation
from asrkit.speech.store import FeatureStore
from asrkit.training.gmm.config import GmmStageConfig
from asrkit.training.state import Training


@dataclass
class GmmTraining(Training):
    config: GmmStageConfig
    warped_sample: FeatureStore | None  # for linear VTLN: some speech under every warp

    @property
    def adaptation(self) -> Adaptation:
        assert self.gmms.adaptation is not None
        return self.gmms.adaptation

    def change_gmms(self, **parts: Any) -> None:
        self.change(acoustic=self.gmms.changed(**parts))

    def change_adaptation(self, **parts: Any) -> None:
        self.change_gmms(adaptation=replace(self.adaptation, **parts))
