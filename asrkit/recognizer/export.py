"""What a model makes of each speaker's inputs, for commands that write it out as tables."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise

import numpy as np

from asrkit.acoustic.gmm import GmmSystem
from asrkit.decoding.decoder import Decoder
from asrkit.devices import to_host
from asrkit.errors import Skipped, some_of
from asrkit.io.ark_tables import Item
from asrkit.kernels.ragged import offsets_of
from asrkit.model.model import Model
from asrkit.recognizer.alignment.forced import ForcedAlignment, force_align
from asrkit.recognizer.alignment.tokens import Pronouncer
from asrkit.search.backends import find_engine
from asrkit.search.config import SearchConfig
from asrkit.speech.reader import SpeakerBatch

logger = logging.getLogger(__name__)


def feature_items(
    model: Model, decoder: Decoder | None, speakers: Iterable[SpeakerBatch]
) -> Iterator[Item]:
    """The features that the last pass is given. With a `decoder`, adapted as that does."""
    for _, ids, batch in speakers:
        features = decoder.scores(batch).features if decoder else None
        values = to_host(model.acoustic.front_end(batch).features if features is None else features)
        for name, frames in _spans(ids, batch.lengths):
            yield Item(name, values[frames], model.extractor.config.frame_seconds)


def score_items(
    model: Model, decoder: Decoder | None, speakers: Iterable[SpeakerBatch]
) -> Iterator[Item]:
    """Unscaled log-likelihoods [frames, pdfs]. With a `decoder`, adapted as that does."""
    for _, ids, batch in speakers:
        scores = (decoder or model.acoustic).scores(batch).scores
        for name, frames in _spans(ids, scores.lengths):
            yield Item(name, to_host(scores.block(frames)), model.acoustic.frame_seconds)


class FrameAligner:
    """A transition id for each frame of whole utterances, as Kaldi's alignments have.

    Attributes:
        transforms: The fMLLR matrix of each speaker so far, if that is all of their adaptation.
    """

    def __init__(self, model: Model, texts: Mapping[str, str]) -> None:
        self._model = model
        self._engine = find_engine(SearchConfig(), model.device)
        transcripts = Pronouncer(model.language)(list(texts.values()))
        self._tokens = dict(zip(texts, transcripts, strict=True))
        self.transforms: list[Item] = []
        guessed = {each.word for tokens in transcripts for t in tokens for each in t.guesses}
        if guessed:
            logger.warning("the lexicon lacks %s, so they were guessed.", some_of(sorted(guessed)))

    def align(self, speaker: SpeakerBatch) -> ForcedAlignment:
        transcripts = [self._tokens[name] for name in speaker.ids]
        return force_align(self._model, self._engine, speaker.batch, transcripts)

    def items(self, speakers: Iterable[SpeakerBatch], ids: str) -> Iterator[Item | Skipped]:
        """Each utterance's alignment. `ids` is "transitions", "pdfs" or "phones"."""
        acoustic, transitions = self._model.acoustic, self._model.transitions
        adaptation = acoustic.adaptation if isinstance(acoustic, GmmSystem) else None
        column = {"pdfs": transitions.pdfs, "phones": transitions.phones}.get(ids)
        for speaker in speakers:
            paths, scored = self.align(speaker)
            transforms = scored.normalization.transforms
            if adaptation is not None and adaptation.is_plain_fmllr and transforms is not None:
                self.transforms.append(Item(speaker.name, to_host(transforms[0])))
            for name, path, frames in zip(speaker.ids, paths, scored.scores.lengths, strict=True):
                if path is None:
                    cause = f"its transcript does not fit its {frames} frames"
                    yield Skipped(name, f"{cause}. Check that they belong.")
                else:
                    yield Item(name, path.alignment if column is None else column[path.alignment])


def _spans(ids: list[str], lengths: np.ndarray) -> Iterator[tuple[str, slice]]:
    return zip(ids, (slice(*each) for each in pairwise(offsets_of(lengths).tolist())), strict=True)
