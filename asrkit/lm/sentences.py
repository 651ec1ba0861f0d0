"""Text as arrays of word ids, a sentence from each line."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asrkit.errors import require
from asrkit.io.text import matching_form, read_lines
from asrkit.kernels.ragged import offsets_of
from asrkit.lang.dictionary import without_variant
from asrkit.lang.dictionary_tables import plain_lines
from asrkit.lang.lexicon import SENTENCE_END, SENTENCE_START, Lexicon
from asrkit.lang.pronunciations import Pronunciation
from asrkit.lm.fields import BATCH_LINES, split_fields
from asrkit.lm.ngram import UNKNOWN_WORD

logger = logging.getLogger(__name__)

# Every text's vocabulary begins with these.
SPECIAL_WORDS = (SENTENCE_START, SENTENCE_END, UNKNOWN_WORD)
START_ID, END_ID, UNKNOWN_ID = range(len(SPECIAL_WORDS))
NO_WORD = -1

_STRAIGHT_APOSTROPHES = str.maketrans("\u2018\u2019", "''")
_LINES_TO_SUSPECT_IDS = 50


class Sentences(NamedTuple):
    """`tokens` (int32) indexes `vocabulary`. Each sentence runs from `START_ID` to `END_ID`."""

    vocabulary: list[str]
    tokens: np.ndarray

    def __str__(self) -> str:
        sentences = int((self.tokens == START_ID).sum())
        return f"{sentences:,} sentences, {len(self.tokens) - 2 * sentences:,} words"

    def ids_in(self, words: Sequence[str]) -> np.ndarray:
        """int32 [tokens]: indexes into `words`, or `NO_WORD`. They match as a transcript's do."""
        lexicon = Lexicon(Pronunciation(word, (word,)) for word in words)
        places = {word: place for place, word in enumerate(words)}
        found = map(lexicon.find, self.vocabulary)
        ids = [places[lexicon.words[word - 1]] if word else NO_WORD for word in found]
        return np.array(ids, np.int32)[self.tokens]

    def limited_to(self, words: Sequence[str]) -> "Sentences":
        """With this vocabulary and `SPECIAL_WORDS`. All other words become `<unk>`."""
        vocabulary = list(dict.fromkeys([*SPECIAL_WORDS, *map(_spelling, words)]))
        tokens = self.ids_in(vocabulary)
        tokens[tokens == NO_WORD] = UNKNOWN_ID
        return Sentences(vocabulary, tokens)


def read_sentences(paths: Sequence[Path | str], with_ids: bool = False) -> Sentences:
    """A file's own `<s>` and `</s>` are left out, and with `with_ids` each line's first field."""
    texts = ((str(path), (line for _, line in read_lines(Path(path)))) for path in paths)
    return sentences_of(texts, with_ids)


def sentences_of(texts: Iterable[tuple[str, Iterator[str]]], with_ids: bool = False) -> Sentences:
    """The same, from the name and the lines of each text. No line is blank."""
    word_ids: dict[str, int] = defaultdict(count(len(SPECIAL_WORDS)).__next__)
    word_ids.update(zip(SPECIAL_WORDS, count()))
    tokens = np.concatenate([_tokens(name, lines, with_ids, word_ids) for name, lines in texts])
    return Sentences(list(word_ids), tokens)


def read_vocabulary(path: Path | str) -> list[str]:
    """The first field of each line, so a lexicon serves as well as a list of words."""
    fields = (line.split(None, 1)[0] for _, line in plain_lines(Path(path)))
    words = [without_variant(word) for word in fields if word != "#" and word[:3] != ";;;"]
    require(words, f"{path}: it has no words. Give a lexicon, or a word on each line.")
    return list(dict.fromkeys(words))


def _spelling(word: str) -> str:
    form = matching_form(word)
    return form if form in SPECIAL_WORDS else word


def _tokens(
    path: str, lines: Iterator[str], with_ids: bool, word_ids: dict[str, int]
) -> np.ndarray:
    if with_ids:
        lines = ("".join(line.split(None, 1)[1:]) for line in lines)
    batches = [np.zeros(0, np.int32)]
    while batch := list(islice(lines, BATCH_LINES)):
        spellings, ids, offsets = split_fields(batch)
        words = (_spelling(word.translate(_STRAIGHT_APOSTROPHES)) for word in spellings)
        batches.append(
            with_markers(np.array([word_ids[word] for word in words], np.int32)[ids], offsets)
        )
    tokens = np.concatenate(batches)
    require(
        (tokens > END_ID).any(),
        f"{path}: it has no words. Give lines of: {'id ' * with_ids}word word ...",
    )
    firsts = tokens[1:][tokens[:-1] == START_ID]
    if len(firsts) >= _LINES_TO_SUSPECT_IDS and (np.bincount(tokens)[firsts] == 1).all():
        logger.warning("%s: each line starts with a new word. For ids, give --with-ids.", path)
    return tokens


def with_markers(words: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The rows of `words`, with markers around each and nowhere else."""
    is_word = words > END_ID
    bounds = offsets_of(is_word)[offsets] + 2 * np.arange(len(offsets))
    tokens = np.full(bounds[-1], NO_WORD, np.int32)
    tokens[bounds[:-1]], tokens[bounds[1:] - 1] = START_ID, END_ID
    tokens[tokens == NO_WORD] = words[is_word]
    return tokens
