"""What recognition returns, and how it is read from a lattice."""

from dataclasses import asdict, dataclass
from typing import Any

from asrkit.lang.terms import REJECTED, WORD
from asrkit.lattice.header import LatticeHeader, Utterance
from asrkit.lattice.lattice import WordLattice
from asrkit.lattice.tokens import mbr_tokens, word_arcs
from asrkit.lattice.word_paths import best_word_paths

_OPTIONAL = "word_class", "syllables", "is_rejected"


@dataclass(frozen=True, kw_only=True)
class Word:
    """A recognised word, with its times in seconds from the start of the audio."""

    text: str
    start: float
    end: float
    confidence: float = 1.0  # its posterior probability in the lattice
    word_class: str | None = None  # the innermost class that it came from
    syllables: tuple[str, ...] = ()  # of an unknown word, each with spaces between its phones
    channel: int | None = None  # counted from 0, if it was recognised on one channel alone


@dataclass(frozen=True, kw_only=True)
class Transcript:
    words: tuple[Word, ...]
    is_rejected: bool = False  # as speech outside the grammar, and then there are no words

    @property
    def text(self) -> str:
        return " ".join(word.text for word in self.words)


def read_transcript(
    header: LatticeHeader, utterance: Utterance, lattice: WordLattice
) -> Transcript:
    [path] = best_word_paths(lattice, [header.weighting])
    on_path = filter(None, map(header.terms.get, lattice.words[path].tolist()))
    if any(term.word_class == REJECTED for term in on_path):
        return Transcript(words=(), is_rejected=True)
    words, tokens = [], mbr_tokens(header, utterance, lattice, path)
    for token, arcs in zip(tokens, word_arcs(header, lattice, path), strict=True):
        terms = list(filter(None, map(header.terms.get, lattice.words[arcs].tolist())))
        owner = terms[0].word_class if terms else None
        syllables = tuple(term.text for term in terms if term.role != WORD)
        words.append(Word(**token._asdict(), word_class=owner, syllables=syllables))
    return Transcript(words=tuple(words))


def json_fields(result: Any) -> dict[str, Any]:
    """The fields of a transcript or an alignment, without the optional ones that are not set."""

    def is_kept(key: str, value: Any) -> bool:
        return value is not None if key == "channel" else bool(value) or key not in _OPTIONAL

    return asdict(result, dict_factory=lambda items: {k: v for k, v in items if is_kept(k, v)})
