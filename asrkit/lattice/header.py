"""What gives a word lattice's numbers their meaning: spellings, phones and times."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from asrkit.hmm.transitions import TransitionModel
from asrkit.lang.language import Language
from asrkit.lang.phones import PhoneSet
from asrkit.lang.terms import CLASS_MARK, ExtendedLanguage, Term
from asrkit.lattice.best_path import Weighting


class TransitionTable(NamedTuple):
    """The arrays of a `TransitionModel` that describe alignments. Entry 0 is "not aligned"."""

    phones: np.ndarray
    hmm_states: np.ndarray
    destinations: np.ndarray
    pdfs: np.ndarray
    loops: np.ndarray
    begins_phone: np.ndarray  # 0 or 1

    @property
    def is_loop(self) -> np.ndarray:
        return (self.loops == np.arange(len(self.loops))) & (self.loops > 0)

    @property
    def leaves_state_zero(self) -> np.ndarray:
        """What `begins_phone` is, unless some phone can begin in several states."""
        leaves = (self.hmm_states == 0) & ~self.is_loop & (np.arange(len(self.loops)) > 0)
        return leaves.astype(np.int32)

    @classmethod
    def of(cls, transitions: TransitionModel) -> "TransitionTable":
        return cls(*(getattr(transitions, name).astype(np.int32) for name in cls._fields))


NO_PHONES = PhoneSet((), ())
NO_TRANSITIONS = TransitionTable(*np.zeros((len(TransitionTable._fields), 1), np.int32))


@dataclass(frozen=True, eq=False)
class LatticeHeader:
    """What the lattices of a set share. Word i is `words[i - 1]`."""

    words: tuple[str, ...]
    fillers: frozenset[int]
    frame_seconds: float
    weighting: Weighting  # that they were decoded with
    phones: PhoneSet = NO_PHONES
    transitions: TransitionTable = NO_TRANSITIONS
    terms: dict[int, Term] = field(default_factory=dict)  # by word id; stored without sounds
    lead_seconds: float = 0.0  # before frame 0; negative if the audio begins later than that
    confidence_scale: float = 1.0  # on paths' scores, for the confidences of words

    @classmethod
    def of(
        cls,
        language: Language,
        transitions: TransitionModel,
        frame_seconds: float,
        weighting: Weighting,
    ) -> "LatticeHeader":
        words, table = language.lexicon.words, TransitionTable.of(transitions)
        terms = language.terms if isinstance(language, ExtendedLanguage) else {}
        return cls(words, language.fillers, frame_seconds, weighting, language.phones, table, terms)

    @cached_property
    def has_classes(self) -> bool:
        """Known even without `terms`, as each class is a filler."""
        return any(self.words[word - 1].startswith(CLASS_MARK) for word in self.fillers)

    @cached_property
    def namesakes(self) -> np.ndarray:
        """For each word id, the first that shows the same word, in whichever class."""
        firsts: dict[tuple[str, bool], int] = {}
        keys = zip(self.words, self.is_spoken[1:].tolist(), strict=True)
        return np.array(
            [0, *(firsts.setdefault(key, i) for i, key in enumerate(keys, 1))], np.int32
        )

    @cached_property
    def is_spoken(self) -> np.ndarray:
        """A mask over word ids, without 0 and the fillers."""
        mask = np.ones(len(self.words) + 1, bool)
        mask[[0, *self.fillers]] = False
        return mask

    def spell(self, words: np.ndarray) -> list[str]:
        """The spellings of word ids, without 0 and the fillers."""
        return [self.words[word - 1] for word in words[self.is_spoken[words]].tolist()]


class Utterance(NamedTuple):
    id: str
    speaker: str
    # Audio that has no frames, as (how many frames lie before it, its seconds).
    removed: tuple[tuple[float, float], ...] = ()
    duration: float | None = None  # seconds of the whole audio, which no time may pass

    def subsampled(self, factor: int) -> "Utterance":
        """The same, for frames that are that many times as long."""
        return self._replace(removed=tuple((at / factor, cut) for at, cut in self.removed))
