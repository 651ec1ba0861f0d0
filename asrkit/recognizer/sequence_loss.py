"""The sequence criteria as a loss, for a user's own training loop."""

import logging
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.errors import require
from asrkit.graph.decoding import decoding_graph
from asrkit.lm.sentences import END_ID, START_ID
from asrkit.public import described, public_as
from asrkit.recognizer.alignment.forced import force_align
from asrkit.recognizer.alignment.tokens import Pronouncer
from asrkit.recognizer.arguments import (
    LOWEST_SCORE,
    as_sentences,
    as_texts,
    packed_scores,
    searchable,
)
from asrkit.recognizer.recognizer import PathName, Recognizer
from asrkit.search.backends import find_engine
from asrkit.search.engine import DecodeOptions, Engine
from asrkit.sequence.autograd import sequence_objective
from asrkit.sequence.config import CriterionConfig, DenominatorConfig
from asrkit.sequence.criteria import Criterion
from asrkit.sequence.denominator import Denominator, Unigram, make_denominator
from asrkit.sequence.thinning import thin_alignments

logger = logging.getLogger(__name__)


@public_as("SequenceLoss")
class SequenceLoss(nn.Module):
    """MMI, boosted MMI, MPE or sMBR over lattices, for any scores of a recognizer's pdfs.

    The competing paths come from a unigram model of `sentences`, the training transcripts.
    """

    def __init__(
        self,
        recognizer: Recognizer,
        sentences: Iterable[str] | PathName,
        criterion: str = "mmi",
        *,
        boost: float = 0.0,
        acoustic_scale: float = 0.1,
    ) -> None:
        super().__init__()
        require(
            isinstance(recognizer, Recognizer),
            f"the recognizer is {described(recognizer)}. Pass what Recognizer.load returns.",
        )
        self._config = CriterionConfig(criterion, boost, acoustic_scale, drop_frames=False)
        self._config.validate("criterion")
        self._model, self._search = recognizer._model, recognizer._parts.search
        language, (text, source) = self._model.language, as_sentences(sentences)
        ids = np.array([language.lexicon.find(word) or -1 for word in text.vocabulary])
        ids[[START_ID, END_ID]] = -1, 0
        counts = np.bincount(1 + ids[text.tokens], minlength=len(language.lexicon.words) + 2)[1:]
        require(counts[1:].any(), f"{source}: the lexicon has none of its words. Check them.")
        self._unigram = Unigram.of_counts(counts)
        self._unseen_score = -float(np.log(counts.sum()))  # as if it had been said once
        transitions, scale = self._model.transitions, self._model.loop_scale
        self._graph = decoding_graph(self._unigram.graph(), language, transitions, scale).graph
        self._engines: dict[torch.device, Engine] = {}

    def forward(
        self, scores: Tensor, frames: Tensor | Sequence[int] | None, texts: Sequence[Any]
    ) -> Tensor:
        """The objective for each frame, negated, of log-likelihoods [batch, frames, pdfs].

        `texts` are the transcripts, or what `lattices` made of them earlier.
        """
        model = self._model
        matrix, lengths = packed_scores(scores, frames, model.acoustic.num_pdfs)
        is_made = isinstance(texts, Sequence) and not any(isinstance(x, str) for x in texts)
        if not (matrix < torch.inf).all():
            return matrix.sum() * torch.nan  # as torch's own losses do, for a gradient scaler
        lattices = texts if is_made else self.lattices(scores, frames, texts)
        require(
            len(lattices) == len(lengths)
            and all(
                each is None or (isinstance(each, Denominator) and len(each.alignment) == length)
                for each, length in zip(lattices, lengths, strict=True)
            ),
            "the lattices are not those of these utterances. Pass their texts, or what `lattices` "
            "gave for them.",
        )
        engine = self._engine(matrix.device)
        criterion = Criterion(self._config, model.transitions, model.language.phones, engine, 0.0)
        precise = matrix.to(torch.promote_types(matrix.dtype, torch.float32)).clamp(
            min=LOWEST_SCORE
        )
        objective = sequence_objective(precise, lengths, criterion, lattices.__getitem__)
        return -objective / max(sum(len(each.alignment) for each in lattices if each), 1)

    def lattices(
        self, scores: Tensor, frames: Tensor | Sequence[int] | None, texts: Sequence[str]
    ) -> list[Any]:
        """Each utterance's reference and competing paths, which later steps may use again.

        It is None, and adds nothing to the loss, where the text cannot fit its frames.
        """
        model, search = self._model, DenominatorConfig()
        given = searchable(*packed_scores(scores, frames, model.acoustic.num_pdfs))
        transcripts = Pronouncer(model.language)(as_texts(texts, len(given.lengths)))
        engine, scale = self._engine(given.device), search.acoustic_scale
        paths = force_align(model, engine, given, transcripts).paths
        options = DecodeOptions(scale, search.beam, search.lattice_beam, search.max_active)
        lattices, found = engine.decode(self._graph, given, options), list[Denominator | None]()
        for tokens, path, lattice in zip(transcripts, paths, lattices, strict=True):
            if path is None or not len(path.alignment):
                text = " ".join(token.text for token in tokens)
                logger.warning('"%s" cannot fit its frames, so it adds nothing to the loss.', text)
                found.append(None)
                continue
            ids = [model.language.lexicon.find(token.text) for token in tokens]
            words = np.array([self._unigram.scores[each] if each else -np.inf for each in ids])
            score = words.clip(min=self._unseen_score).sum() + self._unigram.scores[0]
            reference = path._replace(graph_score=path.graph_score + float(score))
            thinned = lattice and thin_alignments(lattice, scale, path.alignment)
            found.append(make_denominator(thinned, reference)[0])
        return found

    def _engine(self, device: torch.device) -> Engine:
        if device not in self._engines:
            self._engines[device] = find_engine(self._search, device)
        return self._engines[device]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_engines": {}}
