"""What a model makes of each speaker's inputs, for commands that write it out as tables."""

import logging
from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np

from asrkit.acoustic.gmm import GmmSystem
from asrkit.acoustic.interface import Scored
from asrkit.decoding.decoder import Decoder
from asrkit.devices import to_host
from asrkit.errors import Skipped, some_of
from asrkit.io.ark_tables import Item
from asrkit.kernels.ragged import offsets_of
from asrkit.model.model import Model
from asrkit.recognizer.alignment.forced import Forced, force_align
from asrkit.recognizer.alignment.tokens import Pronouncer
from asrkit.search.backends import find_engine
from asrkit.search.config import SearchConfig
from asrkit.speech.reader import SpeakerBatch

logger = logging.getLogger(__name__)


class Scorer:
    """A model's features and scores. With a `decoder`, it adapts to each speaker as that does."""

    def __init__(self, model: Model, decoder: Decoder | None) -> None:
        self._model, self._decoder = model, decoder

    def features(self, speaker: SpeakerBatch) -> Iterator[Item]:
        """The features that the last pass is given."""
        features = self._decoder.scores(speaker.batch).features if self._decoder else None
        if features is None:
            features = self._model.acoustic.front_end(speaker.batch).features
        values, seconds = to_host(features), self._model.extractor.config.frame_seconds
        for name, frames in _spans(speaker.ids, speaker.batch.lengths):
            yield Item(name, values[frames], seconds)

    def log_likelihoods(self, speaker: SpeakerBatch) -> Iterator[Item]:
        """Unscaled scores [frames, pdfs]."""
        scored: Scored = (self._decoder or self._model.acoustic).scores(speaker.batch)
        for name, frames in _spans(speaker.ids, scored.scores.lengths):
            values = to_host(scored.scores.block(frames))
            yield Item(name, values, self._model.acoustic.frame_seconds)


class FrameAligner:
    """A transition id for each frame of whole utterances, as Kaldi's alignments have.

    Attributes:
        transforms: The fMLLR matrix of each speaker so far, if that is all of their adaptation.
    """

    def __init__(self, model: Model, texts: Mapping[str, str]) -> None:
        self._model, self._engine = model, find_engine(SearchConfig(), model.device)
        transcripts = Pronouncer(model.language)(list(texts.values()))
        self._tokens = dict(zip(texts, transcripts, strict=True))
        self.transforms: list[Item] = []
        guessed = {each.word for tokens in transcripts for t in tokens for each in t.guesses}
        if guessed:
            logger.warning("the lexicon lacks %s, so they were guessed.", some_of(sorted(guessed)))

    def align(self, speaker: SpeakerBatch) -> Forced:
        transcripts = [self._tokens[name] for name in speaker.ids]
        return force_align(self._model, self._engine, speaker.batch, transcripts)

    def __call__(self, speaker: SpeakerBatch) -> Iterator[Item | Skipped]:
        (paths, scored), acoustic = self.align(speaker), self._model.acoustic
        adaptation = acoustic.adaptation if isinstance(acoustic, GmmSystem) else None
        transforms = scored.normalization.transforms
        if adaptation is not None and adaptation.is_plain_fmllr and transforms is not None:
            self.transforms.append(Item(speaker.name, to_host(transforms[0])))
        for name, path, frames in zip(speaker.ids, paths, scored.scores.lengths, strict=True):
            reason = f"its transcript does not fit its {frames} frames. Check that they belong."
            yield Skipped(name, reason) if path is None else Item(name, path.alignment)


def _spans(ids: list[str], lengths: np.ndarray) -> Iterator[tuple[str, slice]]:
    return zip(ids, (slice(*each) for each in pairwise(offsets_of(lengths).tolist())), strict=True)
