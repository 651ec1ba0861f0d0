"""What recognition returns, and how it is read from a lattice."""

from dataclasses import dataclass

from asrkit.lattice.header import LatticeHeader, Utterance
from asrkit.lattice.tokens import best_tokens
from asrkit.lattice.word_lattice import WordLattice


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
    tokens = best_tokens(header, utterance, lattice)
    return Transcript(words=tuple(Word(**token._asdict()) for token in tokens))
