"""The building blocks and the losses, as torch modules for a user's own training loop."""

from asrkit.features.padded import PaddedCmvn as Cmvn
from asrkit.features.padded import PaddedDeltas as Deltas
from asrkit.features.padded import PaddedFbank as Fbank
from asrkit.features.padded import PaddedMfcc as Mfcc
from asrkit.features.padded import PaddedPlp as Plp
from asrkit.features.padded import PaddedSplice as Splice
from asrkit.gmm.trainable import TrainableDiagonalGmm as DiagonalGmm
from asrkit.gmm.trainable import TrainableFullGmm as FullGmm
from asrkit.nnet.padded import PaddedTdnn as Tdnn
from asrkit.recognizer.lattice_free_loss import LatticeFreeLoss
from asrkit.recognizer.sequence_loss import SequenceLoss
from asrkit.sgmm.trainable import TrainableSgmm as Sgmm

__all__ = [
    "Cmvn",
    "Deltas",
    "DiagonalGmm",
    "Fbank",
    "FullGmm",
    "LatticeFreeLoss",
    "Mfcc",
    "Plp",
    "SequenceLoss",
    "Sgmm",
    "Splice",
    "Tdnn",
]
