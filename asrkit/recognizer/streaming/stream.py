"""The public way to recognise audio as it arrives."""

import logging
import threading
from numbers import Integral, Real

import numpy as np

from asrkit.decoding.transcript import Transcript, first_words
from asrkit.errors import require
from asrkit.lattice.times import to_seconds
from asrkit.recognizer.streaming.chunks import BLOCKS_PER_SECOND, Blocks, Chunk
from asrkit.recognizer.streaming.endpoints import (
    FINISHED_SECONDS,
    LONGEST_SECONDS,
    Progress,
    is_over,
)
from asrkit.recognizer.streaming.frames import Framer
from asrkit.recognizer.streaming.live_model import LiveModel
from asrkit.recognizer.streaming.noise_gate import NoiseGate
from asrkit.recognizer.streaming.utterance import OpenUtterance
from asrkit.search.live import Leader
from asrkit.speech.sources import checked_rate

logger = logging.getLogger(__name__)

# The best path notices a word only some way into it, so the end of a pause is searched again as
# the start of the next utterance.
_OVERLAP_SECONDS = 0.6
# Where an utterance must be cut in mid-speech, the next takes over at a word this near the end.
_UNSETTLED_SECONDS, _LONGEST_WORD_SECONDS = 0.3, 1.5


class Stream:
    """Audio goes in by chunks, and utterances come out as they end. See `Recognizer.stream`."""

    def __init__(
        self,
        _model: LiveModel,
        sample_rate: int | None,
        pause: float,
        alternatives: int = 0,
        keep_rejected: bool = False,
        /,
    ) -> None:
        require(
            isinstance(alternatives, Integral) and alternatives >= 0,
            f"alternatives is {alternatives!r}. Pass the most sentences to list, such as 5.",
        )
        require(
            isinstance(pause, Real) and pause > 0,
            f"pause is {pause!r}. Pass the seconds of silence that end an utterance, such as 0.5.",
        )
        config = _model.extractor.config
        self._rate = config.sample_rate if sample_rate is None else checked_rate(sample_rate)
        self._model, self._pause, self._frame_seconds = _model, pause, config.frame_seconds
        self._blocks = Blocks(self._rate, config.sample_rate)
        self._gate, self._framer = NoiseGate(config.sample_rate), Framer(_model.extractor)
        self._open: OpenUtterance | None = OpenUtterance(_model)
        self._alternatives, self._keeps_rejected = alternatives, keep_rejected
        self._partial, self._is_ending = "", False
        self._lock = threading.Lock()  # two threads in one compiled search would corrupt memory

    @property
    def sample_rate(self) -> int:
        """The rate of the chunks that it takes, in Hz."""
        return self._rate

    @property
    def partial(self) -> str:
        """The likeliest words of the unfinished utterance. Any of them may still change."""
        return self._partial

    def feed(self, chunk: Chunk) -> list[Transcript]:
        """Take the next samples, and return the utterances that they end: mostly none.

        A chunk of any length is an array or a tensor of integer PCM or of floats in [-1, 1], or the
        bytes of little-endian 16-bit mono samples. A bad one raises `AsrkitError` and is left out.
        """
        with self._lock:
            utterance = self._open
            require(
                utterance is not None,
                "This stream is finished. Open another with Recognizer.stream().",
            )
            assert utterance is not None
            ended = (self._take(utterance, block) for block in self._blocks.completed_by(chunk))
            return [each for each in ended if each and self._is_kept(each)]

    def finish(self) -> list[Transcript]:
        """End the audio, and return the utterance that was unfinished, if it has words."""
        with self._lock:
            utterance, self._open, self._partial = self._open, None, ""
            if utterance is None:
                return []
            utterance.extend(self._features(self._blocks.rest(), last=True), last=True)
            transcript = self._read(utterance, utterance.current.search.leader())
            return [transcript] if self._is_kept(transcript) else []

    def _is_kept(self, transcript: Transcript) -> bool:
        return bool(transcript.words) or (transcript.is_rejected and self._keeps_rejected)

    def _features(self, block: np.ndarray, last: bool = False) -> np.ndarray:
        noise, samples = self._gate.take(block, last)
        self._framer.skip(noise)
        return self._framer.take(samples, last)

    def _take(self, utterance: OpenUtterance, block: np.ndarray) -> Transcript | None:
        # A block has time for a revision or for a word lattice, but not for both.
        utterance.extend(self._features(block), revise=not self._is_ending)
        is_muted = self._gate.is_closed or self._framer.is_muted
        if is_muted:
            utterance.settle()
            utterance.current.advance(utterance.inputs, utterance.inputs.ready_in_silence)
        leader, searched = utterance.current.search.leader(), utterance.current.frames
        if leader is None:
            return self._end(utterance, leader, searched)
        self._partial = " ".join(self._model.decoder.header.spell(leader.path.words))
        spoken = self._spoken_frames(utterance, leader)
        silent = (searched - spoken) * self._frame_seconds + self._gate.noise_seconds
        # All that was cut out before the utterance lies at its first frame.
        silent += self._framer.seconds_cut_after(utterance.first_frame + max(spoken, 1))
        is_finished = silent >= FINISHED_SECONDS and self._model.is_finished(leader)
        seconds = searched * self._frame_seconds
        progress = Progress(seconds, spoken > 0, silent, leader.ending_cost, is_finished, is_muted)
        soon = progress._replace(silent_seconds=silent + 1 / BLOCKS_PER_SECOND)
        self._is_ending = is_over(soon, self._pause)
        is_too_long = progress.seconds >= LONGEST_SECONDS
        if not (is_over(progress, self._pause) or is_too_long) or not len(utterance.inputs):
            return None
        if is_muted:
            utterance.close()
            self._framer.drop_unframed()
            return self._end(utterance, utterance.current.search.leader(), len(utterance.inputs))
        resume = searched - round(_OVERLAP_SECONDS / self._frame_seconds)
        if is_too_long and spoken > resume:
            return self._cut(utterance, leader)
        return self._end(utterance, leader, max(resume, spoken))

    def _end(self, utterance: OpenUtterance, leader: Leader | None, resume: int) -> Transcript:
        """The next utterance starts at the frame `resume`, or after the last word if later."""
        transcript = self._read(utterance, leader)
        ends = self._word_ends(utterance, transcript)
        self._restart(utterance, int(ends.max(initial=resume)))
        return transcript

    def _cut(self, utterance: OpenUtterance, leader: Leader) -> Transcript:
        """Leave the last words, which may be broken off, to the next utterance."""
        ends = self._word_ends(utterance, transcript := self._read(utterance, leader))
        latest = utterance.current.frames - round(_UNSETTLED_SECONDS / self._frame_seconds)
        settled = ends[ends <= latest]
        earliest = latest - round(_LONGEST_WORD_SECONDS / self._frame_seconds)
        self._restart(utterance, int(settled.max(initial=earliest)))
        return first_words(transcript, len(settled), self._model.decoder.tagger)

    def _read(self, utterance: OpenUtterance, leader: Leader | None) -> Transcript:
        place = self._framer.utterance_from(utterance.first_frame)
        if leader is None:
            logger.warning(
                "No path through the graph fits the stream's utterance that ends at %.1f s, so it "
                "has no words.",
                place.duration,
            )
        # Silence has no words, even where the graph cannot end without one.
        if leader is None or not self._spoken_frames(utterance, leader):
            return Transcript(words=())
        return self._model.transcript(utterance.current.search, place, self._alternatives)

    def _restart(self, utterance: OpenUtterance, frame: int) -> None:
        utterance.restart_at(frame)
        self._framer.forget_before(utterance.first_frame)
        self._partial, self._is_ending = "", False

    def _spoken_frames(self, utterance: OpenUtterance, leader: Leader) -> int:
        """How many frames lie before the silence that ends the path."""
        if utterance.is_clip:
            return utterance.current.frames
        last = np.flatnonzero(self._model.is_speech[leader.path.alignment]).max(initial=-1)
        acoustic = self._model.decoder.acoustic
        spoken = acoustic.subsampling * max(int(last) + 1 - acoustic.margin, int(last >= 0))
        return min(spoken, utterance.current.frames)

    def _word_ends(self, utterance: OpenUtterance, transcript: Transcript) -> np.ndarray:
        """The frame of the utterance at which each word ends."""
        frames = np.arange(utterance.current.frames + 1)
        place = self._framer.utterance_from(utterance.first_frame)
        lead = self._model.extractor.config.lead_seconds
        times = to_seconds(self._frame_seconds, place, frames * 0, frames, lead)[1]
        return times.searchsorted([word.end - 1e-6 for word in transcript.words])
