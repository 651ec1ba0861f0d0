"""Bringing the lattices of several systems under one header."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from asrkit.io.text import matching_form
from asrkit.lang.phones import PhoneSet
from asrkit.lattice.header import NO_TRANSITIONS, LatticeHeader, TransitionTable, Utterance
from asrkit.lattice.word_lattice import NO_PRONUNCIATION, WordLattice


class CommonHeader:
    """`header` has the words and transitions of all, the first's weighting and the finest frames.

    Words are matched as in scoring, and keep the spelling of the first system that has them.
    """

    def __init__(self, headers: Sequence[LatticeHeader]) -> None:
        self._headers, spellings = headers, _common_spellings(headers)
        words = tuple(sorted(set(chain.from_iterable(spellings))))
        ids = {word: index for index, word in enumerate(words, 1)}
        self._words = [np.array([0, *map(ids.get, own)], np.int32) for own in spellings]
        fillers = frozenset(
            int(new[word])
            for header, new in zip(headers, self._words, strict=True)
            for word in header.fillers
        )
        phones, transitions, self._first_ids = _common_transitions(headers)
        frame_seconds = min(header.frame_seconds for header in headers)
        self.header = LatticeHeader(
            words, fillers, frame_seconds, headers[0].weighting, phones, transitions
        )

    def convert(self, system: int, lattice: WordLattice) -> WordLattice:
        """Under the common header, each path has the score that it had under its own."""
        own, new = self._headers[system], self.header
        acoustic = lattice.acoustic_scores * (new.weighting.lm_weight / own.weighting.lm_weight)
        refund = (new.weighting.word_penalty - own.weighting.word_penalty) * (lattice.words > 0)
        lattice = replace(
            lattice,
            words=self._words[system][lattice.words],
            acoustic_scores=acoustic.astype(np.float32),
            lexical_scores=(lattice.lexical_scores + refund).astype(np.float32),
            alignment=lattice.alignment + self._first_ids[system] * (lattice.alignment > 0),
        )
        if own.phones.phones and own.words != self._headers[0].words:  # another lexicon's numbers
            lattice = replace(lattice, pronunciations=np.full_like(lattice.words, NO_PRONUNCIATION))
        ratio = own.frame_seconds / new.frame_seconds
        return lattice if ratio == 1 else _stretched(lattice, ratio)

    def convert_utterance(self, system: int, utterance: Utterance) -> Utterance:
        ratio = self._headers[system].frame_seconds / self.header.frame_seconds
        removed = tuple((frame * ratio, seconds) for frame, seconds in utterance.removed)
        return utterance._replace(removed=removed)


def _common_spellings(headers: Sequence[LatticeHeader]) -> list[list[str]]:
    """Words of one system stay apart, even where they differ only in case."""
    known, by_form, spellings = set[str](), dict[str, str](), []
    for header in headers:
        own = [w if w in known else by_form.get(matching_form(w), w) for w in header.words]
        by_form.update((matching_form(word), word) for word in own if word not in known)
        known.update(own)
        spellings.append(own)
    return spellings


def _common_transitions(
    headers: Sequence[LatticeHeader],
) -> tuple[PhoneSet, TransitionTable, list[np.int32]]:
    """The models' tables end to end, and what is added to each system's ids. Equals are shared."""
    phones = tuple(dict.fromkeys(chain.from_iterable(each.phones.phones for each in headers)))
    silences = tuple(dict.fromkeys(chain.from_iterable(each.phones.silences for each in headers)))
    common, table = PhoneSet(phones, silences), NO_TRANSITIONS
    shifts, shift_of_model = [], dict[bytes, np.int32]()
    for header in headers:
        ids = np.array([0, *(common.ids[phone] for phone in header.phones.phones)], np.int32)
        own = header.transitions._replace(phones=ids[header.transitions.phones])
        if (model := np.array(own).tobytes()) not in shift_of_model:
            shift = shift_of_model[model] = np.int32(len(table.loops) - 1)
            pdfs = own.pdfs + table.pdfs[1:].max(initial=-1) + 1
            own = own._replace(pdfs=pdfs, loops=own.loops + shift * (own.loops > 0))
            table = TransitionTable(*np.hstack([table, np.array(own)[:, 1:]]).astype(np.int32))
        shifts.append(shift_of_model[model])
    return common, table, shifts


def _stretched(lattice: WordLattice, ratio: float) -> WordLattice:
    """In frames of another length, which the alignment does not fit."""
    frames = np.rint(lattice.frames * ratio).astype(np.int32)
    word_ends = np.rint((lattice.frames[lattice.sources] + lattice.word_frames) * ratio)
    word_frames = word_ends.astype(np.int32) - frames[lattice.sources]
    return replace(lattice, frames=frames, word_frames=word_frames, alignment=lattice.alignment[:0])
