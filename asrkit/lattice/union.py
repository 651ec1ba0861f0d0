"""Several systems' lattices of one utterance as one, in which their posteriors are averaged.

This is the combination of Xu et al. (2011), "Minimum Bayes risk decoding and system combination
based on a recursion for edit distance". The systems are first brought under one header.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from asrkit.io.text import matching_form
from asrkit.kernels.ragged import offsets_of
from asrkit.lang.phones import PhoneSet
from asrkit.lattice.archive import LatticeArchive
from asrkit.lattice.best_path import Weighting
from asrkit.lattice.confidence import arc_posteriors
from asrkit.lattice.header import NO_TRANSITIONS, LatticeHeader, TransitionTable, Utterance
from asrkit.lattice.lattice import NO_PRONUNCIATION, WordLattice
from asrkit.lattice.word_paths import arc_scores, best_word_paths


class Systems:
    """Several archives under one `header`. `names` are the utterances that any of them has."""

    def __init__(self, archives: Sequence[LatticeArchive], weights: Sequence[float] | None) -> None:
        self._archives, self._weights = archives, weights or [1.0] * len(archives)
        self._common = CommonHeader([archive.header for archive in archives])
        self.header = self._common.header
        self.names = sorted({name for archive in archives for name in archive.utterances})

    def utterance(self, name: str) -> Utterance:
        system = self._having(name)[0]
        return self._common.convert_utterance(system, self._archives[system].utterances[name])

    def union(self, name: str) -> WordLattice:
        systems = self._having(name)
        lattices = [self._common.convert(each, self._archives[each][name]) for each in systems]
        return union(lattices, self.header.weighting, [self._weights[each] for each in systems])

    def _having(self, name: str) -> list[int]:
        return [index for index, each in enumerate(self._archives) if name in each.utterances]


def union(
    lattices: Sequence[WordLattice], weighting: Weighting, weights: Sequence[float] | None = None
) -> WordLattice:
    """Under `weighting`, the paths of each lattice share a probability in the ratio of its weight.

    The lattices must have one header, which `CommonHeader` gives them. A word sequence has a path
    for each system that found it, so decode the result by minimum Bayes risk.
    """
    shares = np.ones(len(lattices)) if weights is None else np.array(weights, float)
    firsts = 1 + offsets_of(np.array([lattice.num_states for lattice in lattices]))
    start = min(lattice.frames[0] for lattice in lattices)
    end = max(lattice.frames[-1] for lattice in lattices)
    entries, rest = [], []
    for lattice, first, share in zip(lattices, firsts, shares / shares.sum(), strict=False):
        acoustic, lexical = _normalizing_scores(lattice, weighting)
        entry = _empty_arc(0, first, lattice.frames[0] - start)
        entry.acoustic_scores[0], entry.lexical_scores[0] = acoustic, lexical + np.log(share)
        entries.append(entry)
        ends = {"sources": lattice.sources + first, "destinations": lattice.destinations + first}
        last = first + lattice.num_states - 1
        rest += [replace(lattice, **ends), _empty_arc(last, firsts[-1], end - lattice.frames[-1])]

    def joined(name: str, dtype: type) -> np.ndarray:
        return np.concatenate([getattr(part, name) for part in entries + rest]).astype(dtype)

    is_aligned = all(len(each.alignment) == each.alignment_offsets[-1] for each in lattices)
    integers = "sources", "destinations", "words", "pronunciations", "word_frames"
    return WordLattice(
        **{name: joined(name, np.int32) for name in integers},
        acoustic_scores=joined("acoustic_scores", np.float32),
        lexical_scores=joined("lexical_scores", np.float32),
        lm_scores=joined("lm_scores", np.float32),
        alignment=joined("alignment", np.int32) if is_aligned else np.zeros(0, np.int32),
        frames=np.concatenate(
            [[start], *(each.frames for each in lattices), [end]], dtype=np.int32
        ),
        complete=any(lattice.complete for lattice in lattices),
    )


def rebalanced(lattice: WordLattice, made: Weighting, used: Weighting, scale: float) -> WordLattice:
    """A union whose systems keep their shares under another weighting, and at that scale."""
    entries, scores = lattice.sources == 0, lattice.lexical_scores.copy()
    wanted, found = (
        np.log(arc_posteriors(lattice, *each)[entries].astype(float) + 1e-300)
        for each in ((made, 1.0), (used, scale))
    )
    scores[entries] += (wanted - found) / scale
    return replace(lattice, lexical_scores=scores)


def _normalizing_scores(lattice: WordLattice, weighting: Weighting) -> tuple[float, float]:
    """The acoustic and the lexical score that bring the total to 0.

    Acoustic models differ in level by thousands. Taking that out of the acoustic score keeps the
    systems about even under other LM weights too.
    """
    [best] = best_word_paths(lattice, [weighting])
    level = float(lattice.acoustic_scores[best].sum())
    posteriors = arc_posteriors(lattice, weighting)
    choices = posteriors[best] / np.bincount(lattice.sources, posteriors)[lattice.sources[best]]
    # A path's score is the total plus the logarithm of its posterior.
    total = arc_scores(lattice, weighting)[best].sum() - np.log(choices).sum()
    return -level, level / weighting.lm_weight - total


def _empty_arc(source: int, destination: int, frames: int) -> WordLattice:
    """The columns of one arc of word 0, over frames that are not aligned."""
    integers = np.array([[source], [destination], [0], [NO_PRONUNCIATION], [0]])
    acoustic, lexical, lm = np.zeros((3, 1))
    sources, destinations, words, pronunciations, word_frames = integers
    return WordLattice(
        *(sources, destinations, words, pronunciations, word_frames),
        *(acoustic, lexical, lm, np.zeros(frames, np.int32), np.zeros(0)),
    )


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
        self.header = replace(
            headers[0],
            frame_seconds=frame_seconds,
            terms={},
            words=words,
            fillers=fillers,
            phones=phones,
            transitions=transitions,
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
