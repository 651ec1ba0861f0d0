"""The best path through each transcript, frame by frame, adapted to the speaker."""

from collections.abc import Callable, Sequence
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from asrkit.acoustic.interface import FirstPass, Scored
from asrkit.features.batch import Batch
from asrkit.graph.graph import Graph
from asrkit.graph.training import training_graphs
from asrkit.hmm.alignment import phone_segments
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.pronunciations import Pronunciation
from asrkit.lattice.lattice import FramePath
from asrkit.model.model import Model
from asrkit.recognizer.alignment.tokens import WrittenToken
from asrkit.seam import Posteriors, Scores
from asrkit.search.engine import AlignOptions, Engine

# The second beam lets a wrong transcript through too, so that its score can say where it is wrong.
_OPTIONS = AlignOptions(acoustic_scale=0.1, beam=20.0, retry_beam=1000.0)
_ADAPTATION_PASSES = 2


class ForcedAlignment(NamedTuple):
    """The forced alignment of a batch."""

    paths: list[
        FramePath | None
    ]  # None where the transcript cannot fit. Words count tokens from 1.
    scored: Scored  # for the last pass


class Timing(NamedTuple):
    """A path in frames, without its pauses."""

    words: np.ndarray  # [words, 2] of the first frame and the end
    phones: np.ndarray  # [phones, 2]
    phone_ids: np.ndarray

    def in_inputs(self, subsampling: int, frames: int) -> "Timing":
        """The same in frames of input, of which there are that many."""
        words, phones = (np.minimum(subsampling * each, frames) for each in self[:2])
        return Timing(words, phones, self.phone_ids)

    def later_by(self, frames: int) -> "Timing":
        return Timing(self.words + frames, self.phones + frames, self.phone_ids)

    def during(self, frames: slice, words: slice) -> "Timing":
        """Those words, which are all that lie in those frames."""
        phones = slice(*self.phones[:, 0].searchsorted([frames.start, frames.stop]))
        return Timing(self.words[words], self.phones[phones], self.phone_ids[phones])

    def with_phones(self, phones: np.ndarray) -> "Timing":
        """The same, with its phones moved and its words around them."""
        firsts = self.phones[:, 0].searchsorted(self.words[:, 0])
        lasts = np.append(firsts, len(phones))[1:] - 1
        return Timing(
            np.column_stack([phones[firsts, 0], phones[lasts, 1]]), phones, self.phone_ids
        )


def force_align(
    model: Model,
    engine: Engine,
    inputs: Batch | Scores,
    transcripts: Sequence[Sequence[WrittenToken]],
) -> ForcedAlignment:
    """Align inputs, or scores as they are. A path has a transition id for each score frame."""
    graphs = token_graphs(model, transcripts)
    transition_scores = model.transitions.scores(model.loop_scale)

    def align(scores: Scores) -> list[FramePath | None]:
        return list(engine.align(graphs, scores, _OPTIONS, transition_scores))

    scored = adapted_by(align, model, inputs) if isinstance(inputs, Batch) else Scored(inputs)
    return ForcedAlignment(align(scored.scores), scored)


def adapted_by(
    align: Callable[[Scores], list[FramePath | None]], model: Model, inputs: Batch
) -> Scored:
    """The model's scores, once it has adapted to the paths that `align` finds."""

    def posteriors(scores: Scores) -> Posteriors:
        return path_posteriors(model, align(scores), scores.lengths)

    first_pass = FirstPass(posteriors, model.silence_pdfs, _ADAPTATION_PASSES)
    return model.acoustic.scores(inputs, first_pass)


def path_posteriors(
    model: Model, paths: Sequence[FramePath | None], lengths: np.ndarray
) -> Posteriors:
    ids = joined_alignments(paths, lengths)
    frames, pdfs = np.arange(len(ids)), model.transitions.pdfs[ids]
    return Posteriors.build(frames, pdfs, ids > 0, model.acoustic.num_pdfs, model.device)


def joined_alignments(paths: Sequence[FramePath | None], lengths: np.ndarray) -> np.ndarray:
    """A transition id for each frame of a batch; 0 in an utterance without a path."""
    pairs = zip(paths, lengths, strict=True)
    return np.concatenate([np.zeros(n, np.int32) if p is None else p.alignment for p, n in pairs])


def token_graphs(model: Model, transcripts: Sequence[Sequence[WrittenToken]]) -> list[Graph]:
    """Training graphs in which a word's label is its place in its transcript, from 1."""
    tokens = [token for transcript in transcripts for token in transcript]
    # Each token is a word of its own, under a name that sorts by place. No lexicon may be empty.
    entries = [Pronunciation("~", model.language.phones.silences[:1])]
    pauses = []
    for name, token in zip(map("{:09}".format, count()), tokens, strict=False):
        entries += [Pronunciation(name, v.phones, v.probability) for v in token.variants]
        pauses += [variant.pause_probability for variant in token.variants]
    usual = model.language.silence_probability
    language = Language(Lexicon(entries), model.language.phones, usual, np.array([*pauses, usual]))
    offsets = np.cumsum([0, *map(len, transcripts)]).tolist()
    words = [np.arange(first, last) + 1 for first, last in pairwise(offsets)]
    graphs = training_graphs(words, language, model.transitions)
    for graph, first in zip(graphs, offsets, strict=False):
        graph.words[graph.words > 0] -= first
    return graphs


def read_timing(model: Model, path: FramePath) -> Timing:
    """The path's words and phones. A word's label is on its first frame in these graphs."""
    ids, starts, lengths = phone_segments(model.transitions, path.alignment)
    is_spoken = (ids != model.language.phones.optional_silence) | np.isin(starts, path.word_frames)
    phones = np.column_stack([starts, starts + lengths])[is_spoken]
    lasts = np.append(phones[:, 0].searchsorted(path.word_frames), len(phones))[1:] - 1
    return Timing(np.column_stack([path.word_frames, phones[lasts, 1]]), phones, ids[is_spoken])
