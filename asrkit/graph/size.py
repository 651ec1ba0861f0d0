"""How large HCLG will be, known before any of it is built."""

from typing import NamedTuple

import numpy as np

from asrkit.errors import require
from asrkit.kernels.ragged import distinct
from asrkit.lang.language import Language
from asrkit.lm.ngram import NgramModel
from asrkit.lm.vocabulary import START, match_vocabulary, usable_ngrams

DEFAULT_MAX_ARCS = 100_000_000  # about 8 GB to build
# Fitted to English triphone graphs with three states in each phone.
_ARCS_PER_PRONUNCIATION, _ARCS_PER_HISTORY, _PEAK_BYTES_PER_ARC = 7, 42, 80


class Limit(NamedTuple):
    arcs: int
    setting: str  # as the user types it


def estimate_arcs(lm: NgramModel, language: Language) -> int:
    """Each n-gram adds the pronunciations of its last word, and each history its own pause."""
    symbols, _ = match_vocabulary(lm, language.lexicon)
    variants, total = np.diff(language.table.word_offsets), 0
    for ngrams in lm.ngrams:
        words = usable_ngrams(ngrams, symbols).words
        predicted, hashes = words[:, -1], np.zeros(len(words), np.int64)
        for column in words.T[:-1]:
            hashes = hashes * 1_000_003 + column
        total += _ARCS_PER_PRONUNCIATION * int(variants[predicted[predicted < START]].sum())
        total += _ARCS_PER_HISTORY * len(distinct(hashes))
    return total


def estimate_grammar_arcs(words: np.ndarray, num_states: int, language: Language) -> int:
    """The same, from the word id on each arc of G, whose states are its histories."""
    variants = np.diff(language.table.word_offsets)
    return _ARCS_PER_PRONUNCIATION * int(variants[words].sum()) + _ARCS_PER_HISTORY * num_states


def check_size(lm: NgramModel, language: Language, limit: Limit) -> None:
    arcs = estimate_arcs(lm, language)
    rounded, gigabytes = round(arcs, 3 - len(str(arcs))), arcs * _PEAK_BYTES_PER_ARC / 1e9
    require(
        arcs <= limit.arcs,
        f"its graph would have about {rounded:,} arcs and take {gigabytes:.1f} "
        f"GB to build, but {limit.setting} is {limit.arcs:,}. Make a smaller model with "
        "`asrkit lm prune`. To use this one all the same, give a recipe the small one as lm=FILE "
        "and this one as rescore_lm=FILE, with search.on_the_fly=true for the on-the-fly decoder. "
        f"Or use the tree engine, which needs no graph, or raise {limit.setting}.",
    )
