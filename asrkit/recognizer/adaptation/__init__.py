"""Adapting a model to the speakers of a batch, in training and in decoding alike."""

from asrkit.recognizer.adaptation.outcome import Outcome, warn_of_backing_off
from asrkit.recognizer.adaptation.passes import Adapter
from asrkit.recognizer.adaptation.scores import AdaptedBatch

__all__ = ["AdaptedBatch", "Adapter", "Outcome", "warn_of_backing_off"]
