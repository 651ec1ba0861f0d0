"""The interface of acoustic models. Search, alignment, streams and export know nothing else."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.acoustic.adaptation.outcome import Outcome
from asrkit.acoustic.adaptation.scores import Normalization
from asrkit.acoustic.packing import pack_front_end, unpack_front_end
from asrkit.acoustic.streaming import ScoreStream
from asrkit.errors import require
from asrkit.features.batch import Batch, pad, unpad
from asrkit.features.front_end import FrontEnd
from asrkit.io.stored import Arrays, Fields
from asrkit.nnet.state import load_module_arrays, module_arrays
from asrkit.public import check_precision, checked_input
from asrkit.seam import MatrixScores, Posteriors, Scores

Finder = Callable[[Scores], Posteriors]


class FirstPass(NamedTuple):
    """Where a model gets the posteriors to adapt by: a search, an alignment or stored lattices."""

    find: Finder
    silence_pdfs: np.ndarray
    rounds: int = 2  # of finding posteriors and estimating from them
    rescore: Finder | None = None  # over the paths that `find` last found, which costs less


class Scored(NamedTuple):
    """The scores of a batch, and what adaptation did on the way to them."""

    scores: Scores
    outcome: Outcome = Outcome()
    normalization: Normalization = Normalization()
    features: Tensor | None = None  # that were scored, unless they are the front end's own


class AcousticModel(nn.Module, ABC):
    """A front end, and a way from its features to the log-likelihoods of pdfs.

    A new kind needs only `log_likelihoods`, and a name in `acoustic/kinds.py`. One that decodes is
    never changed and holds no state of any utterance, so threads may share it.

    Attributes:
        kind: The key that it is stored under.
        name: What messages call it.
        subsampling: The frames of input for each frame of scores. A last, short one counts.
        margin: The frames of scores that recognition gets before and after an utterance's own.
        score_scale: What its scores are multiplied by, to suit the usual LM weights.
        confidence_scale: The factor on paths' scores that calibrates the confidences of words.
        margin_scale: The factor on a transcript's fit, so that one threshold suits all kinds.
        stream_hop: The frames of input that a stream waits for, to score them together.
        prefers_rescoring: Whether its later passes should rescore the first one's lattices.
        has_own_features: Whether its base features differ from those of the run that trains it.
    """

    kind: ClassVar[str]
    name = "a network"
    subsampling = 1
    margin = 0
    score_scale = 1.0
    confidence_scale = 1.0
    margin_scale = 1.0
    stream_hop = 1
    prefers_rescoring = False
    has_own_features = False

    def __init__(self, front_end: FrontEnd, num_pdfs: int) -> None:
        super().__init__()
        self.front_end, self.num_pdfs = front_end, num_pdfs

    @property
    def sample_rate(self) -> int:
        """The rate of the waveforms that it takes, in Hz."""
        return self.front_end.extractor.config.sample_rate

    @property
    def frame_seconds(self) -> float:
        """The step from one frame of its scores to the next."""
        return self.subsampling * self.front_end.extractor.config.frame_seconds

    @property
    def device(self) -> torch.device:
        return self.front_end.extractor.device

    @property
    def context(self) -> tuple[int, int]:
        """How many frames of input before and after a frame go into its score."""
        return self.front_end.context.reach

    @property
    def adapts(self) -> bool:
        """Whether `scores` has any use for a first pass."""
        return False

    @property
    def adapts_features(self) -> bool:
        return False

    def num_frames(self, inputs: np.ndarray) -> np.ndarray:
        """The frames of scores that utterances have, from their frames of input."""
        return -(-inputs // self.subsampling)

    def forward(
        self, waveforms: Tensor, lengths: Tensor | Sequence[int] | None = None
    ) -> tuple[Tensor, Tensor]:
        """Samples [batch, samples] in [-1, 1] -> scores [batch, frames, pdfs], and frames [batch].

        Each waveform is normalised on its own, and none is adapted to. Padding scores zero.
        """
        check_precision(self.front_end.extractor.dtype)
        like = next(self.front_end.extractor.buffers())
        waveforms = checked_input("waveforms", waveforms, "batch", "samples", like=like)
        require(len(waveforms), "the batch has no waveforms. Pass one or more.")
        batch = self.inputs(unpad(waveforms, lengths))
        scores = self.log_likelihoods(self.normalized(batch))
        return pad(scores, self.num_frames(batch.lengths))

    def inputs(self, waveforms: Sequence[Tensor]) -> Batch:
        """The base features of waveforms [samples], each as a speaker of its own."""
        features, lengths = self.front_end.extractor(waveforms)
        return Batch(features, lengths, np.arange(len(lengths)))

    def normalized(self, inputs: Batch) -> Batch:
        return inputs.with_features(self.front_end.normalized(inputs))

    @abstractmethod
    def log_likelihoods(self, normalized: Batch) -> Tensor:
        """Unadapted scores [frames, pdfs] of normalised inputs, through which gradients pass."""

    def lazy_scores(self, normalized: Batch) -> Scores:
        """The same for a search. A kind may compute them only as they are asked for."""
        with torch.no_grad():
            matrix = self.log_likelihoods(normalized)
        return MatrixScores(matrix, self.num_frames(normalized.lengths))

    def scores(self, inputs: Batch, first_pass: FirstPass | None = None) -> Scored:
        """The scores for the last pass. A kind that adapts does so if it is given a first pass."""
        return Scored(self.lazy_scores(self.normalized(inputs)))

    def recognition_scores(self, inputs: Batch, first_pass: FirstPass | None = None) -> Scored:
        """The same, with the `margin` around each utterance that has frames."""
        return self.scores(inputs, first_pass)

    def rough_scores(self, inputs: Batch) -> Scores:
        """Unadapted scores at the least cost, for finding a text in long audio."""
        return self.scores(inputs).scores

    def stream(self, pause_pdfs: np.ndarray) -> ScoreStream:
        """The scores of inputs that are still arriving."""
        return ScoreStream(self, self.pause_frame(pause_pdfs))

    def pause_frame(self, pause_pdfs: np.ndarray) -> np.ndarray | None:
        """The normalised input [dimension] that it expects in a pause, if it can tell."""
        return None

    def in_precision(self, precision: str) -> "AcousticModel":
        """The model that scores as `search.precision` asks."""
        return self

    def self_contained(self) -> "AcousticModel":
        """The same model, to be stored with any pretrained weights that it would else download."""
        return self

    def describe(self) -> dict[str, str]:
        """Lines for `asrkit info`."""
        sizes = ", ".join(f"{size} {name}" for name, size in self.sizes().items())
        return {"acoustic model": f"{self.kind}, {sizes}", "adaptation": "none"}

    def sizes(self) -> dict[str, int]:
        """Figures for a run's results."""
        count = sum(each.numel() for each in self.parameters())
        return {"pdfs": self.num_pdfs, "parameters": count}

    def trainable(self) -> "AcousticModel":
        """A copy whose parameters take gradients."""
        copy = self.copy()
        copy.front_end.requires_grad_()
        return copy

    def frozen(self) -> "AcousticModel":
        """A copy of a trainable model that can decode."""
        return self.copy()

    def copy(self) -> "AcousticModel":
        """A copy in float32 and in evaluation mode, which shares nothing with it."""
        return self.from_stored(*self.to_stored(), self.num_pdfs).to(self.device)

    def to_stored(self) -> tuple[Fields, Arrays]:
        """The fields and arrays of the whole model."""
        (fields, arrays), (more_fields, more_arrays) = pack_front_end(self.front_end), self.pack()
        return {"kind": self.kind, **fields, **more_fields}, arrays | more_arrays

    @classmethod
    def from_stored(cls, fields: Fields, arrays: Arrays, num_pdfs: int) -> "AcousticModel":
        """A model on the CPU. Raises ValueError or LookupError if the parts do not fit."""
        with torch.random.fork_rng(devices=[]):  # loading draws none of the caller's numbers
            model = cls.unpack(unpack_front_end(fields, arrays), num_pdfs, fields, arrays)
        return model.eval()

    def settings(self) -> dict[str, Any]:
        """The arguments of its constructor after the first two, for the default `pack`."""
        return {}

    def pack(self) -> tuple[Fields, Arrays]:
        """The fields and arrays of all but the front end."""
        return {"settings": self.settings()}, module_arrays(self, "state.")

    @classmethod
    def unpack(
        cls, front_end: FrontEnd, num_pdfs: int, fields: Fields, arrays: Arrays
    ) -> "AcousticModel":
        model = cls(front_end, num_pdfs, **fields["settings"])
        load_module_arrays(model, arrays, "state.")
        return model
