"""A transition id for each frame of whole utterances, as Kaldi's alignments have."""

import logging
from collections.abc import Iterator, Mapping

from asrkit.devices import to_host
from asrkit.errors import Skipped, some_of
from asrkit.io.ark_tables import Item
from asrkit.recognizer.alignment.forced import force_align
from asrkit.recognizer.alignment.tokens import Pronouncer
from asrkit.recognizer.model import Model
from asrkit.search.backends import find_engine
from asrkit.search.config import SearchConfig
from asrkit.stages.speech import Speaker

logger = logging.getLogger(__name__)


class FrameAligner:
    """Words that the lexicon lacks are pronounced as `asrkit align` does.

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

    def __call__(self, speaker: Speaker) -> Iterator[Item | Skipped]:
        transcripts = [self._tokens[name] for name in speaker.ids]
        forced = force_align(self._model, self._engine, speaker.batch, transcripts)
        adaptation, transforms = self._model.adaptation, forced.scores.normalization.transforms
        if adaptation is not None and adaptation.is_plain_fmllr and transforms is not None:
            self.transforms.append(Item(speaker.name, to_host(transforms[0])))
        for name, path, frames in zip(
            speaker.ids, forced.paths, speaker.batch.lengths, strict=True
        ):
            reason = f"its transcript does not fit its {frames} frames. Check that they belong."
            yield Skipped(name, reason) if path is None else Item(name, path.alignment)
