"""From a search's lattice of HMM states to a determinized lattice of words.

The result is that of Povey et al., "Generating exact lattices in the WFST framework", 2012, with
arcs aligned to words. Here the cutting into words comes first, which makes determinization cheap.
"""

from typing import NamedTuple

import numpy as np

from asrkit.errors import require
from asrkit.hmm.transitions import TransitionModel
from asrkit.kernels.jit import kernel
from asrkit.kernels.ragged import offsets_of
from asrkit.lang.language import Language
from asrkit.lattice.bounded import ScoredDag, combined_scores
from asrkit.lattice.lattice import NO_PRONUNCIATION, Lattice, WordLattice
from asrkit.lattice.words.determinize import one_path_each
from asrkit.lattice.words.segments import cut_segments


class _Spellings(NamedTuple):
    """The pronunciations. Scores are [2], without and with a pause after."""

    word_offsets: np.ndarray
    phone_offsets: np.ndarray
    phones: np.ndarray
    scores: np.ndarray  # [rows, 2]
    start_scores: np.ndarray


class _Ids(NamedTuple):
    """By transition id."""

    entered_phones: np.ndarray  # 0 unless it is the first of a phone
    is_pause: np.ndarray
    scores: np.ndarray


class _Arcs(NamedTuple):
    sources: np.ndarray
    words: np.ndarray
    offsets: np.ndarray  # [arcs + 1], into `alignment`
    alignment: np.ndarray


class _Readings(NamedTuple):
    """By arc."""

    pronunciations: np.ndarray
    word_frames: np.ndarray
    lexical_scores: np.ndarray


class WordAligner:
    """Made once for a model. It holds nothing of any utterance, so threads may share it."""

    def __init__(self, language: Language, transitions: TransitionModel, loop_scale: float) -> None:
        table, phones = language.table, language.phones
        entered = transitions.phones * transitions.begins_phone
        is_pause = transitions.phones == phones.optional_silence
        self._ids = _Ids(entered, is_pause, transitions.scores(loop_scale))
        self._starts_word = phones.at_positions("B", "S")[entered]
        self._is_unmarked = phones.is_unmarked[entered]
        chances = np.append(table.pause_probabilities, language.silence_probability)
        pauses = np.column_stack([np.log1p(-chances), np.log(chances)])
        scores = table.scores[:, None] + pauses[:-1]
        self._spellings = _Spellings(
            table.word_offsets, table.phone_offsets, table.phones, scores, pauses[-1]
        )

    def __call__(self, lattice: Lattice, lm_weight: float, beam: float) -> WordLattice:
        """The best path of each word sequence within `beam` of the best, by `one_path_each`.

        Every path begins with an arc of word 0. Where an incomplete lattice stops, a word that is
        begun but not yet named is word 0, and one that is named but not begun has no frames.

        Arcs are cut at the word labels instead if the graph has no transition ids, and then there
        is no alignment; if its phones have no positions, as in some of Kaldi's graphs; or if it
        names a word only after the next one has begun.
        """
        graph = lattice.graph
        require(
            graph.transition_ids.max(initial=0) < len(self._starts_word)
            and graph.words.max(initial=0) < len(self._spellings.word_offsets) - 1,
            "the lattice has transition ids or words that the model lacks. "
            "Use the model that its decoding graph was built for.",
        )
        scores = combined_scores(graph.scores, lattice.acoustic_scores, lm_weight)
        scored = ScoredDag.build(graph.arc_offsets, graph.destinations, scores)
        has_ids = np.count_nonzero(graph.transition_ids) == np.count_nonzero(graph.labels > 0)
        has_marks = has_ids and not self._is_unmarked.take(graph.transition_ids).any()
        starts = self._starts_word.take(graph.transition_ids) if has_marks else graph.words > 0
        segments = cut_segments(lattice, scored, starts, beam)
        if segments.has_late_labels:
            segments = cut_segments(lattice, scored, graph.words > 0, beam)

        sources, destinations, chosen, states = one_path_each(segments.arcs, segments.words, beam)
        words, frames = segments.words[chosen], segments.frames[states].astype(np.int32)
        lengths = frames[destinations] - frames[sources]
        offsets = offsets_of(lengths)
        alignment, graph_scores, acoustic = segments.trace(lattice, chosen, offsets[-1] * has_ids)
        readings = _Readings(
            np.full(len(words), NO_PRONUNCIATION, np.int32),
            lengths * (words > 0),
            np.zeros(len(words), np.float32),
        )
        if has_ids:
            arcs = _Arcs(sources, words, offsets, alignment)
            _read_arcs(self._spellings, self._ids, arcs, readings)
        return WordLattice(
            sources,
            destinations,
            words,
            readings.pronunciations,
            readings.word_frames,
            acoustic,
            readings.lexical_scores,
            graph_scores - readings.lexical_scores,
            alignment,
            frames,
            lattice.complete,
        )


@kernel
def _read_arcs(spellings: _Spellings, ids: _Ids, arcs: _Arcs, readings: _Readings) -> None:
    """Tell from each arc's alignment its pronunciation, its pause and what those score."""
    sources, words, offsets, alignment = arcs
    for arc in range(len(words)):
        start, end, score = offsets[arc], offsets[arc + 1], 0.0
        for frame in range(start, end):
            score += ids.scores[alignment[frame]]
        while end > start and ids.is_pause[alignment[end - 1]]:
            end -= 1
        has_pause, first_row = np.int64(end < offsets[arc + 1]), spellings.word_offsets[words[arc]]
        if sources[arc] == 0:
            score += spellings.start_scores[has_pause]
        for row in range(first_row, spellings.word_offsets[words[arc] + 1]):
            if _spells(spellings, row, ids.entered_phones, alignment[start:end]):
                readings.pronunciations[arc] = row - first_row
                score += spellings.scores[row, has_pause]
                break
        readings.word_frames[arc] = end - start if words[arc] else 0
        readings.lexical_scores[arc] = score


@kernel
def _spells(spellings: _Spellings, row: int, entered: np.ndarray, alignment: np.ndarray) -> bool:
    position, end = spellings.phone_offsets[row], spellings.phone_offsets[row + 1]
    for transition in alignment:
        if entered[transition]:
            if position == end or spellings.phones[position] != entered[transition]:
                return False
            position += 1
    return position == end
