"""A joint-sequence model of spellings and pronunciations: an n-gram over graphones.

Bisani and Ney (2008), "Joint-sequence models for grapheme-to-phoneme conversion", trained on one
cut of each entry as in Novak, Minematsu and Hirose (2016), "Phonetisaurus".
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from asrkit.g2p.alignment import Graphone, Segmentation, can_segment, segment
from asrkit.g2p.graphemes import characters, is_markup, is_spoken
from asrkit.g2p.search import (
    SILENT,
    STRESSED_AGAIN,
    STRESSED_ONCE,
    UNSTRESSED,
    GraphoneModel,
    Spellings,
    best_graphones,
)
from asrkit.io.stored import Arrays
from asrkit.lang.lexicon import Lexicon, Pronunciation
from asrkit.lm.estimation import EstimationConfig, estimate
from asrkit.lm.lookup import LmTable, lm_table
from asrkit.lm.sentences import SPECIAL_WORDS, Sentences, with_markers
from asrkit.ragged import offsets_of

MAX_WORD_LENGTH = 200  # characters; anything longer is not a word

_BATCH_WORDS = 4096
_MIN_SHARE_STRESSED_ONCE = 0.7


@dataclass(frozen=True)
class G2pConfig:
    order: int = 7
    iterations: int = 8
    size_penalty: float = 1.0
    max_letters: int = 2
    backward: bool = True


@dataclass(frozen=True, eq=False)
class G2pModel:
    """`graphones` are sorted by their letters."""

    graphones: list[Graphone]
    ngrams: LmTable
    final_scores: np.ndarray
    backward: bool = True

    def pronounce(self, words: Sequence[str], width: int = 20) -> list[tuple[str, ...]]:
        """The phones of each word; none for markup, or if the lexicon lacked one of its letters.

        Accents and punctuation that the lexicon lacked are passed over.
        """
        effects = np.array([_effect(graphone.phones) for graphone in self.graphones])
        model = GraphoneModel(self.ngrams, effects, self.final_scores)
        way = -1 if self.backward else 1
        pronunciations = []
        for start in range(0, len(words), _BATCH_WORDS):
            batch = [self._letters(word)[::way] for word in words[start : start + _BATCH_WORDS]]
            for path in best_graphones(model, self._spellings(batch), width):
                phones = chain.from_iterable(self.graphones[index].phones for index in path)
                pronunciations.append(tuple(phones)[::way])
        return pronunciations

    def to_arrays(self) -> Arrays:
        graphones = np.frombuffer(json.dumps(self.graphones).encode(), np.uint8)
        ngrams = {name: np.atleast_1d(value) for name, value in self.ngrams._asdict().items()}
        return {"graphones": graphones, "final_scores": self.final_scores, **ngrams}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "G2pModel":
        pairs = json.loads(arrays["graphones"].tobytes())
        graphones = [Graphone(letters, tuple(phones)) for letters, phones in pairs]
        start, end, *rest = (arrays[name] for name in LmTable._fields)
        return cls(graphones, LmTable(int(start[0]), int(end[0]), *rest), arrays["final_scores"])

    @cached_property
    def _choices(self) -> dict[str, tuple[int, int]]:
        """The range of the graphones with each spelling."""
        choices: dict[str, tuple[int, int]] = {}
        for index, (letters, _) in enumerate(self.graphones):
            choices[letters] = choices.get(letters, (index,))[0], index + 1
        return choices

    def _letters(self, word: str) -> str:
        if len(word) > MAX_WORD_LENGTH or is_markup(word):
            return ""
        letters = characters(word).strip(".,;:!?\"'-")
        return "".join(each for each in letters if each in self._choices or is_spoken(each))

    def _spellings(self, words: list[str]) -> Spellings:
        runs = (word[i : i + n] for word in words for i in range(len(word)) for n in (1, 2))
        choices = np.array([self._choices.get(run, (0, 0)) for run in runs], np.int64)
        return Spellings(offsets_of(np.array([len(w) for w in words])), choices.reshape(-1, 2, 2))


def examples_in(entries: Iterable[Pronunciation]) -> list[tuple[str, tuple[str, ...]]]:
    """The distinct spellings and phones to learn from, sorted: all but silences and noises."""
    pairs = sorted({(characters(w), phones) for w, phones, _ in entries if not is_markup(w)})
    in_words = {phone for word, phones in pairs if len(phones) > 1 for phone in phones}
    return [
        (word, phones)
        for word, phones in pairs
        # As in `!SIL sil`, a whole word for a phone that is never a part of one.
        if can_segment(word, phones) and (phones[0] in in_words or len(word) < 3 or not in_words)
    ]


def train_g2p(examples: Sequence[tuple[str, tuple[str, ...]]], config: G2pConfig) -> G2pModel:
    """`examples` come from `examples_in`, and there is at least one."""
    way = -1 if config.backward else 1
    spellings, pronunciations = [w[::way] for w, _ in examples], [p[::way] for _, p in examples]
    cuts = segment(
        spellings, pronunciations, config.iterations, config.size_penalty, config.max_letters
    )
    return G2pModel(
        cuts.graphones, _ngrams(cuts, config.order), _final_scores(pronunciations), config.backward
    )


def _ngrams(cuts: Segmentation, order: int) -> LmTable:
    names = [f"{index:09}" for index in range(len(cuts.graphones))]  # which sort as numbers
    tokens = with_markers(cuts.tokens + len(SPECIAL_WORDS), cuts.offsets)
    lm, _ = estimate(Sentences([*SPECIAL_WORDS, *names], tokens), EstimationConfig(order))
    return lm_table(lm, Lexicon(Pronunciation(name, (name,)) for name in names))


def _final_scores(pronunciations: Sequence[tuple[str, ...]]) -> np.ndarray:
    """An n-gram cannot see that a word has one primary stress, so paths count theirs."""
    counts = np.bincount([_effect(phones) for phones in pronunciations], minlength=4)
    if counts[STRESSED_ONCE] < _MIN_SHARE_STRESSED_ONCE * counts.sum():  # no marks, or tones
        return np.zeros(len(counts), np.float32)
    return np.log((counts + 1) / counts.sum()).astype(np.float32)


def _effect(phones: tuple[str, ...]) -> int:
    """Primary stress is `AH1` in ARPAbet, `ˈa` in IPA and `"a` in X-SAMPA."""
    stresses = sum(phone[-1] == "1" or "ˈ" in phone or phone[0] in "\"'" for phone in phones)
    return min(UNSTRESSED + stresses, STRESSED_AGAIN) if phones else SILENT
