"""What recognition returns, and how it is read from a lattice."""

from dataclasses import dataclass

import numpy as np

from asrkit.lattice.header import LatticeHeader, Utterance
from asrkit.lattice.mbr import minimum_bayes_risk
from asrkit.lattice.times import Token, timed
from asrkit.lattice.word_lattice import WordLattice
from asrkit.lattice.word_paths import best_word_paths


@dataclass(frozen=True, kw_only=True)
class Word:
    """A recognised word, with its times in seconds from the start of the audio."""

    text: str
    start: float
    end: float
    confidence: float = 1.0  # its posterior probability in the lattice


@dataclass(frozen=True, kw_only=True)
class Transcript:
    words: tuple[Word, ...]

    @property
    def text(self) -> str:
        return " ".join(word.text for word in self.words)


def read_transcript(
    header: LatticeHeader, utterance: Utterance, lattice: WordLattice
) -> Transcript:
    [path] = best_word_paths(lattice, [header.weighting])
    tokens = judged_words(header, utterance, lattice, path)
    return Transcript(words=tuple(Word(**token._asdict()) for token in tokens))


def judged_words(
    header: LatticeHeader, utterance: Utterance, lattice: WordLattice, path: np.ndarray
) -> list[Token]:
    """The path's words, each with its posterior among those that compete for its place."""
    judged = minimum_bayes_risk(lattice, header.weighting, path, header.fillers)
    frames = judged.starts, judged.ends
    return timed(header, utterance, header.spell(judged.words), frames, judged.confidences)
