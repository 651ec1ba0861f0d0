"""What `make en-lm` runs: make the ready models' language model, and pack it into the package.

python -m asrkit.model.ready.english_lm NOVELS GENERAL_ARPA OUT_ARPA
"""

import re
import sys
from pathlib import Path

import numpy as np

from asrkit.g2p.missing import pronounce_missing
from asrkit.io.text import read_lines
from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.pronunciations import Pronunciation
from asrkit.lm.arpa import read_arpa
from asrkit.lm.arpa_writer import write_arpa
from asrkit.lm.estimation import EstimationConfig, estimate
from asrkit.lm.interpolation import interpolate
from asrkit.lm.ngram import UNKNOWN_WORD, NgramModel, Ngrams
from asrkit.lm.packed import PackedLm
from asrkit.lm.pruning import prune
from asrkit.lm.sentences import SPECIAL_WORDS, Sentences, sentences_of
from asrkit.model.ready import PACKED_LM
from asrkit.model.ready.packing import cmudict_file, write_checksum
from asrkit.model.ready.printed_text import american_spellings, utterances

# Chosen on mini-LibriSpeech's train-clean-5, and checked on the modern English of speechocean762.
_ESTIMATION = EstimationConfig(order=4, min_counts=(1, 1, 1, 2))
_NOVELS_WEIGHT = 0.7
_SIZE = 5_300_000  # n-grams, which is what 10 MB hold
# A word whose uses all lie within less of the text is one book's own: a name, or a dialect's.
_MIN_SPREAD = 0.03

_TITLES = {"mr": "mister", "mrs": "missus"}
_PLAIN_WORD = re.compile("[a-z']{3,}")


def english_lm(
    novels: Path, general: Path, lexicon: Lexicon
) -> tuple[NgramModel, list[Pronunciation]]:
    """The pruned mixture, and predicted pronunciations of its words that the lexicon lacks."""
    text = _read_novels(novels, lexicon)
    new_words = pronounce_missing(lexicon, filter(_PLAIN_WORD.fullmatch, _widespread_words(text)))
    known = {*lexicon.words, *(entry.word for entry in new_words), *SPECIAL_WORDS}
    text = text.limited_to([word for word in text.vocabulary if word in known])
    models = estimate(text, _ESTIMATION)[0], _with_spoken_titles(read_arpa(general))
    known.remove(UNKNOWN_WORD)
    mixture = interpolate([_only(lm, known) for lm in models], [_NOVELS_WEIGHT, 1 - _NOVELS_WEIGHT])
    return prune(mixture, size=_SIZE), new_words


def _read_novels(path: Path, lexicon: Lexicon) -> Sentences:
    text = sentences_of([(str(path), utterances(line for _, line in read_lines(path)))])
    ids: dict[str, int] = {}
    spellings = american_spellings(text.vocabulary, lexicon)
    tokens = np.array([ids.setdefault(word, len(ids)) for word in spellings], np.int32)[text.tokens]
    return Sentences(list(ids), tokens)


def _widespread_words(text: Sentences) -> list[str]:
    words, firsts = np.unique(text.tokens, return_index=True)
    lasts = len(text.tokens) - 1 - np.unique(text.tokens[::-1], return_index=True)[1]
    is_widespread = lasts - firsts > _MIN_SPREAD * len(text.tokens)
    return sorted(text.vocabulary[word] for word in words[is_widespread])


def _with_spoken_titles(lm: NgramModel) -> NgramModel:
    """The n-grams of "mr" become those of "mister", in place of that word's own few."""
    lm = _only(lm, set(lm.vocabulary) - set(_TITLES.values()))
    return NgramModel([_TITLES.get(word, word) for word in lm.vocabulary], lm.ngrams)


def _only(lm: NgramModel, words: set[str]) -> NgramModel:
    """The model without the n-grams that have any other word."""
    is_kept = np.array([word in words for word in lm.vocabulary])
    ids, orders = np.cumsum(is_kept, dtype=np.int32) - 1, []
    for ngrams in lm.ngrams:
        rows = is_kept[ngrams.words].all(axis=1)
        orders.append(
            Ngrams(ids[ngrams.words[rows]], ngrams.log_probabilities[rows], ngrams.backoffs[rows])
        )
    return NgramModel([word for word in lm.vocabulary if word in words], tuple(orders))


if __name__ == "__main__":
    novels, general, arpa = map(Path, sys.argv[1:])
    lm, new_words = english_lm(novels, general, Lexicon(read_dictionary(cmudict_file())))
    packed = PackedLm.of(lm, new_words)
    packed.write(PACKED_LM)
    write_checksum(PACKED_LM)
    write_arpa(packed.unpack(), arpa)
    print(f"{PACKED_LM}: {sum(lm.counts):,} n-grams, {PACKED_LM.stat().st_size:,} bytes")
