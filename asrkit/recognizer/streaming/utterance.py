"""The search of the utterance that a stream is in, revised as the cepstral mean becomes known.

The first frames are searched with a poor mean. When it has moved far from what they were given, a
second search starts from the beginning, a bounded amount of work in each block, and takes over
when it has caught up. So no block pays for a whole second pass.
"""

import math

import numpy as np

from asrkit.acoustic.streaming import RunningMean, ScoreStream
from asrkit.recognizer.streaming.live_model import LiveModel
from asrkit.search.trellis import Trellis

# The most that a revision takes in one block. The frames are two tiles of the CPU's scoring.
_REVISED_FRAMES, _REVISED_TOKENS = 64, 50_000
_LONGEST_REVISED_SECONDS = 10.0
# The root mean square over frames of how far the mean has moved since, in standard deviations.
_TOLERATED_DRIFT = 0.1


class _Pass:
    """One search, and the means that its frames were given."""

    def __init__(self, model: LiveModel, trellis: Trellis) -> None:
        self.search, self.frames = model.start(trellis), 0
        self._step = model.decoder.acoustic.subsampling
        self._sums = np.zeros((2, model.extractor.dimension))  # of the means, and of their squares

    def advance(self, stream: ScoreStream, stop: int, most_tokens: float = math.inf) -> None:
        if stop <= self.frames:
            return
        taken = self.search.advance_within(*stream.scores(self.frames, stop), most_tokens)
        taken, mean = min(self._step * taken, stop - self.frames), stream.mean.moments.mean
        self._sums += taken * np.stack([mean, mean * mean])
        self.frames += taken

    def has_drifted(self, normalizer: RunningMean) -> bool:
        mean, deviation = normalizer.moments
        squares = self._sums[1] - 2 * mean * self._sums[0] + self.frames * mean * mean
        return bool(np.mean(squares / deviation**2) > self.frames * _TOLERATED_DRIFT**2)


class OpenUtterance:
    """The utterance so far. Its two searches hand their memory on to those of the next.

    Attributes:
        first_frame: Counted from the start of the stream. All other frames count from this one.
        inputs: Those from there on. Every frame here is one of input, whatever the model's rate.
        is_clip: Whether they are all one tightly cut sound, searched as `transcribe` would.
    """

    def __init__(self, model: LiveModel) -> None:
        self._model, self.inputs, self.first_frame = model, model.stream(), 0
        self._longest_revised = _LONGEST_REVISED_SECONDS / model.extractor.config.frame_seconds
        self.current, self._spare = _Pass(model, model.allocate()), model.allocate()
        self._revision: _Pass | None = None
        self.is_clip = False

    def extend(self, features: np.ndarray, last: bool = False, revise: bool = True) -> None:
        """Search up to the last frame whose context has arrived, or if `last` to the end."""
        self.inputs.extend(features)
        if self.is_clip and len(features):  # it was searched as if it ended there
            self.is_clip = False
            self._search_anew()
        stop = len(self.inputs) if last else self.inputs.ready
        behind = stop - (self._revision.frames if self._revision else 0)
        if revise and (not last or behind <= _REVISED_FRAMES):
            self._revise(stop)
        if last:
            self.settle()
        self.current.advance(self.inputs, stop)

    def settle(self) -> None:
        """Where the sound stops: search a tightly cut clip again, with its own mean."""
        if not (self.is_clip or self.first_frame) and self.inputs.mean.settle_on_clip():
            self._search_anew()
            self.close()
            self.is_clip = True

    def close(self) -> None:
        """Search the frames that still wait for their context, as at the end of a file."""
        self.current.advance(self.inputs, len(self.inputs))

    def restart_at(self, frame: int) -> None:
        """Begin the next utterance, with the frames from this one on."""
        self.inputs.drop(frame)
        self.first_frame, self.is_clip = self.first_frame + frame, False
        self._search_anew()

    def _search_anew(self) -> None:
        self.current, self._revision = _Pass(self._model, self.current.search.trellis), None

    def _revise(self, stop: int) -> None:
        is_due = self._revision is None and stop <= self._longest_revised
        if is_due and self.current.has_drifted(self.inputs.mean):
            self._revision = _Pass(self._model, self._spare)
        if (revision := self._revision) is None:
            return
        most = _REVISED_FRAMES * self._model.decoder.acoustic.subsampling
        revision.advance(self.inputs, min(stop, revision.frames + most), _REVISED_TOKENS)
        if revision.frames == stop:
            self.current, revision, self._revision = revision, self.current, None
        self._spare = revision.search.trellis
