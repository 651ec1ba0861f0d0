"""What recognition returns, and how it is read from a lattice."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from asrkit.graph.classes.tags import Heard, Tagger, word_form
from asrkit.lang.terms import REJECTED, WORD
from asrkit.lattice.header import LatticeHeader, Utterance
from asrkit.lattice.lattice import WordLattice
from asrkit.lattice.tokens import mbr_tokens, word_arcs
from asrkit.lattice.word_paths import arc_scores, best_word_paths, n_best

_OPTIONAL = "word_class", "syllables", "is_rejected", "tags", "alternatives"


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
    tags: tuple[str, ...] = ()  # that the words pass in a JSGF grammar
    alternatives: tuple["Alternative", ...] = ()  # if a stream was asked for them; the best first

    @property
    def text(self) -> str:
        return " ".join(word.text for word in self.words)


@dataclass(frozen=True, kw_only=True)
class Alternative(Transcript):
    """One of the likeliest sentences of an utterance."""

    probability: float  # its share among those that are listed


def read_transcript(
    header: LatticeHeader,
    utterance: Utterance,
    lattice: WordLattice,
    tagger: Tagger | None = None,
    alternatives: int = 0,
) -> Transcript:
    """The best path's words, and up to that many of the best sentences."""

    def read(path: np.ndarray) -> Transcript:
        on_path = filter(None, map(header.terms.get, lattice.words[path].tolist()))
        if any(term.word_class == REJECTED for term in on_path):
            return Transcript(words=(), is_rejected=True)
        words = _read_words(header, utterance, lattice, path)
        heard = (Heard("" if x.syllables else word_form(x.text), x.word_class) for x in words)
        return Transcript(words=words, tags=tagger(list(heard)) if tagger else ())

    best = read(best_word_paths(lattice, [header.weighting])[0])
    if not alternatives or not best.words:
        return best
    labels = header.namesakes[lattice.words] * header.is_spoken[lattice.words]
    scores = header.confidence_scale * arc_scores(lattice, header.weighting)
    paths = n_best(lattice, header.weighting, alternatives, labels)
    found = [(x, scores[path].sum()) for path in paths if (x := read(path)).words] or [(best, 0)]
    total = np.logaddexp.reduce([score for _, score in found])
    listed = (
        Alternative(words=each.words, tags=each.tags, probability=math.exp(score - total))
        for each, score in found
    )
    return replace(best, alternatives=tuple(listed))


def _read_words(
    header: LatticeHeader, utterance: Utterance, lattice: WordLattice, path: np.ndarray
) -> tuple[Word, ...]:
    words, tokens = [], mbr_tokens(header, utterance, lattice, path)
    for token, arcs in zip(tokens, word_arcs(header, lattice, path), strict=True):
        terms = list(filter(None, map(header.terms.get, lattice.words[arcs].tolist())))
        owner = terms[0].word_class if terms else None
        syllables = tuple(term.text for term in terms if term.role != WORD)
        words.append(Word(**token._asdict(), word_class=owner, syllables=syllables))
    return tuple(words)


def json_fields(result: Any) -> dict[str, Any]:
    """The fields of a transcript or an alignment, without the optional ones that are not set."""

    def is_kept(key: str, value: Any) -> bool:
        return value is not None if key == "channel" else bool(value) or key not in _OPTIONAL

    return asdict(result, dict_factory=lambda items: {k: v for k, v in items if is_kept(k, v)})
