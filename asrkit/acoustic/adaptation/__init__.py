"""Adapting a model to the speakers of a batch, in training and in decoding alike."""

from asrkit.acoustic.adaptation.outcome import Outcome, warn_of_backing_off
from asrkit.acoustic.adaptation.passes import Adapter
from asrkit.acoustic.adaptation.scores import AdaptedBatch

__all__ = ["AdaptedBatch", "Adapter", "Outcome", "warn_of_backing_off"]
