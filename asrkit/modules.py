"""The building blocks, as torch modules for a user's own models and training loops."""

from asrkit.gmm.trainable import TrainableDiagonalGmm as DiagonalGmm
from asrkit.gmm.trainable import TrainableFullGmm as FullGmm
from asrkit.sgmm.trainable import TrainableSgmm as Sgmm

__all__ = ["DiagonalGmm", "FullGmm", "Sgmm"]
