"""What recognition returns, and how it is read from a lattice."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from asrkit.g2p.spelling import Speller
from asrkit.graph.classes.tags import Heard, Tagger, word_form
from asrkit.lang.terms import FIRST_PHONE, LAST_SYLLABLE, REJECTED, SYLLABLE
from asrkit.lattice.header import LatticeHeader, Utterance
from asrkit.lattice.lattice import WordLattice
from asrkit.lattice.times import phone_names, phone_segments
from asrkit.lattice.tokens import mbr_tokens, word_arcs
from asrkit.lattice.word_paths import arc_scores, best_word_paths, n_best

_OPTIONAL = "word_class", "syllables", "spelling", "is_rejected", "tags", "alternatives"


@dataclass(frozen=True, kw_only=True)
class Word:
    """A recognised word, with its times in seconds from the start of the audio."""

    text: str
    start: float
    end: float
    confidence: float = 1.0  # its posterior probability in the lattice
    word_class: str | None = None  # the innermost class that it came from
    syllables: tuple[str, ...] = ()  # of an unknown word, each with spaces between its phones
    spelling: str = ""  # of an unknown word, as guessed from those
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
    speller: Speller | None = None,
    alternatives: int = 0,
) -> Transcript:
    """The best path's words, and up to that many of the best sentences."""

    def read(path: np.ndarray) -> Transcript:
        on_path = filter(None, map(header.terms.get, lattice.words[path].tolist()))
        if any(term.word_class == REJECTED for term in on_path):
            return Transcript(words=(), is_rejected=True)
        words = _read_words(header, utterance, lattice, path, speller)
        return Transcript(words=words, tags=_tags(words, tagger))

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


def first_words(transcript: Transcript, count: int, tagger: Tagger | None) -> Transcript:
    """The transcript up to that many words. Its alternatives stop at the same time."""
    words, listed = transcript.words[:count], dict[str, Alternative]()
    for each in transcript.alternatives if words else ():
        own = tuple(x for x in each.words if x.start + x.end < 2 * words[-1].end)
        cut = Alternative(words=own, tags=_tags(own, tagger), probability=0.0)
        same = listed.get(cut.text, cut)
        listed[cut.text] = replace(same, probability=same.probability + each.probability)
    return replace(
        transcript, words=words, tags=_tags(words, tagger), alternatives=(*listed.values(),)
    )


def _tags(words: tuple[Word, ...], tagger: Tagger | None) -> tuple[str, ...]:
    heard = [Heard("" if x.syllables else word_form(x.text), x.word_class) for x in words]
    return tagger(heard) if tagger and heard else ()


def _read_words(
    header: LatticeHeader,
    utterance: Utterance,
    lattice: WordLattice,
    path: np.ndarray,
    speller: Speller | None,
) -> tuple[Word, ...]:
    parts = SYLLABLE, LAST_SYLLABLE
    words, tokens = [], mbr_tokens(header, utterance, lattice, path)
    for token, arcs in zip(tokens, word_arcs(header, lattice, path), strict=True):
        terms = list(filter(None, map(header.terms.get, lattice.words[arcs].tolist())))
        owner = terms[0].word_class if terms else None
        syllables, spelling = tuple(term.text for term in terms if term.role in parts), ""
        if speller and terms and terms[0].role == FIRST_PHONE:
            said = phone_names(header, phone_segments(header, lattice, np.array(arcs))[0])
            if phones := tuple(x for x in said if x not in header.phones.silences):
                syllables, spelling = speller.syllables(phones), speller.spelling(phones)
        words.append(
            Word(**token._asdict(), word_class=owner, syllables=syllables, spelling=spelling)
        )
    return tuple(words)


def json_fields(result: Any) -> dict[str, Any]:
    """The fields of a transcript or an alignment, without the optional ones that are not set."""

    def is_kept(key: str, value: Any) -> bool:
        return value is not None if key == "channel" else bool(value) or key not in _OPTIONAL

    return asdict(result, dict_factory=lambda items: {k: v for k, v in items if is_kept(k, v)})
