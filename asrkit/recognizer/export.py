"""What a model makes of one speaker's base features, for commands that write it out."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise

from asrkit.acoustic.adaptation import AdaptedBatch
from asrkit.acoustic.adaptation.network import with_network
from asrkit.acoustic.adaptation.normalization import Normalization
from asrkit.acoustic.adaptation.subspace import with_sgmm
from asrkit.decoding.decoder import Decoder
from asrkit.devices import to_host
from asrkit.errors import Skipped, some_of
from asrkit.features.batch import Batch
from asrkit.io.ark_tables import Item
from asrkit.kernels.ragged import offsets_of
from asrkit.model.model import Model
from asrkit.recognizer.alignment.forced import force_align
from asrkit.recognizer.alignment.tokens import Pronouncer
from asrkit.search.backends import find_engine
from asrkit.search.config import SearchConfig
from asrkit.speech.corpus import Speaker

logger = logging.getLogger(__name__)


class Scorer:
    """Adapts to a speaker as decoding does, which takes the model's graph."""

    def __init__(self, model: Model, adapts: bool = True) -> None:
        self.model, self._decoder = model, None
        if not (adapts and model.adapts):
            return
        if model.search is None or not model.can_decode:
            logger.warning("the model has no decoding graph, so it cannot adapt to speakers.")
        else:
            self._decoder = Decoder(model, model.graph, replace(model.search, precision="float32"))

    def features(self, speaker: Speaker) -> Iterator[Item]:
        """Those that the Gaussians see."""
        values = to_host(self._scores(speaker.batch).features)
        config = self.model.front_end.extractor.config
        for name, frames in _spans(speaker):
            yield Item(name, values[frames], config.frame_seconds)

    def log_likelihoods(self, speaker: Speaker) -> Iterator[Item]:
        """[frames, pdfs], unscaled."""
        scores, config = self._scores(speaker.batch), self.model.front_end.extractor.config
        for name, frames in _spans(speaker):
            yield Item(name, to_host(scores.block(frames)), config.frame_seconds)

    def _scores(self, base_features: Batch) -> AdaptedBatch:
        if self._decoder is not None:
            return self._decoder.prepare(base_features)[0]
        model = self.model
        batch = AdaptedBatch.start(model.front_end, base_features, model.unadapted, Normalization())
        return with_network(model, with_sgmm(model, batch))


def _spans(speaker: Speaker) -> Iterator[tuple[str, slice]]:
    edges = pairwise(offsets_of(speaker.batch.lengths).tolist())
    return zip(speaker.ids, (slice(*each) for each in edges), strict=True)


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
