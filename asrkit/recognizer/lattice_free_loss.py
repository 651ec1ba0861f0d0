"""Lattice-free MMI as a loss, for a user's own training loop."""

import logging
import math
from collections.abc import Iterable, Sequence
from numbers import Real

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.devices import to_host
from asrkit.errors import require
from asrkit.hmm.topology import chain_topology
from asrkit.lm.sentences import END_ID, SPECIAL_WORDS
from asrkit.public import described, public_as
from asrkit.recognizer.alignment.forced import token_graphs
from asrkit.recognizer.alignment.tokens import Pronouncer
from asrkit.recognizer.arguments import LOWEST_SCORE, as_sentences, as_texts, packed_scores
from asrkit.recognizer.recognizer import PathName, Recognizer
from asrkit.sequence.config import LatticeFreeConfig
from asrkit.sequence.lattice_free.numerators import Numerators
from asrkit.sequence.lattice_free.objective import LatticeFreeMmi
from asrkit.sequence.lattice_free.phone_graph import PhoneCounts, PhoneGraph, PhoneSequences

logger = logging.getLogger(__name__)


@public_as("LatticeFreeLoss")
class LatticeFreeLoss(nn.Module):
    """Lattice-free MMI, for any scores of a chain model's pdfs. It needs no alignment.

    The competing paths are all sequences of phones, weighted by a 4-gram of `sentences`, the
    training transcripts. Scores are multiplied by `acoustic_scale`.
    """

    def __init__(
        self,
        recognizer: Recognizer,
        sentences: Iterable[str] | PathName,
        *,
        leak: float = 0.1,
        acoustic_scale: float = 0.1,
    ) -> None:
        super().__init__()
        require(
            isinstance(recognizer, Recognizer),
            f"the recognizer is {described(recognizer)}. Pass what Recognizer.load returns.",
        )
        self._model, self._scale = recognizer._model, acoustic_scale
        transitions, language = self._model.transitions, self._model.language
        require(
            set(transitions.topologies[1:]) == {chain_topology()}
            and (transitions.tree.width, transitions.tree.centre) in ((1, 0), (2, 1)),
            "the recognizer does not have the HMMs of a chain model. Load one that a stage of the "
            "kind chain has trained, or use SequenceLoss.",
        )
        require(
            all(isinstance(x, Real) and 0 < x < math.inf for x in (leak, acoustic_scale)),
            f"leak is {leak!r} and acoustic_scale is {acoustic_scale!r}. Pass numbers above 0.",
        )
        (config := LatticeFreeConfig(leak)).validate("LatticeFreeLoss")
        text, source = as_sentences(sentences)
        ids = np.array([language.lexicon.find(word) or 0 for word in text.vocabulary])
        ids[: len(SPECIAL_WORDS)] = 0
        require(ids.any(), f"{source}: the lexicon has none of its words. Check them.")
        lines = np.split(ids[text.tokens], np.flatnonzero(text.tokens == END_ID)[:-1])
        spoken = PhoneSequences.drawn([x[x > 0] for x in lines], language, np.random.default_rng(0))
        graph = PhoneGraph(PhoneCounts.of(spoken), transitions.tree, config.long_histories)
        self._mmi = LatticeFreeMmi(graph, leak)

    def forward(
        self, scores: Tensor, frames: Tensor | Sequence[int] | None, texts: Sequence[str]
    ) -> Tensor:
        """The objective for each frame, negated, of scores [batch, frames, pdfs]."""
        matrix, lengths = packed_scores(scores, frames, self._model.acoustic.num_pdfs)
        transcripts = Pronouncer(self._model.language)(as_texts(texts, len(lengths)))
        if not (matrix < torch.inf).all():
            return matrix.sum() * torch.nan  # as torch's own losses do, for a gradient scaler
        if not len(matrix):
            return matrix.sum()
        precise = matrix.to(torch.promote_types(matrix.dtype, torch.float32))
        numerators = Numerators(token_graphs(self._model, transcripts))
        objective = self._mmi(self._scale * precise.clamp(min=LOWEST_SCORE), lengths, numerators)
        fits = to_host(objective.fits)
        for index in np.flatnonzero(~fits).tolist():
            text = " ".join(token.text for token in transcripts[index])
            logger.warning('"%s" cannot fit its frames, so it adds nothing to the loss.', text)
        return -objective.total / max(int(lengths[fits].sum()), 1)
